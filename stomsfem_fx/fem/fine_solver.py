"""Solving on the fine mesh for one set of Dirichlet nodes."""

from functools import cached_property, partial
from typing import get_args

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.solver_spec import FineSolverName
from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.fem.conditioning import Conditioning, contrasts
from stomsfem_fx.fem.constraints import Constraints
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.fine_matrix import FineMatrix
from stomsfem_fx.fem.solver_choice import methods_to_try
from stomsfem_fx.linalg.chain import SolverChain
from stomsfem_fx.linalg.petsc import TOLERANCE
from stomsfem_fx.linalg.protocol import SolveFailed
from stomsfem_fx.parallel import Comm, together

# Round-off costs about `Conditioning` times 1e-16, which passes the solvers' tolerance here.
_RATIO_THAT_COSTS_DIGITS = 1e5
# A correction is itself tiny, so a few of its digits are enough. From the second figure on it is not.
_CORRECTION_TOLERANCE, _RATIO_OF_LARGE_CORRECTIONS = 1e-4, 1e11
# Refinement ends at this relative error. It gets there in so many steps if each divides the error by two.
_REFINED, _MOST_REFINEMENTS = 1e-9, 30
# With fewer unknowns than this for each rank there is nothing to share, and some ranks might get no rows.
_LEAST_UNKNOWNS_PER_RANK = 16


class FineSolver:
    """Solves A(kappa) u = f on the whole mesh, with u given at ``dirichlet_nodes``.

    ``solver`` is a value of the case's ``fine.solver``, and PETSc's options come from ``fem.solvers``.
    Patterns and symbolic factorisations are made at the first solve and kept until `close`.

    With a ``comm`` of several ranks `solve` and `close` are collective: every rank passes the same
    arguments, assembles and solves for a slab of the mesh, and gets the whole solution.
    """

    _tolerance, _own_kernels = TOLERANCE, False

    def __init__(
        self, fem: Discretisation, dirichlet_nodes: Ints, solver: str = "auto", comm: Comm = MPI.COMM_SELF
    ) -> None:
        if solver not in (names := get_args(FineSolverName)):
            raise InputError(f"must be one of {', '.join(names)}, not {solver!r}", "fine.solver")
        self._fem, self._constraints, self._solver = fem, Constraints(fem, dirichlet_nodes), solver
        self._size = len(fem.points) - len(dirichlet_nodes)
        is_shared = self._size >= _LEAST_UNKNOWNS_PER_RANK * comm.size and solver not in (
            "supernodal",
            "lanes",
        )
        self._comm = comm if is_shared else MPI.COMM_SELF
        self._matrix: FineMatrix | None = None
        self._chain: SolverChain | None = None

    def solve(self, kappa: Floats, rhs: Floats, dirichlet_values: Floats, *, refine: bool = False) -> Floats:
        """The solutions u, (n_rhs, nodes), for kappa of shape (cells,).

        ``rhs`` holds nodal loads, (n_rhs, nodes), and ``dirichlet_values`` is (n_rhs, Dirichlet nodes).
        With ``refine``, iterative refinement wins back the digits that a high contrast costs.
        """
        return self._solve(kappa, rhs, dirichlet_values, refine)[0]

    def solve_with_outflows(
        self, kappa: Floats, rhs: Floats, dirichlet_values: Floats
    ) -> tuple[Floats, Floats]:
        """The refined u and its `residuals`, which here keep digits that u itself has no room for."""
        u, parts = self._solve(kappa, rhs, dirichlet_values, True)
        outflows = self.residuals(kappa, rhs, parts[0])
        for part in parts[1:]:
            outflows += self.residuals(kappa, np.zeros_like(part), part)
        return u, outflows

    def residuals(self, kappa: Floats, rhs: Floats, u: Floats) -> Floats:
        """The outflow rhs - A u at the Dirichlet nodes, (n_rhs, Dirichlet nodes)."""
        nodes, cells = self._constraints.nodes, self._constraints.cells
        return rhs[:, nodes] - self._fem.operator.apply(cells, np.asarray(kappa), u)[:, nodes]

    def close(self) -> None:
        """Free the matrix and its factors. A later `solve` makes them again."""
        if self._chain is not None:
            self._chain.close()
        self._matrix = self._chain = None

    def _solve(self, kappa: Floats, rhs: Floats, values: Floats, refine: bool) -> tuple[Floats, list[Floats]]:
        """u, and parts that add up to it but for a constant."""
        fem, constraints = self._fem, self._constraints
        kappa, rhs = _checked(kappa, len(fem.mesh.cells)), np.asarray(rhs, dtype=np.float64)
        start = constraints.midrange(values)
        parts: list[Floats] = [np.zeros((len(rhs), len(fem.points)))]
        constraints.impose(values - start * constraints.unity, parts[0])
        if self._size and len(rhs):
            residual = rhs - fem.operator.apply(constraints.cells, kappa, parts[0]) if parts[0].any() else rhs
            contrast = float(contrasts(fem, kappa))
            chain, sizes = self._assembled(kappa), (fem.mesh.dim, self._size, len(rhs), self._comm.size)
            chain.methods = methods_to_try(self._solver, *sizes, contrast, self._own_kernels)
            try:
                parts[0] += self._correction(chain, residual, self._tolerance)
                if refine and (ratio := float(self._conditioning.of(kappa))) > _RATIO_THAT_COSTS_DIGITS:
                    parts.append(self._refine(chain, kappa, rhs, parts[0], ratio))
            except SolveFailed as failure:
                cause = f"at a contrast of {contrast:.3g}; see fine.solver and fine.ranks"
                if (ratio := float(self._conditioning.of(kappa))) > max(contrast, _RATIO_THAT_COSTS_DIGITS):
                    cause = (
                        f"as a Robin coefficient or the reaction is out of scale with kappa by {ratio:.0e}"
                    )
                raise RunError(f"the fine solve of {self._size} unknowns {failure}, {cause}") from None
        u = sum(parts[1:], parts[0]) + start
        constraints.impose(values, u)
        return u, parts

    def _refine(self, chain: SolverChain, kappa: Floats, rhs: Floats, u: Floats, ratio: float) -> Floats:
        """Correct u in place until it is right to round-off, and give the last correction apart."""
        tolerance = _CORRECTION_TOLERANCE if ratio < _RATIO_OF_LARGE_CORRECTIONS else self._tolerance
        size = last = abs(u).max(axis=1)
        for _ in range(_MOST_REFINEMENTS):
            residual = rhs - self._fem.operator.apply(np.arange(len(kappa)), kappa, u)
            change = self._correction(chain, residual, tolerance)
            step = abs(change).max(axis=1)
            if ((step**2 <= _REFINED * size * last) | (step <= _REFINED * size)).all():
                return change
            u += change
            last = step
        raise SolveFailed("was lost in round-off")

    def _assembled(self, kappa: Floats) -> SolverChain:
        fem, mesh, constraints = self._fem, self._fem.mesh, self._constraints
        with together(self._comm):
            if self._matrix is None:
                row_of = constraints.numbering(self._slabs[self._comm.rank])
                self._matrix = FineMatrix(fem, row_of, constraints.numbering(self._free))
            rows = self._matrix.assemble(kappa)
        if self._chain is None:
            order = partial(constraints.elimination_order, self._free)
            self._chain = SolverChain(rows, fem.solvers.fine, True, mesh.dim, self._comm, order)
        self._chain.update()
        return self._chain

    def _correction(self, chain: SolverChain, residual: Floats, tolerance: float) -> Floats:
        """The solution with Dirichlet values of zero, for a residual that is given on all nodes."""
        tied, originals = self._constraints.tied, self._constraints.originals
        if len(tied):
            residual = residual.copy()
            np.add.at(residual.T, originals, residual.T[tied])
        change = np.zeros(residual.shape)
        change[:, self._free] = chain.solve(residual.take(self._slabs[self._comm.rank], axis=1), tolerance)
        change[:, tied] = change[:, originals]
        return change

    @cached_property
    def _conditioning(self) -> Conditioning:
        return Conditioning(self._fem, self._constraints.nodes)

    @cached_property
    def _free(self) -> Ints:
        """The nodes of the unknowns, in an order that keeps neighbours close."""
        fem, free = self._fem, self._constraints.free
        if fem.mesh.counts is None:
            free = free[np.argsort(fem.points[free, np.ptp(fem.mesh.bounds, axis=0).argmax()], kind="stable")]
        return free

    @cached_property
    def _slabs(self) -> list[Ints]:
        return np.array_split(self._free, self._comm.size)


class SnapshotSolver(FineSolver):
    """A `FineSolver` on one rank for many loads on each kappa, as when an upscaler trains.

    It differs only in its settings. Multigrid stops at ``tolerance``, and this package's kernels take all
    loads at once, unless the case has ``fine_`` options for PETSc.
    """

    def __init__(
        self, fem: Discretisation, dirichlet_nodes: Ints, solver: str = "auto", tolerance: float = 0.0
    ) -> None:
        super().__init__(fem, dirichlet_nodes, solver)
        self._tolerance, self._own_kernels = max(tolerance, TOLERANCE), not fem.solvers.fine.has_own_options


def _checked(kappa: Floats, cells: int) -> Floats:
    kappa = np.asarray(kappa, dtype=np.float64)
    if kappa.shape != (cells,):
        raise ValueError(f"expected kappa on each of {cells} cells, not an array of shape {kappa.shape}")
    if not (kappa.min() > 0 and np.isfinite(kappa.max())):
        cause = f"kappa must be positive and finite, but a draw spans {kappa.min():g} to {kappa.max():g}"
        raise InputError(cause, "medium")
    return kappa
