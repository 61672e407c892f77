"""Linear systems that are affine in kappa, with values fixed at some nodes and linear constraints."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import RunError
from stomsfem_fx.fem.affine_matrix import FREE, AffineMatrix, factors_of
from stomsfem_fx.fem.form_kernels import FormError
from stomsfem_fx.linalg import LANES, BatchedSolver, SolverChoice, from_lanes, lane_array, to_lanes
from stomsfem_fx.linalg.analysis import MOST_FACTOR_BYTES
from stomsfem_fx.linalg.ordering import cheapest_elimination, graph_of

# The scaled Schur complement of a singular system is round-off, summed over the nodes of a patch.
_SINGULAR = 1e-11
_IS_SINGULAR = (
    "a local problem is singular: its form, fixed nodes and constraints must determine u, "
    "and no constraint may follow from the others and the fixed values"
)


@lru_cache(maxsize=8)  # neighbouring blocks come one after another, and mostly have the same pattern
def _order_for(size: int, rows: bytes, columns: bytes) -> Ints | None:
    graph = graph_of(size, np.frombuffer(rows, np.int32), np.frombuffer(columns, np.int32))
    found = cheapest_elimination(graph, MOST_FACTOR_BYTES // 8)
    return None if found is None else found.order


class ConstrainedSystem:
    """Solves A u + C' lambda = f away from the ``fixed`` nodes, with C u = d and u given at those nodes.

    The lanes factorise A without pivoting. A few unknowns, the border, are left out of that and found from
    their dense Schur complement, with pivoting. They are the multipliers, and one node if A is singular
    without it, as for a Neumann problem whose mean is constrained.
    """

    def __init__(
        self, operator: AffineMatrix, constraints: AffineMatrix, fixed: Ints, solver: SolverChoice
    ) -> None:
        self._nodes = nodes = operator.shape[0]
        self._fixed = fixed
        self.size = nodes + constraints.shape[0]
        """The unknowns: the nodes, and then the multipliers."""
        below = replace(constraints, rows=constraints.rows + nodes)
        self._matrix = matrix = AffineMatrix.sum((self.size,) * 2, [operator, below, below.transposed])
        everything = np.arange(self.size)
        floats = not len(fixed) and (operator.ignores_constants or operator.transposed.ignores_constants)
        self._border = np.r_[everything[: int(floats)], everything[nodes:]]
        self._from_fixed = matrix.part(everything, fixed)
        self._from_border = matrix.part(everything, self._border)
        self._to_border = matrix.part(self._border, everything)
        # The lanes take the whole vector, with the identity's rows for the unknowns that they leave out.
        self._outside = outside = np.r_[fixed, self._border]
        is_inside = np.ones(self.size, bool)
        is_inside[outside] = False
        kept = is_inside[operator.rows] & is_inside[operator.columns]
        rows, columns = (
            np.r_[own[kept], outside].astype(np.int32) for own in (operator.rows, operator.columns)
        )
        terms = (
            np.r_[operator.cells[kept] + 1, 0 * outside],
            np.r_[operator.weights[kept], np.ones(len(outside))],
        )
        order = _order_for(self.size, rows.tobytes(), columns.tobytes())
        self._solver = BatchedSolver(self.size, rows, columns, *terms, operator.is_symmetric, order, solver)
        self._is_checked = False

    def flops(self, solutions: int) -> float:
        """Roughly the floating-point operations for one draw."""
        return self._solver.flops + 4.0 * len(self._matrix.weights) * (solutions + len(self._border))

    def solve(self, kappa: Floats, loads: AffineMatrix, boundary: Floats, mixing: Floats) -> Floats:
        """u and then lambda, in lanes (tiles, k, `size`, LANES), for kappa of shape (draws, cells).

        ``loads`` holds f above d, and ``boundary`` the fixed values, both with a column for each problem.
        The k solutions are those of the problems times ``mixing``, which is ([draws,] problems, k).
        """
        if not self._is_checked:
            self._check(np.full((1, kappa.shape[1]), np.median(kappa[0])))
        draws, count, factors = len(kappa), mixing.shape[-1], factors_of(kappa)
        mixing = mixing.reshape(-1, *mixing.shape[-2:])
        values, rhs = to_lanes(-(boundary @ mixing).mT), self._empty(len(factors), count)
        loads._add_products(factors, to_lanes(mixing.mT), rhs)
        self._from_fixed._add_products(factors, values, rhs)
        u, schur, rest = self._eliminate(factors, rhs, draws)
        if len(self._border):
            found = to_lanes(np.linalg.solve(schur, rest).mT)
            for index in range(len(self._border)):
                u[:, :count] -= u[:, count + index, None] * found[:, :, index, None]
            u[:, :count, self._border] = found
        u[:, :count, self._fixed] = -values
        return u[:, :count]

    def _empty(self, tiles: int, count: int) -> Floats:
        """Zero right-hand sides, with room after them for the border's columns."""
        vectors = count + len(self._border)
        return lane_array(tiles, vectors * self.size).reshape(tiles, vectors, self.size, LANES)

    def _eliminate(self, factors: Floats, rhs: Floats, draws: int) -> tuple[Floats, Floats, Floats]:
        """Solutions that vanish on the border, for ``rhs`` and the border's columns; and the system left."""
        vectors, count = rhs.shape[1], rhs.shape[1] - len(self._border)
        if count < vectors:
            self._from_border._add_products(
                factors, to_lanes(np.eye(vectors, vectors - count, -count)[None]), rhs
            )
        left = (
            from_lanes(rhs[:, :, self._border], draws) if count < vectors else np.zeros((draws, vectors, 0))
        )
        rhs[:, :, self._outside] = 0
        try:
            u = self._solver.solve_lanes(factors, rhs, draws)
        except RunError as error:
            raise FormError(f"{_IS_SINGULAR} ({error})") from error
        if count < vectors:
            left -= from_lanes(self._to_border._times(factors, u), draws)
        return u, left[:, count:].mT, left[:, :count].mT

    def _check(self, kappa: Floats) -> None:
        """In a uniform medium, where no contrast can pass for a singularity.

        The data of a singular system may be consistent, so it is tried with a load of the check's own.
        """
        matrix, nodes = self._matrix, self._nodes
        entries = matrix.weights * np.where(matrix.cells == FREE, 1, kappa[0, 0])
        diagonal = abs(np.bincount(matrix.rows, entries * (matrix.rows == matrix.columns), self.size))
        diagonal[diagonal == 0] = diagonal.max() or 1.0
        rhs = self._empty(1, 1)
        rhs[0, 0, :nodes] = (diagonal[:nodes] * np.random.default_rng(0).uniform(1, 2, nodes))[:, None]
        u, (schur,), _ = self._eliminate(factors_of(kappa), rhs, 1)
        # A multiplier's entry of the Schur complement would be this if A were its diagonal.
        diagonal[nodes:] = np.bincount(matrix.rows, entries**2 / diagonal[matrix.columns], self.size)[nodes:]
        sizes = diagonal[self._border]
        if abs(u[0, 0]).max() > 1 / _SINGULAR or not sizes.all():
            raise FormError(_IS_SINGULAR)
        values = np.linalg.svd(schur / np.sqrt(np.outer(sizes, sizes)), compute_uv=False)
        if values.min(initial=np.inf) < _SINGULAR * values.max(initial=1):
            raise FormError(_IS_SINGULAR)
        self._is_checked = True
