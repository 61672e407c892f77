"""The fine matrix A(kappa), assembled again and again into one pattern."""

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.affine_matrix import FREE
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.operator import CELLS_AT_ONCE
from stomsfem_fx.geometry.facets import cells_touching

# Each look-up in the pattern has a start-up cost in SciPy, so those take more cells at a time.
_CELLS_LOOKED_UP = 16 * CELLS_AT_ONCE


class FineMatrix:
    """Some rows of the operator's matrix, whose pattern and element positions are found once.

    ``row_of`` and ``column_of`` give each node's number, or -1 to leave it out. Nodes may share one.
    """

    def __init__(self, fem: Discretisation, row_of: Ints, column_of: Ints) -> None:
        vertices = fem.mesh.cells
        k = vertices.shape[1]
        self._fem = fem
        self._cells = cells_touching(fem.mesh.cells, row_of >= 0)
        rows, columns = row_of[vertices[self._cells]], column_of[vertices[self._cells]]
        pattern = _incidence(rows, row_of.max() + 1).T.tocsr() @ _incidence(columns, column_of.max() + 1)
        added = fem.operator.added
        used = np.flatnonzero((row_of[added.rows] >= 0) & (column_of[added.columns] >= 0))
        joined = row_of[added.rows[used]], column_of[added.columns[used]]
        if len(used):
            pattern = pattern + csr_array((np.ones(len(joined[0]), bool), joined), shape=pattern.shape)
        pattern.sort_indices()
        lengths = np.diff(pattern.indptr)
        # An entry is found by its place within its row, which takes one byte and not four.
        pattern.data = (np.arange(pattern.nnz, dtype=np.int32) - pattern.indptr[:-1].repeat(lengths)).astype(
            np.min_scalar_type(lengths.max())
        )
        self._places = np.zeros((len(self._cells), k, k), dtype=pattern.dtype)
        for start in range(0, len(self._cells), _CELLS_LOOKED_UP):
            chunk = slice(start, start + _CELLS_LOOKED_UP)
            i, j = np.broadcast_arrays(rows[chunk, :, None], columns[chunk, None, :])
            kept = (i >= 0) & (j >= 0)
            self._places[chunk][kept] = pattern[i[kept], j[kept]]
        # Rows that are left out go to a spare last value, and columns that are left out add zero.
        self._row_start, self._is_column = pattern.indptr[row_of], column_of >= 0
        self._values = np.zeros(pattern.nnz + 1)
        slots = pattern.indptr[joined[0]] + (pattern[joined] if len(used) else 0)
        self._added = slots, added.cells[used], added.weights[used]
        self._matrix = csr_array(pattern.shape)
        self._matrix.data = self._values[:-1]
        self._matrix.indices, self._matrix.indptr = pattern.indices, pattern.indptr

    def assemble(self, kappa: Floats) -> csr_array:
        """The matrix for kappa on all cells. Every call overwrites the same arrays."""
        self._values[:] = 0.0
        slots, owners, weights = self._added
        np.add.at(self._values, slots, weights * np.where(owners == FREE, 1.0, kappa[owners]))
        for start in range(0, len(self._cells), CELLS_AT_ONCE):
            cells = self._cells[start : start + CELLS_AT_ONCE]
            vertices = self._fem.mesh.cells.take(cells, axis=0)
            entries = self._fem.operator.stiffness(cells)
            entries *= kappa[cells, None, None]
            entries.mT[~self._is_column.take(vertices)] = 0.0
            slots = self._row_start.take(vertices).repeat(vertices.shape[1])
            slots += self._places[start : start + CELLS_AT_ONCE].ravel()
            np.add.at(self._values, slots, entries.ravel())
        return self._matrix


def _incidence(numbers: Ints, size: int) -> csr_array:
    kept = numbers >= 0
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(np.int32)
    return csr_array((np.ones(starts[-1], dtype=bool), numbers[kept], starts), shape=(len(numbers), size))
