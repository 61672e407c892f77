"""Solving one matrix by the first of several methods that works."""

from collections.abc import Callable, Sequence

from mpi4py import MPI
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.linalg.choice import TABLE, SolverChoice
from stomsfem_fx.linalg.cholesky import Cholesky
from stomsfem_fx.linalg.multigrid import LaneMultigrid
from stomsfem_fx.linalg.petsc import PetscSolver
from stomsfem_fx.linalg.protocol import MatrixSolver, SolveFailed
from stomsfem_fx.parallel import Comm


class SolverChain:
    """A `MatrixSolver` that tries its `methods` in turn. One that has failed goes to the end of the list.

    The methods are ``supernodal`` (`Cholesky`), ``lane multigrid`` (`LaneMultigrid`) and those of
    `PetscSolver`, which explains the arguments. ``order`` gives an order of elimination, if one is known.
    """

    def __init__(
        self,
        rows: csr_array,
        choice: SolverChoice,
        symmetric: bool = True,
        dim: int = 3,
        comm: Comm = MPI.COMM_SELF,
        order: Callable[[], Ints | None] = lambda: None,
    ) -> None:
        self._rows, self._choice, self._order = rows, choice, order
        self._settings = choice, symmetric, dim, comm
        self._method, self._is_current = "", False
        self._failed: set[str] = set()
        self.methods: Sequence[str] = ()
        """The methods to try, the best first. They may change from one `update` to the next."""
        self.solver: MatrixSolver | None = None
        """The solver that last succeeded."""

    def update(self) -> None:
        """Note that the matrix has new values. They are factorised by the next `solve`."""
        self._is_current = False

    def solve(self, rhs: Floats, tolerance: float) -> Floats:
        """The solutions by the first method that works. If none does, `SolveFailed` gives the causes."""
        causes: list[str] = []
        given: dict[str, str] = {}
        for method in sorted(self.methods, key=self._failed.__contains__):
            if self.solver is None or method != self._method:
                self.close()
                self.solver, self._method = self._new_solver(method), method
            try:
                if not self._is_current:
                    self.solver.update()
                self._is_current = True
                solution = self.solver.solve(rhs, tolerance)
            except SolveFailed as failure:
                causes.append(f"by {method} solution ({failure})")
                given |= getattr(self.solver, "given", {})
                self._failed.add(method)
                self.close()
                continue
            if given:
                failed = f"A {self._choice.role} solve failed {causes[0]} with the PETSc options given"
                self._choice.warn_once(f"{failed}; {method} solution took over.")
            return solution
        options = " ".join(f"-{name} {value}".strip() for name, value in given.items())
        blame = f", with {options} from {TABLE} or PETSC_OPTIONS" if given else ""
        raise SolveFailed(f"failed {' and '.join(causes)}{blame}")

    def close(self) -> None:
        """Free the factors. A later `solve` makes them again."""
        if self.solver is not None:
            self.solver.close()
        self.solver, self._is_current = None, False

    def _new_solver(self, method: str) -> MatrixSolver:
        if method == "supernodal":
            return Cholesky(self._rows, self._order())
        if method == "lane multigrid":
            return LaneMultigrid(self._rows, PetscSolver(self._rows, "multigrid", *self._settings))
        return PetscSolver(self._rows, method, *self._settings)
