"""Many sparse systems with one pattern."""

from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.linalg.analysis import analyse, numeric_kernel
from stomsfem_fx.linalg.choice import SolverChoice
from stomsfem_fx.linalg.handover import Handover
from stomsfem_fx.linalg.lanes import LANES, aligned, aligned_empty, from_lanes, scratch, to_lanes


class BatchedSolver:
    """Solves A x = b for each draw, where A[rows[t], columns[t]] += weights[t] * values[sources[t]].

    The pattern is ordered and analysed once; each SIMD lane then factorises one draw, without pivoting.
    PETSc takes a draw whose backward error is not small, and all draws of a system too large for lanes.
    A ``symmetric`` matrix is read on and below its diagonal. A singular one raises `RunError`.
    An ``order`` of elimination, if one is known, spares the search for one.

    Pass ``fem.solvers.cell`` or ``fem.solvers.coarse`` as ``solver``, so that the case's choice between
    the lanes and PETSc holds here too.
    """

    def __init__(
        self,
        size: int,
        rows: Ints,
        columns: Ints,
        sources: Ints,
        weights: Floats | None,
        symmetric: bool,
        order: Ints | None = None,
        solver: SolverChoice | None = None,
    ) -> None:
        rows, columns, sources = (np.asarray(part).ravel() for part in (rows, columns, sources))
        if not len(rows) == len(columns) == len(sources) == np.size(rows if weights is None else weights):
            raise ValueError("rows, columns, sources and weights differ in length")
        if len(rows) and (
            min(rows.min(), columns.min(), sources.min()) < 0 or max(rows.max(), columns.max()) >= size
        ):
            raise ValueError(f"a term lies outside the matrix of size {size}")
        self.size = int(size)
        """The number of unknowns."""
        self.symmetric = bool(symmetric)
        """Whether only the lower triangle is read."""
        self._choice = solver or SolverChoice("linear")
        self._least_values = int(sources.max(initial=-1)) + 1
        self._analysis = analysis = analyse(self.size, rows, columns, self.symmetric, order)
        terms = np.flatnonzero((rows >= columns) | (not symmetric)) if analysis is None else analysis.terms
        self._rows, self._columns, self._sources = (
            part[terms].astype(np.int32) for part in (rows, columns, sources)
        )
        self._weights = None if weights is None else np.asarray(weights, dtype=float).ravel()[terms]

        self.flops: float = analysis.flops + analysis.solve_flops if analysis else 2e3 * len(terms)
        """Floating-point operations for one draw with one right-hand side; for PETSc, a rough guess."""
        self.bytes: int = 8 * analysis.work * analysis.width if analysis else 100 * len(terms)
        """Work space, whatever the number of draws."""
        self.handed_over = 0
        """Draws that PETSc has solved so far."""

    def solve(self, values: Floats, rhs: Floats) -> Floats:
        """The solutions (draws, n_rhs, size) for ``values`` of shape (draws, n_values).

        ``rhs`` is (draws, n_rhs, size), or (n_rhs, size) if it is the same for all draws.
        """
        draws = len(values)
        rhs = np.broadcast_to(rhs, (draws, *np.shape(rhs)[-2:]))
        return from_lanes(self.solve_lanes(to_lanes(values), to_lanes(rhs), draws), draws)

    def solve_lanes(self, values: Floats, rhs: Floats, draws: int | None = None) -> Floats:
        """`solve` in lane layout, for values (tiles, n_values, LANES) and rhs (tiles, n_rhs, size, LANES).

        With ``draws``, the lanes after that many are not solved but repeat the last draw's solution.
        """
        tiles, count = rhs.shape[:2]
        draws = tiles * LANES if draws is None else draws
        fits = (
            values.ndim == 3 and values.shape[::2] == (tiles, LANES) and values.shape[1] >= self._least_values
        )
        if not fits or rhs.shape[2:] != (self.size, LANES) or not 0 <= draws <= tiles * LANES:
            raise ValueError(f"values {values.shape} and right-hand sides {rhs.shape} do not fit the system")
        solution = aligned_empty(*rhs.shape)
        if solution.size == 0 or draws == 0:
            return solution
        values, rhs, solved = aligned(values), aligned(rhs), np.zeros(draws, bool)
        if (analysis := self._analysis) and self._choice.method != "petsc":
            for width, start, stop in analysis.runs(draws):
                work = scratch(width * (analysis.work + (count + 2) * self.size))
                terms = analysis.plan(width), self._sources, self._weights
                arrays = values.shape[1], values, count, rhs, solution, solved, work
                numeric_kernel(width).solve_batch(*terms, start, stop, *arrays)
        for draw in np.flatnonzero(~solved):
            place = draw // LANES, ..., draw % LANES
            solution[place] = self._petsc.solve(values[place], rhs[place])
            self.handed_over += 1
        if not solved.all():
            self._petsc.end_batch()
        if draws < tiles * LANES:
            tile, lane = divmod(draws - 1, LANES)
            solution[tile, ..., lane + 1 :] = solution[tile + 1 :] = solution[tile, ..., lane, None].copy()
        return solution

    @cached_property
    def _petsc(self) -> Handover:
        rows, columns, sources = self._rows, self._columns, self._sources
        weights = np.ones(len(rows)) if self._weights is None else self._weights
        mirrored = (rows != columns) & self.symmetric
        pairs = (rows, columns), (columns, rows), (sources, sources), (weights, weights)
        terms = [np.concatenate([own, other[mirrored]]) for own, other in pairs]
        return Handover(self.size, terms, self.symmetric, self._analysis is None, self._choice)
