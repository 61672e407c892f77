"""Fields whose covariance is a product over the axes, from one small eigenproblem on each axis.

On a grid, C(x, y) = C_1(x_1, y_1) C_2(x_2, y_2) ... is a Kronecker product. Its KL functions are the products
of those along the axes, and its eigenvalues the products of theirs. A draw therefore takes one small matrix
product for each axis.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.media.fields.cholesky import pivoted_cholesky
from stomsfem_fx.media.fields.field import SECONDS_PER_PRODUCT, RandomField, batches, every
from stomsfem_fx.media.fields.grid import Grid
from stomsfem_fx.media.kernels import CovarianceKernel
from stomsfem_fx.media.spectrum import Truncation, factor_eigenpairs, falling_order
from stomsfem_fx.parallel.reporting import log

_DROPPED_VARIANCE = 1e-10
"""Most products of eigenvalues are negligible. Dropping this share changes beta by 1e-5 of its spread."""
_MAX_AXIS_RANK = 2500
"""Each axis has a dense eigenproblem of this size, which then takes seconds."""
_MAX_BACKGROUND_POINTS = 20_000_000
"""160 MB for one draw."""
_MAX_STENCIL_WEIGHTS = 400_000_000
"""At 14 bytes each, 5.6 GB on each rank."""
_STENCIL_POINTS = {2: 6, 3: 4}
"""Along each axis, by dimension. A cell reads 36 or 64 points; six along each axis in 3D would be 216."""


def axis_eigenpairs(kernel: CovarianceKernel, axes: Sequence[Floats]) -> list[tuple[Floats, Floats]] | None:
    """Those of the correlation matrix along each axis; None if an axis has too many."""
    pairs = []
    for axis, values in enumerate(axes):
        max_rank = min(_MAX_AXIS_RANK, 50_000_000 // len(values))
        factor = pivoted_cholesky(kernel.along(axis, len(axes)), values[None] - values[0], 1e-12, max_rank)
        if factor is None:
            return None
        pairs.append(factor_eigenpairs(factor, Truncation(energy=1)))
    return pairs


def product_eigenvalues(pairs: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Ints]:
    """All products of one eigenvalue from each axis, falling, and the place of each (x fastest)."""
    products = reduce(np.multiply.outer, [values for values, _ in reversed(pairs)]).ravel()
    order = falling_order(products)
    return products[order], order


def along_axes(tensor: Floats, matrices: Sequence[Floats]) -> Floats:
    """Apply ``matrices[0]`` (old, new) along x, the last axis of (draws, ..., y, x), and so on."""
    for axis in sorted(range(len(matrices)), key=lambda a: 1 / len(matrices[a]) - 1 / matrices[a].shape[1]):
        matrix, shape, at = matrices[axis], tensor.shape, tensor.ndim - 1 - axis
        if axis == 0:
            tensor = tensor.reshape(-1, shape[at]) @ matrix
        else:
            tensor = matrix.T @ tensor.reshape(-1, shape[at], prod(shape[at + 1 :]))
        tensor = tensor.reshape(*shape[:at], matrix.shape[1], *shape[at + 1 :])
    return tensor


class KroneckerField(RandomField):
    """The KL expansion on a grid. Each cell takes one grid value, or interpolates a cube of them."""

    is_local = True

    def __init__(
        self, variance: float, pairs: list[tuple[Floats, Floats]], grid: Grid, stencil: Floats | None = None
    ) -> None:
        """``stencil`` (dim, cells, width) holds each axis's weights, from the cell's own grid point on."""
        self.grid, self.bases, self.stencil = grid, [vectors for _, vectors in pairs], stencil
        eigenvalues, places = product_eigenvalues(pairs)
        self.size = Truncation(1 - _DROPPED_VARIANCE).count(eigenvalues, float(eigenvalues.sum()))
        self.eigenvalues, self._places = variance * eigenvalues[: self.size], places[: self.size]
        self._deviations = np.sqrt(self.eigenvalues)
        self._ranks = tuple(len(basis) for basis in reversed(self.bases))
        self.cell_count = grid.index.shape[1]
        self.fills_grid = stencil is None and grid.size == self.cell_count
        self._whole = self._window(None)
        reads = 1 if stencil is None else stencil.shape[2] ** len(pairs)
        self.seconds = SECONDS_PER_PRODUCT * (grid.size * min(self._ranks) + 15 * reads * self.cell_count)
        self.method = "Kronecker eigenbasis" + ("" if stencil is None else " on a background grid")

    def coefficients(self, latent: Floats) -> Floats:
        """(draws, size) -> (draws, ..., y, x): the field in the product of the axes' `bases`."""
        tensor = np.zeros((len(latent), prod(self._ranks)))
        tensor[:, self._places] = latent * self._deviations
        return tensor.reshape(-1, *self._ranks)

    def sample(self, latent: Floats, cells: Ints | None = None) -> Floats:
        bases, reader = self._whole if cells is None else self._window(cells)
        values = np.empty((len(latent), self.cell_count if cells is None else len(cells)))
        points = prod(basis.shape[1] for basis in bases)
        for rows in batches(len(latent), max(points, prod(self._ranks))):
            on_grid = along_axes(self.coefficients(latent[rows]), bases).reshape(-1, points)
            values[rows] = on_grid if reader is None else (reader @ on_grid.T).T
        return values

    def adjoint(self, weights: Floats, cells: Ints | None = None) -> Floats:
        bases, reader = self._whole if cells is None else self._window(cells)
        latent = np.empty((len(weights), self.size))
        shape = [basis.shape[1] for basis in reversed(bases)]
        for rows in batches(len(weights), max(prod(shape), prod(self._ranks))):
            on_grid = weights[rows] if reader is None else weights[rows] @ reader
            tensor = along_axes(on_grid.reshape(-1, *shape), [basis.T for basis in bases])
            latent[rows] = tensor.reshape(len(tensor), -1)[:, self._places] * self._deviations
        return latent

    def _window(self, cells: Ints | None) -> tuple[list[Floats], csr_array | None]:
        """The bases on the box of grid points that these cells read, and the map from it to them."""
        index = self.grid.index[:, every(cells)]
        count, width = index.shape[1], 1 if self.stencil is None else self.stencil.shape[2]
        lower, upper = index.min(axis=1), index.max(axis=1) + width
        bases = [basis[:, start:stop] for basis, start, stop in zip(self.bases, lower, upper, strict=True)]
        columns, weights = np.zeros((count, 1), np.int32), np.ones((count, 1))
        for axis in reversed(range(len(index))):
            places = (index[axis] - lower[axis])[:, None] + np.arange(width, dtype=np.int32)
            columns = (columns[:, :, None] * bases[axis].shape[1] + places[:, None]).reshape(count, -1)
            if self.stencil is not None:
                weights = (weights[:, :, None] * self.stencil[axis, every(cells), None]).reshape(count, -1)
        points = int(np.prod(upper - lower))
        if width == 1 and points == count and np.array_equal(columns[:, 0], np.arange(count)):
            return bases, None
        starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
        return bases, csr_array((weights.ravel(), columns.ravel(), starts), shape=(count, points))


def on_own_grid(kernel: CovarianceKernel, grid: Grid) -> KroneckerField | None:
    pairs = axis_eigenpairs(kernel, grid.axes)
    return None if pairs is None else KroneckerField(_variance(kernel, grid), pairs, grid)


def on_background_grid(kernel: CovarianceKernel, points: Floats, spacing: Floats) -> KroneckerField | None:
    """For a smooth kernel and scattered points: Lagrange interpolation from an even grid around them."""
    width = _STENCIL_POINTS[len(points)]
    lower = points.min(axis=1) - spacing * (width // 2 - 1)
    place = (points - lower[:, None]) / spacing[:, None]
    counts = np.floor(place.max(axis=1)) + width // 2 + 1
    if counts.prod() > min(_MAX_BACKGROUND_POINTS, 500 * points.shape[1] + 1e6):
        return None
    weights = points.shape[1] * width ** len(points)
    if weights > _MAX_STENCIL_WEIGHTS:
        return None
    if weights > _MAX_STENCIL_WEIGHTS / 5:
        log.warning(
            "The random field takes %.1f GB on each rank, which a box mesh would not", 14e-9 * weights
        )
    first = np.maximum(np.floor(place).astype(np.int32) - (width // 2 - 1), 0)
    stencil = np.ones((*points.shape, width))
    for node in range(width):
        for other in set(range(width)) - {node}:
            stencil[:, :, node] *= (place - first - other) / (node - other)
    counts = first.max(axis=1) + width
    grid = Grid([a + h * np.arange(n) for a, h, n in zip(lower, spacing, counts, strict=True)], first)
    pairs = axis_eigenpairs(kernel, grid.axes)
    return None if pairs is None else KroneckerField(_variance(kernel, grid), pairs, grid, stencil)


def _variance(kernel: CovarianceKernel, grid: Grid) -> float:
    return float(kernel.at_lags(np.zeros((len(grid.axes), 1)))[0])
