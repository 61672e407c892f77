"""One large symmetric positive definite system at a time, by the supernodal kernel."""

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.linalg.analysis import Analysis, numeric_kernel
from stomsfem_fx.linalg.lanes import aligned_empty, register_width
from stomsfem_fx.linalg.ordering import cheapest_elimination, eliminate, graph_of
from stomsfem_fx.linalg.protocol import SolveFailed
from stomsfem_fx.parallel.memory import machine_bytes

# Right-hand sides in one pass over the factor: two of the widest registers, which bounds the work space.
_MOST_COLUMNS = 16


class Cholesky:
    """A `MatrixSolver` that factorises A = L D L', vectorised along the rows of its one matrix.

    The pattern of ``matrix`` is analysed once, in the ``order`` given or else in the cheapest found.
    """

    def __init__(self, matrix: csr_array, order: Ints | None = None) -> None:
        self._matrix, size = matrix, matrix.shape[0]
        rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(matrix.indptr))
        columns = matrix.indices.astype(np.int32, copy=False)
        graph = graph_of(size, rows, columns)
        entries = machine_bytes() // 8
        found = cheapest_elimination(graph, entries) if order is None else eliminate(graph, order, entries)
        self._analysis = None if found is None else Analysis(graph, found, rows, columns, symmetric=True)
        self._factors = aligned_empty(self._analysis.work if self._analysis else 0)
        self.flops = self._analysis.flops if self._analysis else np.inf
        """Floating-point operations in one factorisation."""

    def update(self) -> None:
        """Factorise the values that are now in the matrix."""
        if (analysis := self._analysis) is None:
            raise SolveFailed("its factor would not fit in memory")
        arrays = analysis.terms, self._matrix.data, self._factors
        if not numeric_kernel(1).factorise_single(analysis.plan(1), *arrays):
            raise SolveFailed("the matrix is not positive definite")

    def solve(self, rhs: Floats, tolerance: float) -> Floats:
        """The solutions for ``rhs`` of shape (count, size), exact to round-off whatever the tolerance."""
        assert self._analysis is not None
        plan, solutions = self._analysis.plan(1), np.array(rhs, dtype=float, order="C")
        for start in range(0, len(solutions), _MOST_COLUMNS):
            part = solutions[start : start + _MOST_COLUMNS]
            padded = len(part) + (-len(part) % register_width() if len(part) > 2 else 0)
            work = aligned_empty(part.shape[1], padded)
            numeric_kernel(1).solve_single(plan, len(part), part, padded, work, self._factors)
        if not np.isfinite(solutions).all():
            raise SolveFailed("its solution is not finite")
        return solutions

    def close(self) -> None:
        """Free the factor and the analysis for good."""
        self._analysis, self._factors = None, np.empty(0)
