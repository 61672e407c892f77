"""Simple kriging: the mean and the covariance of a Gaussian field, given some of its values."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, eigh, solve_triangular

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.measurement_table import KEY
from stomsfem_fx.media.fields.field import batches
from stomsfem_fx.media.kernels import CovarianceKernel, not_a_covariance

_ROUND_OFF = 1e-12
"""A conditional covariance below this share of the prior's is the noise of the subtraction."""
_MAX_WHOLE_ENTRIES = 10_000_000
"""Up to 80 MB, each point is solved for once, and not once for each pair that it is in."""
_CACHE_DIVISOR = 16
"""Kernels are quickest on arrays this much smaller than the usual work arrays."""


@dataclass(frozen=True, eq=False)
class Kriging:
    """Simple kriging (Chiles and Delfiner, Geostatistics, chapter 3) of a field with mean zero.

    Let K be the covariance of the measurements y, noise included, and k(x) their covariance with the field at
    x. Given y, the field is Gaussian with

        mean k(x)' K^-1 y   and   covariance C(x, z) - k(x)' K^-1 k(z).
    """

    prior: CovarianceKernel
    sites: Floats
    """(dim, measurements)"""
    factor: Floats
    """The lower Cholesky factor of the measurements' covariance, noise included."""

    def mean(self, measured: Floats, points: Floats) -> Floats:
        """At (dim, n) points, for a prior of mean zero."""
        weights = cho_solve((self.factor, True), measured)
        parts = batches(points.shape[1], _CACHE_DIVISOR * len(weights))
        return np.concatenate([weights @ self._across(points[:, part]) for part in parts])

    def explained(self, points: Floats) -> Floats:
        """(dim, ...) -> B (measurements, ...), such that the measurements take B'B off the covariance."""
        across = self._across(points.reshape(len(points), -1))
        rows = solve_triangular(self.factor, across, lower=True, check_finite=False)
        return rows.reshape(-1, *points.shape[1:])

    def between(self, x: Floats, y: Floats) -> Floats:
        """The conditional covariance, called like `CovarianceKernel.between`."""
        prior = self.prior.between(x, y)
        if (x[0].size + y[0].size) * len(self.factor) <= _MAX_WHOLE_ENTRIES:
            taken = np.einsum("m...,m...->...", self.explained(x), self.explained(y))
        else:
            x, y = (each.reshape(len(x), -1) for each in np.broadcast_arrays(x, y))
            taken = np.empty(x.shape[1])
            for part in batches(len(taken), len(self.factor)):
                left = self.explained(x[:, part])
                right = left if np.array_equal(x[:, part], y[:, part]) else self.explained(y[:, part])
                taken[part] = np.einsum("mn,mn->n", left, right)
        rest = prior - taken.reshape(prior.shape)
        return np.where(np.abs(rest) > _ROUND_OFF * np.abs(prior), rest, 0.0)

    def surprises(self, measured: Floats) -> Floats:
        """How many standard deviations each measurement lies from what the others predict."""
        precision = cho_solve((self.factor, True), np.eye(len(measured)))
        return np.abs(precision @ measured) / np.sqrt(precision.diagonal())

    def _across(self, points: Floats) -> Floats:
        return self.prior.between(self.sites[:, :, None], points[:, None])


def measurement_factor(covariance: Floats, sites: Floats, floor: float, remedy: str) -> Floats:
    """The lower Cholesky factor, unless the correlation matrix has an eigenvalue below ``floor``."""
    spread = np.sqrt(covariance.diagonal()).clip(min=1e-150)
    values, vectors = eigh(covariance / spread / spread[:, None], subset_by_index=(0, 0))
    if values[0] < -1e-6:
        raise not_a_covariance()
    if values[0] < floor:
        most_involved = np.sort(np.argsort(-np.abs(vectors[:, 0]))[:2])
        places = " and ".join(position(sites[:, site]) for site in most_involved)
        raise InputError(
            "the measurements are too close for so smooth a covariance: some, as those near "
            f"{places}, are fixed by the others to within round-off; {remedy}",
            KEY,
        )
    return cholesky(covariance, lower=True)
