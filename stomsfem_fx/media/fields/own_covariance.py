"""The covariance that a field really has, which for an approximate factor is not quite its kernel's."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.media.fields.circulant import CirculantField
from stomsfem_fx.media.fields.field import LONG_SECONDS, RandomField, batches
from stomsfem_fx.media.fields.focused import FocusedField
from stomsfem_fx.media.fields.grid import Grid
from stomsfem_fx.media.fields.nugget import NuggetField
from stomsfem_fx.parallel.reporting import log

_FEW_CELLS = 8
"""`_by_lags` computes one row for each corner of the box, so it pays only for more cells than that."""


def covariance_rows(
    field: RandomField, cells: Ints, others: Ints | None = None
) -> Iterator[tuple[slice, Floats]]:
    """The covariance of ``cells`` with ``others``, by default with all, a few rows at a time."""
    field = field.prior if isinstance(field, FocusedField) else field
    for rows in batches(len(cells), max(field.size, field.cell_count)):
        chosen = cells[rows]
        yield rows, field.sample(field.adjoint(np.eye(len(chosen)), chosen), others)


def covariance_among(field: RandomField, cells: Ints, points: Floats) -> Floats:
    """(cells, cells), for distinct cells of a field on these (dim, n) points."""
    field = field.prior if isinstance(field, FocusedField) else field
    if isinstance(field, NuggetField):
        return covariance_among(field.prior, cells, points) + field.nugget * np.eye(len(cells))
    if isinstance(field, CirculantField) and len(cells) > _FEW_CELLS:
        matrix = _completed(_by_lags(field, cells, points), field, cells)
        probe = np.random.default_rng(0).normal(size=(1, len(cells)))
        misfit = probe @ matrix - field.sample(field.adjoint(probe, cells), cells)
        # A series that is cut between two opposite waves is not quite stationary.
        if np.abs(misfit).max() <= 1e-14 * len(cells) * matrix.max():
            return matrix
    return _completed(np.full((len(cells), len(cells)), np.nan), field, cells)


def _completed(matrix: Floats, field: RandomField, cells: Ints) -> Floats:
    """Fill in the NaNs."""
    wanted = np.flatnonzero(np.tril(np.isnan(matrix)).any(axis=1))
    if (seconds := 3 * len(wanted) * field.seconds) > LONG_SECONDS:
        log.warning("Conditioning on %d cells takes roughly %.0f s, in every run", len(cells), seconds)
    for rows, values in covariance_rows(field, cells[wanted], cells):
        matrix[wanted[rows]] = values
    return np.tril(matrix) + np.tril(matrix, -1).T


def _by_lags(field: CirculantField, cells: Ints, points: Floats) -> Floats:
    """A stationary field shows nearly all lags from its corners. NaN stands for the others."""
    matrix = np.full((len(cells), len(cells)), np.nan)
    grid = Grid.through(points).evenly_spaced(2**31)
    assert grid is not None
    cell_at = np.full(grid.counts, -1, np.int32)
    cell_at[tuple(grid.index)] = np.arange(field.cell_count)
    lags = grid.index[:, cells, None] - grid.index[:, None, cells]
    directions = np.array(list(product((-1, 1), repeat=len(points))))
    corners = np.unique([np.argmax(direction @ grid.index) for direction in directions])
    for rows, columns in covariance_rows(field, corners):
        for corner, column in zip(corners[rows], columns, strict=True):
            places = lags + grid.index[:, corner, None, None]
            inside = ((places >= 0) & (places < np.reshape(grid.counts, (-1, 1, 1)))).all(axis=0)
            other = np.where(inside, cell_at[tuple(places * inside)], -1)
            matrix[other >= 0] = column[other[other >= 0]]
    return np.where(np.isnan(matrix), matrix.T, matrix)
