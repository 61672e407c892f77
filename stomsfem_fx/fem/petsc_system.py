"""A symmetric positive definite system in PETSc, whose values change and whose pattern does not."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats
from stomsfem_fx.parallel import Comm
from stomsfem_fx.parallel.reporting import log

type Options = dict[str, str | int | float]


class PetscSystem:
    """Each rank of ``comm`` gives consecutive rows. All methods are collective."""

    def __init__(self, rows: csr_array, options: Options, comm: Comm) -> None:
        from petsc4py import PETSc

        self._comm = comm
        sizes = (rows.shape[0], rows.shape[1])
        pattern = (
            rows.indptr.astype(PETSc.IntType, copy=False),
            rows.indices.astype(PETSc.IntType, copy=False),
        )
        self._pattern, self._rows = pattern, rows
        if comm.size == 1:  # PETSc reads the caller's arrays in place
            self._matrix = PETSc.Mat().createAIJWithArrays((sizes, sizes), (*pattern, rows.data), comm=comm)
        else:
            self._matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=(*pattern, rows.data), comm=comm)
        self._options = options
        self._ksp: Any = None

    def update(self) -> bool:
        """Take up the values now in the array of ``rows``, and set up the solver. False if that fails."""
        from petsc4py import PETSc

        if self._comm.size > 1:
            self._matrix.setValuesCSR(*self._pattern, self._rows.data)
        self._matrix.assemble()
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)  # assembly forgets it
        database = PETSc.Options("stomsfem_fine_")
        ours = [name for name in self._options if not database.hasName(name)]  # PETSC_OPTIONS comes first
        for name in ours:
            database[name] = self._options[name]
        try:
            if self._ksp is not None and self._ksp.getType() != "preonly":
                self._ksp.destroy()  # aggregates follow kappa, so that no draw depends on earlier ones
                self._ksp = None
            if self._ksp is None:
                self._ksp = PETSc.KSP().create(self._comm)
                self._ksp.setOptionsPrefix("stomsfem_fine_")
                self._ksp.setOperators(self._matrix)
                self._ksp.setFromOptions()
            self._ksp.setUp()
        except PETSc.Error as error:
            log.warning("PETSc could not set up a fine solver: %s", str(error).splitlines()[-1])
            return False
        finally:
            for name in ours:
                del database[name]
        return True

    def solve(self, rhs: Floats, tolerance: float) -> Floats | None:
        """This rank's part of the solutions for rhs of shape (n_rhs, rows), or None if PETSc fails."""
        from petsc4py import PETSc

        self._ksp.setTolerances(rtol=tolerance)
        solution = np.zeros(rhs.shape)
        sizes = self._matrix.getSizes()[0]
        direct = self._ksp.getType() == "preonly"
        for part in [slice(None)] if direct else [slice(i, i + 1) for i in range(len(rhs))]:
            pair = [np.ascontiguousarray(rhs[part]), solution[part]]
            if len(pair[0]) == 1:
                views = [PETSc.Vec().createWithArray(a[0], sizes, comm=self._comm) for a in pair]
                solve = self._ksp.solve
            else:
                shape = sizes, (None, len(rhs))
                views = [PETSc.Mat().createDense(shape, array=a.ravel(), comm=self._comm) for a in pair]
                solve = self._ksp.matSolve
            try:
                solve(*views)
            except PETSc.Error:  # after a failed factorisation, matSolve raises where solve only reports
                return None
            finally:
                for view in views:
                    view.destroy()
            if self._ksp.getConvergedReason() < 0 or self._ksp.getPC().getFailedReason():
                return None
        return solution

    def close(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._matrix.destroy()
