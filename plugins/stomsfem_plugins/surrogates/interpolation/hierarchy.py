"""Interpolation on a downward-closed set of node indices, with one solve for each index."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas

from stomsfem_fx.interfaces import Floats, Ints
from stomsfem_fx.polynomials import tensor_products
from stomsfem_plugins.surrogates.interpolation.axes import Axis
from stomsfem_plugins.surrogates.interpolation.measure import SolvedPoints
from stomsfem_plugins.surrogates.interpolation.snapshots import CellSolutions


class Hierarchy:
    """The interpolant in Newton's form: the sum over the nodes of a surplus times a hierarchical function.

    A node's surplus is its value less that of the interpolant on the nodes before it. New nodes therefore
    change no earlier term, and the size of a surplus estimates the error that the node removed.
    """

    def __init__(self, snapshots: CellSolutions, axes: Sequence[Axis]) -> None:
        snapshots.forget()
        self.snapshots = snapshots
        self.axes = axes
        self.indices: Ints = np.zeros((1, len(axes)), int)
        self.nodes: SolvedPoints = snapshots.probe(self._points(self.indices), keep=True)
        self.matrix, self.sketch = self.nodes.matrix, self.nodes.sketch
        """The surpluses"""

    def __len__(self) -> int:
        return len(self.indices)

    def add(self, indices: Ints) -> Floats:
        """Solve at these, listed after their predecessors, and give their weighted relative surpluses."""
        points, old = self._points(indices), len(self)
        probes = self.snapshots.probe(points, keep=True)
        self.indices = np.concatenate([self.indices, indices])
        self.nodes = self.nodes.join(probes)
        table = self._at_nodes(indices)
        matrix = _solve_lower(table[:, old:], probes.matrix - table[:, :old] @ self.matrix)
        sketch = _solve_lower(table[:, old:], probes.sketch - table[:, :old] @ self.sketch)
        self.matrix, self.sketch = (
            np.concatenate([self.matrix, matrix]),
            np.concatenate([self.sketch, sketch]),
        )
        errors = np.maximum(probes.matrix_errors(matrix), probes.basis_errors(sketch))
        return errors * self.snapshots.domain.weights(points)

    def terms_at(self, points: Floats) -> Floats:
        """(points, terms). There is one term for each index."""
        counts = self.indices.max(axis=0) + 1
        tables = [axis.terms(t, count) for axis, t, count in zip(self.axes, points.T, counts, strict=True)]
        return tensor_products(tables, self.indices, len(points))

    def to_terms(self) -> Floats:
        """Surpluses -> coefficients of the terms."""
        return self._product([axis.to_terms for axis in self.axes], self.indices, self.indices)

    def to_stored(self, terms: Ints) -> Floats:
        """Coefficients of these terms -> coefficients of all the stored functions."""
        return self._product([axis.to_stored for axis in self.axes], self.indices, self.indices[terms])

    def of_values(self, factors: Floats) -> Floats:
        """The factors on the nodes' values that equal these on their surpluses."""
        return blas.dtrsm(1.0, self._at_nodes(self.indices).T, factors.T, diag=1).T

    def _points(self, indices: Ints) -> Floats:
        points = np.empty(indices.shape)
        for variable, axis in enumerate(self.axes):
            points[:, variable] = axis.nodes[indices[:, variable]]
        return points

    def _at_nodes(self, indices: Ints) -> Floats:
        return self._product([axis.at_nodes for axis in self.axes], indices, self.indices)

    @staticmethod
    def _product(tables: Sequence[Floats | None], rows: Ints, columns: Ints) -> Floats:
        product = np.ones((len(rows), len(columns)))
        for table, row, column in zip(tables, rows.T, columns.T, strict=True):
            product *= row[:, None] == column if table is None else table[row][:, column]
        return product


def _solve_lower(unit_triangle: Floats, values: Floats) -> Floats:
    return blas.dtrsm(1.0, unit_triangle.T, values.T, side=1, diag=1).T if values.size else values
