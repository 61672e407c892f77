"""Solving on the fine mesh for one set of Dirichlet nodes."""

from functools import cached_property
from typing import Protocol, get_args

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.solver_spec import FineSolverName
from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.fine_matrix import FineMatrix, apply_stiffness, numbering
from stomsfem_fx.fem.petsc_system import PetscSystem
from stomsfem_fx.fem.solver_choice import methods_to_try, petsc_options
from stomsfem_fx.geometry.facets import cells_touching
from stomsfem_fx.linalg.cholesky import Cholesky
from stomsfem_fx.linalg.ordering import box_dissection
from stomsfem_fx.parallel import Comm, together

_CORRECTION_TOLERANCE = 1e-4
_CONTRAST_THAT_COSTS_DIGITS = 1e5


class System(Protocol):
    """A matrix whose values change in place, with the means to solve it."""

    def update(self) -> bool: ...

    def solve(self, rhs: Floats, tolerance: float) -> Floats | None: ...

    def close(self) -> None: ...


class FineSolver:
    """Patterns and symbolic factorisations are made at the first solve and kept until `close`.

    With a ``comm`` of several ranks `solve` and `close` are collective: every rank passes the same
    arguments, assembles and solves for a slab of the mesh, and gets the whole solution.
    """

    _tolerance = 1e-11  # so that any number of ranks agree to 1e-10

    def __init__(
        self, fem: Discretisation, dirichlet_nodes: Ints, solver: str = "auto", comm: Comm = MPI.COMM_SELF
    ) -> None:
        if solver not in (names := get_args(FineSolverName)):
            raise InputError(f"must be one of {', '.join(names)}, not {solver!r}", "fine.solver")
        self._fem, self._fixed, self._solver = fem, np.asarray(dirichlet_nodes), solver
        self._size = len(fem.mesh.points) - len(self._fixed)
        self._comm = (
            comm if self._size >= 16 * comm.size and solver not in ("supernodal", "lanes") else MPI.COMM_SELF
        )
        self._matrix: FineMatrix | None = None
        self._system: System | None = None
        self._method = ""
        self._failed: set[str] = set()

    def solve(self, kappa: Floats, rhs: Floats, dirichlet_values: Floats, *, refine: bool = False) -> Floats:
        """u (n_rhs, nodes) for kappa (cells,), nodal loads (n_rhs, nodes) and (n_rhs, Dirichlet nodes).

        With ``refine``, a step of iterative refinement wins back the digits that a high contrast costs.
        """
        mesh = self._fem.mesh
        kappa, rhs = _checked(kappa, len(mesh.cells)), np.asarray(rhs, dtype=np.float64)
        u = np.empty((len(rhs), len(mesh.points)))
        # Starting from the data's mean leaves the solver's relative error to the part of u that varies.
        u[:] = np.mean(dirichlet_values, axis=-1, keepdims=True)
        u[:, self._fixed] = dirichlet_values
        if self._size == 0 or len(rhs) == 0:
            return u
        residual = rhs
        if np.ptp(dirichlet_values, axis=-1).any():
            residual = rhs - apply_stiffness(self._fem, self._dirichlet_cells, kappa, u)
        contrast = float(contrasts(self._fem, kappa))
        methods = self._methods(len(rhs), contrast)
        for method in sorted(methods, key=self._failed.__contains__):
            if self._set_up(method, kappa) and self._correct(u, residual, self._tolerance):
                if refine and contrast > _CONTRAST_THAT_COSTS_DIGITS:
                    residual = rhs - apply_stiffness(self._fem, np.arange(len(kappa)), kappa, u)
                    self._correct(u, residual, _CORRECTION_TOLERANCE)
                return u
            self._failed.add(method)
            self._close_system()
        raise RunError(
            f"the fine solve of {self._size} unknowns failed by {' and by '.join(methods)} solution, at a "
            f"contrast of {contrast:.3g}; see fine.solver and fine.ranks"
        )

    def residuals(self, kappa: Floats, rhs: Floats, u: Floats) -> Floats:
        """(rhs - A u) at the Dirichlet nodes, which is the outflow there: (n_rhs, Dirichlet nodes)."""
        product = apply_stiffness(self._fem, self._dirichlet_cells, np.asarray(kappa), u)
        return rhs[:, self._fixed] - product[:, self._fixed]

    def close(self) -> None:
        """Free the matrix and its factors. A later `solve` makes them again."""
        self._close_system()
        self._matrix = None

    def _methods(self, loads: int, contrast: float) -> list[str]:
        return methods_to_try(self._solver, self._fem.mesh.dim, self._size, loads, self._comm.size, contrast)

    def _new_system(self, method: str, rows: csr_array) -> System:
        mesh = self._fem.mesh
        if method != "supernodal":
            return PetscSystem(rows, petsc_options(method, mesh.dim, self._size), self._comm)
        if mesh.grid is None:
            return Cholesky(rows)
        return Cholesky(rows, box_dissection(mesh.points[self._slabs[0]], mesh.bounds, mesh.grid))

    def _close_system(self) -> None:
        if self._system is not None:
            self._system.close()
        self._system = None

    def _set_up(self, method: str, kappa: Floats) -> bool:
        mesh = self._fem.mesh
        with together(self._comm):
            if self._matrix is None:
                row_of = numbering(self._slabs[self._comm.rank], len(mesh.points))
                column_of = numbering(np.concatenate(self._slabs), len(mesh.points))
                self._matrix = FineMatrix(self._fem, row_of, column_of)
            rows = self._matrix.assemble(kappa)
        if self._system is None or method != self._method:
            self._close_system()
            self._system, self._method = self._new_system(method, rows), method
        return self._system.update()

    def _correct(self, u: Floats, residual: Floats, tolerance: float) -> bool:
        """Add to u the solution for a residual on all nodes. If that fails, leave u as it is."""
        assert self._system is not None
        mine = self._system.solve(residual.take(self._slabs[self._comm.rank], axis=1), tolerance)
        parts = self._comm.allgather(mine) if self._comm.size > 1 else [mine]
        if any(part is None or not np.isfinite(part).all() for part in parts):
            return False
        for slab, part in zip(self._slabs, parts, strict=True):
            for values, change in zip(u, np.asarray(part), strict=True):
                values[slab] += change
        return True

    @cached_property
    def _slabs(self) -> list[Ints]:
        """Each rank's unknowns, in an order that keeps neighbours close."""
        mesh = self._fem.mesh
        free = np.flatnonzero(numbering(self._fixed, len(mesh.points)) < 0).astype(np.int32)
        if mesh.grid is None:
            free = free[np.argsort(mesh.points[free, np.ptp(mesh.bounds, axis=0).argmax()], kind="stable")]
        return np.array_split(free, self._comm.size)

    @cached_property
    def _dirichlet_cells(self) -> Ints:
        mesh = self._fem.mesh
        return cells_touching(mesh.cells, numbering(self._fixed, len(mesh.points)) >= 0)


def contrasts(fem: Discretisation, kappa: Floats) -> Floats:
    """(..., cells) -> (...): the largest conductivity over the least."""
    conductivity = kappa * fem.scale.reshape(len(fem.scale), -1)[:, 0]
    return conductivity.max(axis=-1) / conductivity.min(axis=-1)


def _checked(kappa: Floats, cells: int) -> Floats:
    kappa = np.asarray(kappa, dtype=np.float64)
    if kappa.shape != (cells,):
        raise ValueError(f"expected kappa on each of {cells} cells, not an array of shape {kappa.shape}")
    if not (kappa.min() > 0 and np.isfinite(kappa.max())):
        cause = f"kappa must be positive and finite, but a draw spans {kappa.min():g} to {kappa.max():g}"
        raise InputError(cause, "medium")
    return kappa
