"""Fine solves for training a coarse space: many loads on each kappa, and no more digits than it needs."""

from typing import Any

from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.fine_solver import FineSolver, System
from stomsfem_fx.fem.petsc_system import PetscSystem
from stomsfem_fx.fem.solver_choice import petsc_options, snapshot_methods
from stomsfem_fx.linalg.multigrid import MOST_COARSEST_UNKNOWNS, Multigrid


class SnapshotSolver(FineSolver):
    """A `FineSolver` on one rank that works on all loads at once. Multigrid stops at ``tolerance``."""

    def __init__(
        self, fem: Discretisation, dirichlet_nodes: Ints, solver: str = "auto", tolerance: float = 0.0
    ) -> None:
        super().__init__(fem, dirichlet_nodes, solver)
        self._tolerance = max(tolerance, self._tolerance)

    def _methods(self, loads: int, contrast: float) -> list[str]:
        return snapshot_methods(self._solver, self._fem.mesh.dim, self._size, contrast)

    def _new_system(self, method: str, rows: csr_array) -> System:
        if method != "multigrid":
            return super()._new_system(method, rows)
        return _LaneMultigridSystem(rows, petsc_options(method, self._fem.mesh.dim, self._size), self._comm)


class _LaneMultigridSystem(PetscSystem):
    """PETSc builds the hierarchy, and the lanes cycle on it."""

    _lanes: Multigrid | None = None

    def update(self) -> bool:
        self._lanes = None
        if not super().update():
            return False
        preconditioner = self._ksp.getPC()
        if preconditioner.getType() != "gamg":
            return True
        finer = range(preconditioner.getMGLevels() - 1, 0, -1)
        matrices = [_copied(preconditioner.getMGSmoother(level - 1).getOperators()[0]) for level in finer]
        interpolations = [_copied(preconditioner.getMGInterpolation(level)) for level in finer]
        if matrices and matrices[-1].shape[0] <= MOST_COARSEST_UNKNOWNS:
            self._lanes = Multigrid([self._rows, *matrices], interpolations)
        return True

    def solve(self, rhs: Floats, tolerance: float) -> Floats | None:
        return self._lanes.solve(rhs, tolerance) if self._lanes else super().solve(rhs, tolerance)


def _copied(matrix: Any) -> csr_array:
    starts, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, starts), shape=matrix.getSize())
