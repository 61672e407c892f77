"""Low-rank factors of a covariance, from a few of its columns."""

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.media.kernels import CovarianceKernel, not_a_covariance
from stomsfem_fx.media.spectrum import generic_vectors

_TRIAL_POINTS = 3000
"""A subset's rank bounds the whole rank from below, so a trial on it finds a rough kernel cheaply."""
_FIRST_FORECAST = 256
"""From this rank on, the residual's decay so far may show that the tolerance is out of reach."""


def pivoted_cholesky(
    kernel: CovarianceKernel, points: Floats, tolerance: float, max_rank: int
) -> Floats | None:
    """G (rank, n) such that G'G misses at most the share ``tolerance`` of each point's variance.

    None if that takes more than ``max_rank`` rows. ``points`` is (dim, n).

    Each step takes the point with the largest unexplained share of its variance, and adds its column of the
    residual covariance as a row (Harbrecht, Peters and Schneider, Appl. Numer. Math. 62, 2012).
    """
    count = points.shape[1]
    if count > 4 * _TRIAL_POINTS and max_rank < _TRIAL_POINTS:
        trial = points[:, np.random.default_rng(0).choice(count, _TRIAL_POINTS, replace=False)]
        if pivoted_cholesky(kernel, trial, tolerance, max_rank) is None:
            return None
    residual = np.array(kernel.between(points, points))
    inverse_variance = np.divide(1, residual, out=np.zeros(count), where=residual > 0)
    # On a symmetric mesh, round-off would otherwise choose among equal pivots.
    preference = 1 + 1e-2 * generic_vectors(1, count)[0]
    factor = np.empty((min(max_rank, count), count))
    for rank in range(len(factor) + 1):
        shares = residual * inverse_variance
        if shares.min() < -1e-4:
            raise not_a_covariance()
        if shares.max() <= tolerance:
            return factor[:rank].copy()
        # The residual of a smooth kernel falls about geometrically; that of a rough one never gets there.
        hopeless = rank >= _FIRST_FORECAST and shares.mean() ** (3 * max_rank / rank) > tolerance
        if rank == len(factor) or (hopeless and max_rank < count):
            break
        pivot = int(np.argmax(shares * preference))
        column = kernel.between(points, points[:, pivot, None]) - factor[:rank, pivot] @ factor[:rank]
        factor[rank] = column / np.sqrt(residual[pivot])
        residual -= factor[rank] ** 2
        residual[pivot] = 0
    return None
