"""Choosing how to draw a field with a given covariance, never forming that covariance whole."""

from collections.abc import Iterator

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.media.fields.cholesky import pivoted_cholesky
from stomsfem_fx.media.fields.circulant import embed
from stomsfem_fx.media.fields.field import MatrixField, RandomField
from stomsfem_fx.media.fields.grid import Grid
from stomsfem_fx.media.fields.kronecker import on_background_grid, on_own_grid
from stomsfem_fx.media.fields.layered import embed_layers
from stomsfem_fx.media.fields.nugget import NuggetField
from stomsfem_fx.media.kernels import KEY, CovarianceKernel, NuggetKernel, RotatedKernel
from stomsfem_fx.media.spectrum import Truncation, factor_eigenpairs
from stomsfem_fx.parallel.reporting import log

GOOD_ERROR = 0.01
"""Of the variance. The default truncation of a KL expansion loses as much."""
_MAX_RANK = 1200
"""Bounds the cost of a draw from a dense factor, which is this many products for each cell."""
_MAX_FACTOR_ENTRIES = 60_000_000
"""480 MB on each rank."""
_MAX_FACTOR_PRODUCTS = 1e10
"""Bounds the set-up, which every run repeats, to seconds."""
_MAX_EMBEDDING_POINTS = 40_000_000
"""640 MB for one complex transform."""
_MAX_SPARSE_ENTRIES = 70_000_000
"""840 MB on each rank, with the indices."""
_LONG_SPARSE_WORK = 3e8
"""Points times neighbours squared. The estimate in `_sparse` makes it 12 s, which is worth a warning."""
_NEIGHBOURS_PER_AXIS = 15
"""The first try. The number doubles, up to twice, while the measured error is not good."""


def factorise(kernel: CovarianceKernel, points: Floats, layered: bool = False) -> tuple[RandomField, float]:
    """The first field on these (dim, n) points whose `covariance_error` is good, or else the best.

    ``layered`` admits a `LayeredField`, for boxes of unequal cells. Stored models of other meshes rely on
    the latent variables of the other methods.
    """
    if isinstance(kernel, NuggetKernel):
        prior, error = factorise(kernel.prior, points, layered)
        variance = float(kernel.prior.between(points, points).max())
        return NuggetField(prior, kernel.nugget), error * variance / (variance + kernel.nugget)
    best: tuple[RandomField, float] | None = None
    for field in _candidates(kernel, points, layered):
        if field is not None:
            error = covariance_error(field, kernel, points)
            best = (field, error) if best is None or error < best[1] else best
            if error <= GOOD_ERROR:
                break
    if best is None:
        raise InputError(
            f"this covariance cannot be drawn on {points.shape[1]:,} cells in reasonable memory: use fewer "
            "cells, a box of quadrilaterals or hexahedra with shorter lengths, or squared-exponential",
            KEY,
        )
    return best


def covariance_error(field: RandomField, kernel: CovarianceKernel, points: Floats) -> float:
    """The largest error in some whole columns of the field's covariance, over the largest variance."""
    count, variance = points.shape[1], kernel.between(points, points).max()
    cells = np.random.default_rng(0).choice(count, min(count, 24, 1 + 1_000_000 // count), replace=False)
    columns = field.sample(field.adjoint(np.eye(len(cells)), cells))
    exact = kernel.between(points[:, None], points[:, cells, None])
    return float(np.abs(columns - exact).max() / (variance or 1))


def _candidates(
    kernel: CovarianceKernel, points: Floats, layered: bool = False
) -> Iterator[RandomField | None]:
    """Cheapest first. None stands for a method that does not apply."""
    dim, count = points.shape
    if not kernel.between(points, points).any():
        yield MatrixField(np.empty((0, count)), "no variance")
    resolution = kernel.resolution(points)
    grid = Grid.through(points) if kernel.stationary else None
    separable = kernel.is_separable(resolution)
    if isinstance(kernel, RotatedKernel) and not separable:
        if grid is not None and grid.size <= 24 * count:
            yield _low_rank(kernel, points)
            yield _embedded(kernel, grid, count, layered)
        # Along its own axes the kernel may be a product, and a point's nearest neighbours matter most.
        yield from _candidates(kernel.aligned, kernel.rotation @ (points - points[:, :1]))
        return
    if grid is not None and separable:
        if grid.size <= 8 * count:
            yield on_own_grid(kernel, grid)
        yield on_background_grid(kernel, points, 0.7 * resolution)
    yield _low_rank(kernel, points)
    if grid is not None:
        yield _embedded(kernel, grid, count, layered)
    neighbours = _NEIGHBOURS_PER_AXIS * dim
    if _fits_sparse(dim, count):
        yield _sparse(kernel, points, resolution, neighbours)
    for more in (2 * neighbours, 4 * neighbours):
        if count * more**2 <= _LONG_SPARSE_WORK:
            yield _sparse(kernel, points, resolution, more)


def _fits_sparse(dim: int, count: int) -> bool:
    return count * _NEIGHBOURS_PER_AXIS * dim <= _MAX_SPARSE_ENTRIES


def _embedded(kernel: CovarianceKernel, grid: Grid, count: int, layered: bool) -> RandomField | None:
    dim = len(grid.axes)
    # Every point of an embedding is a variable to draw, so far too many are worse than a small error.
    max_points = max(2**18, 12 * (dim - 1) * count) if _fits_sparse(dim, count) else _MAX_EMBEDDING_POINTS
    even = grid.evenly_spaced(max_points // 2**dim)
    max_points = min(max_points, _MAX_EMBEDDING_POINTS)
    if even:
        return embed(kernel, even, max_points)
    return embed_layers(kernel, grid, max_points) if layered else None


def _low_rank(kernel: CovarianceKernel, points: Floats) -> RandomField | None:
    count = points.shape[1]
    max_rank = int(min(_MAX_RANK, _MAX_FACTOR_ENTRIES / count, np.sqrt(_MAX_FACTOR_PRODUCTS / count)))
    factor = pivoted_cholesky(kernel, points, 1e-9, max_rank)
    if factor is None:
        return None
    values, vectors = factor_eigenpairs(factor, Truncation(energy=1))
    return MatrixField(np.sqrt(values)[:, None] * vectors, "pivoted Cholesky factor")


def _sparse(kernel: CovarianceKernel, points: Floats, resolution: Floats, neighbours: int) -> RandomField:
    from stomsfem_fx.media.fields.vecchia import VecchiaField

    count = points.shape[1]
    if count * neighbours**2 > _LONG_SPARSE_WORK:
        seconds, gigabytes = 4e-8 * count * neighbours**2, 4e-8 * count * neighbours
        log.warning(
            "Factorising this covariance on %s cells takes roughly %.0f s and %.1f GB on each rank, in every "
            "run; squared-exponential, or a box with lengths well below its size, is much quicker",
            *(f"{count:,}", seconds, gigabytes),
        )
    return VecchiaField(kernel, points, resolution, neighbours)
