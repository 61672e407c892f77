"""PETSc as a `MatrixSolver`. No other module of the package solves with PETSc."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats
from stomsfem_fx.linalg.choice import TABLE, SolverChoice
from stomsfem_fx.linalg.protocol import SolveFailed
from stomsfem_fx.parallel import Comm

TOLERANCE = 1e-11
"""Of iterative solves, so that runs on any number of ranks agree to 1e-10."""
MOST_ITERATIONS = 2000
"""Multigrid needs tens, or hundreds at a high contrast. A solve that reaches this many has stalled."""

# A stable factorisation leaves a few units of round-off, 1e-16 each. This allows for long rows.
_MOST_BACKWARD_ERROR = 1e-14
# Enough for a solver that gains four digits at a time. One that gains fewer was set up by mistake.
_MOST_CORRECTIONS = 3
# Up to here one correction is enough, since it squares the error.
_ERROR_WORTH_A_WARNING = _MOST_BACKWARD_ERROR**0.5


class PetscRefused(SolveFailed):
    """PETSc raised an error, as it does for an unknown type, and did not merely fail to converge."""


class PetscSolver:
    """A PETSc matrix and KSP. Each rank of ``comm`` gives consecutive ``rows``; all calls are collective.

    ``method`` picks the default options: ``direct`` (Cholesky, for a positive definite matrix), ``pivoted``
    (LU) or ``multigrid`` (CG with GAMG). The options of ``choice`` override those, and options with the
    prefix ``stomsfem_ROLE_`` in PETSc's own database, as from PETSC_OPTIONS, override both.

    Options can make a solver inexact. So if there are any, and always for cell and coarse systems, the
    backward error max_i |b - A x|_i / (|b_i| + sum_j |A_ij| max|x|) is measured, and x is improved by
    iterative refinement until that is round-off. Otherwise the solve fails.
    """

    def __init__(
        self,
        rows: csr_array,
        method: str,
        choice: SolverChoice,
        symmetric: bool = True,
        dim: int = 3,
        comm: Comm = MPI.COMM_SELF,
    ) -> None:
        self._rows, self._method, self._choice = rows, method, choice
        self._symmetric, self._dim, self._comm = symmetric, dim, comm
        self._prefix = f"stomsfem_{choice.role}_"
        self._options: dict[str, Any] = {}
        self._matrix: Any = None
        self.ksp: Any = None
        """The `PETSc.KSP`, once `update` has made it."""
        self.given: dict[str, str] = {}
        """The user's options, from the case and from PETSc's database."""

    def update(self) -> None:
        """Take up the values now in ``rows``. A factorisation keeps its ordering and symbolic part."""
        from petsc4py import PETSc

        rows = self._rows
        pattern = (part.astype(PETSc.IntType, copy=False) for part in (rows.indptr, rows.indices))
        arrays, sizes = (*pattern, rows.data), (rows.shape, rows.shape)
        if self._matrix is None and self._comm.size == 1:  # PETSc reads the arrays in place
            self._matrix = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=self._comm)
        elif self._matrix is None:
            self._matrix = PETSc.Mat().createAIJ(sizes, csr=arrays, comm=self._comm)
        elif self._comm.size > 1:
            self._matrix.setValuesCSR(*arrays)
        self._matrix.assemble()
        if self._symmetric:  # assembly forgets it
            known = PETSc.Mat.Option.SYMMETRIC if self._method == "pivoted" else PETSc.Mat.Option.SPD
            self._matrix.setOption(known, True)
        if self.ksp is not None and self.ksp.getPC().getType() == "gamg":
            self.ksp.destroy()  # aggregates follow the values, so that no draw depends on earlier ones
            self.ksp = None
        if is_new := self.ksp is None:
            outside = PETSc.Options(self._prefix).getAll()
            self.given = self._choice.options | outside
            options = self._defaults() | self._choice.options
            self._options = {name: value for name, value in options.items() if name not in outside}
        with self._options_in_force(is_new):
            if is_new:
                self.ksp = PETSc.KSP().create(self._comm)
                self.ksp.setOptionsPrefix(self._prefix)
                self.ksp.setOperators(self._matrix)
                self.ksp.setFromOptions()
            self.ksp.setUp()

    def solve(self, rhs: Floats, tolerance: float) -> Floats:
        """The whole solutions, on every rank, for this rank's rows of the right-hand sides."""
        if self._choice.role == "fine" and not self.given:
            return self._solve(rhs, tolerance)
        solution = self._solve(rhs, min(tolerance, TOLERANCE))
        row_sums, errors = abs(self._rows).sum(axis=1), []
        while True:
            residual = rhs - (self._rows @ solution.T).T
            bound = abs(rhs) + row_sums * abs(solution).max(axis=1, keepdims=True) + np.finfo(float).tiny
            errors.append(self._comm.allreduce((abs(residual) / bound).max(), MPI.MAX))
            if errors[-1] <= _MOST_BACKWARD_ERROR:
                break
            if len(errors) > _MOST_CORRECTIONS:
                cause = f"its backward error is {errors[0]:.0e}, and still {errors[-1]:.0e} after refinement"
                raise SolveFailed(cause)
            # Aim at two digits more than are missing, since PETSc measures the residual in another norm.
            solution += self._solve(residual, max(0.01 * _MOST_BACKWARD_ERROR / errors[-1], TOLERANCE))
        if self.given and errors[0] > _ERROR_WORTH_A_WARNING:
            self._choice.warn_once(
                f"PETSc's {self._choice.role} solves are inexact with these options, so each is repeated on "
                f"its residual until only round-off is left. Tighten ksp_rtol or the solver in {TABLE}."
            )
        return solution

    def close(self) -> None:
        """Free the matrix and the KSP."""
        for item in (self.ksp, self._matrix):
            if item is not None:
                item.destroy()
        self.ksp = self._matrix = None

    def _solve(self, rhs: Floats, tolerance: float) -> Floats:
        from petsc4py import PETSc

        if "ksp_rtol" not in self.given:
            self.ksp.setTolerances(rtol=tolerance)
        solution, sizes = np.zeros(rhs.shape), self._matrix.getSizes()[0]
        is_direct = self.ksp.getType() == "preonly"
        for part in [slice(None)] if is_direct else [slice(i, i + 1) for i in range(len(rhs))]:
            pair = [np.ascontiguousarray(rhs[part]), solution[part]]
            if len(pair[0]) == 1:
                views = [PETSc.Vec().createWithArray(a[0], sizes, comm=self._comm) for a in pair]
            else:
                shape = sizes, (None, len(rhs))
                views = [PETSc.Mat().createDense(shape, array=a.ravel(), comm=self._comm) for a in pair]
            try:
                with self._options_in_force():
                    (self.ksp.solve if len(pair[0]) == 1 else self.ksp.matSolve)(*views)
            finally:
                for view in views:
                    view.destroy()
            if self.ksp.getPC().getFailedReason():
                raise SolveFailed("its factorisation or preconditioner broke down")
            if (reason := self.ksp.getConvergedReason()) < 0:
                names = {
                    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason
                }
                steps = self.ksp.getIterationNumber()
                raise SolveFailed(f"it did not converge in {steps} iterations, {names.get(reason, reason)}")
        if self._comm.size > 1:
            solution = np.hstack(self._comm.allgather(solution))
        if not np.isfinite(solution).all():
            raise SolveFailed("its solution is not finite")
        return solution

    @contextmanager
    def _options_in_force(self, is_first_set_up: bool = False) -> Iterator[None]:
        """PETSc has one database for the whole process, so our options stay in it only during a call."""
        from petsc4py import PETSc

        database, choice = PETSc.Options(), self._choice
        # The defaults are all read at the first set-up. A user's options may be read as late as in a solve.
        options = self._options if is_first_set_up or self.given else {}
        for name, value in options.items():
            database[self._prefix + name] = None if value == "" else value
        try:
            yield
        except PETSc.Error as error:
            raise PetscRefused(str(error).splitlines()[-1].partition("] ")[2] or str(error)) from None
        finally:
            for name in options:
                if name in choice.keys and database.used(self._prefix + name):
                    choice.used.add(choice.keys[name])
                del database[self._prefix + name]

    def _defaults(self) -> dict[str, Any]:
        from petsc4py import PETSc

        # At a high contrast the residual may grow a great deal before it falls, which is no divergence.
        options: dict[str, Any] = {"ksp_max_it": MOST_ITERATIONS, "ksp_atol": 0.0, "ksp_divtol": 1e100}
        # A user who names only an inexact preconditioner expects a Krylov method around it.
        if self._method == "multigrid" or self.given.get("pc_type", "lu") not in ("lu", "cholesky"):
            return options | {
                "ksp_type": "cg" if self._symmetric else "gmres",
                "pc_type": "gamg",
                # Without it aggregates straddle jumps in kappa, and CG stalls at high contrast.
                "pc_gamg_threshold": 0.02 if self._dim == 2 else 0.01,
                "pc_gamg_esteig_ksp_max_it": 5,  # the estimate only damps the prolongator, so it may be rough
                # One sweep of symmetric Gauss-Seidel, as in c/multigrid.c.
                "mg_levels_ksp_type": "richardson",
                "mg_levels_ksp_max_it": 1,
                "mg_levels_pc_type": "sor",
            }
        options["ksp_type"] = "preonly"
        if PETSc.Sys.hasExternalPackage("mumps"):
            options["pc_factor_mat_solver_type"] = "mumps"
        if self._method == "pivoted":
            return options | {"pc_type": "lu", "mat_mumps_icntl_14": 100}  # room for delayed pivots
        minimum_fill, metis = 2, 5
        # Nested dissection takes longer to find, and gives a cheaper factor only on large meshes.
        is_small = self._rows.shape[1] <= (300_000 if self._dim == 2 else 2_000)
        return options | {
            "pc_type": "cholesky",
            "mat_mumps_icntl_7": minimum_fill if is_small else metis,
            "mat_mumps_icntl_8": 0,  # Cholesky gains nothing from scaling
        }
