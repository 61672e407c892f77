"""Fields for any covariance on any points: each point is drawn given its nearest earlier ones.

This is Vecchia's approximation (J. R. Stat. Soc. B 50, 1988). The value at point i is its kriging from those
neighbours, plus d_i z_i, where d_i is the kriging's standard deviation and z_i is N(0, 1). Together these
read L x = D z, with L sparse and triangular. With the points ordered from coarse to fine, nearby points
screen off the rest, and the first latent variables matter most.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.media.fields.field import SECONDS_PER_SPARSE_PRODUCT, LinearMap, WholeField, batches
from stomsfem_fx.media.kernels import CovarianceKernel, not_a_covariance
from stomsfem_fx.parallel.reporting import progress

_NUGGET = 1e-8
"""Of the variance. It keeps the neighbours' covariance definite for a smooth kernel."""
_KRIGED_FROM = 4
"""Points for each dimension: enough to surround the point that is kriged."""
_EARLY_POINTS = 0.02
"""The share of points that come first. Their errors reach furthest, so they get more neighbours."""


class VecchiaField(WholeField):
    def __init__(self, kernel: CovarianceKernel, points: Floats, resolution: Floats, neighbours: int) -> None:
        """Distances are measured in units of ``resolution``, one length for each axis."""
        count = self.size = self.cell_count = points.shape[1]
        scaled = ((points - points.min(axis=1, keepdims=True)) / resolution[:, None]).T
        # A tiny fixed shift, so that round-off does not choose among the equal distances of a grid.
        scaled = scaled + 1e-7 * scaled.max() * np.random.default_rng(0).random(scaled.shape)
        self._order = _coarse_to_fine(scaled)
        self._position = np.argsort(self._order)
        points, scaled = points[:, self._order], scaled[self._order]
        self._kernel, self._points, self._scaled = kernel, points, scaled
        self._deviations = np.empty(count)
        columns, weights, lengths, start = [], [], [], 0
        with progress("Factorising the covariance", count) as advance:
            while start < count:
                wanted = 2 * neighbours if start < _EARLY_POINTS * count + 50 else neighbours
                stop = start + 1 if start < wanted else min(count, start + start // 4)
                tree = KDTree(scaled[:stop], balanced_tree=False)
                for part in batches(stop - start, 8 * wanted**2):
                    rows = np.arange(start, stop)[part]
                    sets = _nearest_earlier(tree, rows, min(wanted, start))
                    regression, self._deviations[rows] = _regress(kernel, points[:, sets])
                    columns.append(sets.ravel().astype(np.int32))
                    weights.append(regression.ravel())
                    lengths.append(np.full(len(rows), sets.shape[1]))
                    advance(len(rows))
                start = stop
        starts = np.r_[0, np.cumsum(np.concatenate(lengths))].astype(np.int32)
        self._lower = csr_array((np.concatenate(weights), np.concatenate(columns), starts), (count, count))
        self._lower.sum_duplicates()
        self.seconds = 2e-9 * self._lower.nnz
        self.method = f"sparse inverse Cholesky factor with {neighbours} neighbours"

    def _sample(self, latent: Floats) -> Floats:
        ordered = spsolve_triangular(self._lower, (latent * self._deviations).T, unit_diagonal=True)
        return ordered.T[:, self._position]

    def leading(self, functionals: csr_array, count: int) -> LinearMap:
        """The first points are drawn as ever, and each other one is kriged from the nearest of them."""
        if 2 * count > self.size:
            return super().leading(functionals, count)
        tree, near = KDTree(self._scaled[:count]), _KRIGED_FROM * len(self._points)
        sets, weights = np.empty((self.size, near), int), np.zeros((self.size, near))
        sets[:count], weights[:count, 0] = np.arange(count)[:, None], 1
        for part in batches(self.size - count, 8 * near**2):
            rows = np.arange(count, self.size)[part]
            sets[rows] = tree.query(self._scaled[rows], near)[1]
            weights[rows] = -_regress(self._kernel, self._points[:, np.c_[sets[rows], rows]])[0][:, :-1]
        kriging = csr_array(
            (weights.ravel(), sets.ravel(), near * np.arange(self.size + 1)), (self.size, count)
        )
        reader, lower = functionals[:, self._order] @ kriging, self._lower[:count, :count]

        def apply(latent: Floats) -> Floats:
            scaled = latent * self._deviations[:count]
            return (reader @ spsolve_triangular(lower, scaled.T, unit_diagonal=True)).T

        return LinearMap(apply, SECONDS_PER_SPARSE_PRODUCT * (2 * lower.nnz + reader.nnz))

    def _adjoint(self, weights: Floats) -> Floats:
        solved = spsolve_triangular(self._lower.T, weights[:, self._order].T, lower=False, unit_diagonal=True)
        return solved.T * self._deviations


def _coarse_to_fine(points: Floats) -> Ints:
    """Level by level, each box of a halved grid that holds no chosen point gives its most central one."""
    unit = points / (points.max() * (1 + 1e-9) or 1)
    chosen, waiting = np.empty(0, int), np.arange(len(points))
    shuffle = np.random.default_rng(0)
    for level in range(62 // points.shape[1]):
        corners, offsets = np.divmod(unit * 2**level, 1)
        boxes = np.ravel_multi_index(tuple(corners.astype(int).T), (2**level,) * points.shape[1])
        free = waiting[~np.isin(boxes[waiting], boxes[chosen])]
        free = free[np.argsort(np.square(offsets[free] - 0.5).sum(axis=1), kind="stable")]
        new = free[np.unique(boxes[free], return_index=True)[1]]
        chosen, waiting = (
            np.r_[chosen, shuffle.permutation(new)],
            np.setdiff1d(waiting, new, assume_unique=True),
        )
        if len(waiting) == 0:
            break
    return np.r_[chosen, waiting]


def _nearest_earlier(tree: KDTree, rows: Ints, count: int) -> Ints:
    """(rows, count + 1): each point's nearest points of lower index, then the point itself."""
    sets = np.repeat(rows[:, None], count + 1, axis=1)
    pending, asked = np.arange(len(rows)), 3 * count // 2 + 2
    while count and len(pending):
        near = tree.query(tree.data[rows[pending]], min(asked, tree.n))[1]
        earlier = near < rows[pending, None]
        done = earlier.sum(axis=1) >= count
        first = earlier & (np.cumsum(earlier, axis=1) <= count) & done[:, None]
        sets[pending[done], :count] = near[first].reshape(-1, count)
        pending, asked = pending[~done], 2 * asked
    return sets


def _regress(kernel: CovarianceKernel, sets: Floats) -> tuple[Floats, Floats]:
    """For (dim, n, m) points: w with w[-1] = 1 that makes w . field independent of all but the last point.

    Also the standard deviation of w . field.
    """
    size = sets.shape[2]
    row, column = np.tril_indices(size)
    covariance = np.zeros((sets.shape[1], size, size))
    covariance[:, row, column] = kernel.between(sets[:, :, row], sets[:, :, column])
    diagonal = np.einsum("nii->ni", covariance)
    diagonal += _NUGGET * diagonal + 1e-100
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise not_a_covariance() from None
    weights = np.ones(covariance.shape[:2])
    for k in reversed(range(size - 1)):
        weights[:, k] = -np.einsum("nj,nj->n", factor[:, k + 1 :, k], weights[:, k + 1 :]) / factor[:, k, k]
    return weights, factor[:, -1, -1]
