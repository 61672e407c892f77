"""Dirichlet problems whose matrix is a sum of fixed element matrices times a coefficient."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.linalg.analysis import numeric_kernel
from stomsfem_fx.linalg.choice import SolverChoice
from stomsfem_fx.linalg.handover import Handover
from stomsfem_fx.linalg.lanes import scratch
from stomsfem_fx.linalg.topology import shared_topology

MOST_CORNERS = 16
"""A hexahedron's, and as many terminals. It is the size of the buffers in c/elements.h."""


class ElementSystem:
    """A(kappa) = sum of kappa[e] matrices[e] on the nodes connectivity[e], with some nodes fixed.

    Results are given on the sorted nodes of the elements listed in ``part`` (None: all), and
    the back substitution skips whatever those do not depend on. Pass ``fem.solvers.cell`` as ``solver``,
    so that the case's choice between the lanes and PETSc holds here too.

    With ``owners``, element e has the coefficient kappa[owners[e]], or 1 where that is -1.
    """

    def __init__(
        self,
        connectivity: Ints,
        matrices: Floats,
        fixed: Ints,
        part: Ints | None = None,
        solver: SolverChoice | None = None,
        owners: Ints | None = None,
    ) -> None:
        self._owners = owners
        self.connectivity = np.ascontiguousarray(connectivity, np.int32)
        """The nodes of each element, (elements, corners)."""
        self.matrices = np.ascontiguousarray(matrices, float)
        """The symmetric element matrices for kappa = 1, (elements, corners, corners)."""
        self.fixed = np.array(fixed, np.int32)
        """The nodes that have boundary values, in the order in which those are given."""
        self.part = None if part is None else np.array(part, np.int32)
        """The elements on which results are given; None for all."""
        self.solver = solver or SolverChoice("cell")
        """The choice between the lanes and PETSc."""
        corners = self.connectivity.shape[1]
        if corners > MOST_CORNERS or self.matrices.shape != (*self.connectivity.shape, corners):
            raise ValueError(f"element matrices {self.matrices.shape} do not fit {self.connectivity.shape}")
        self.topology = shared_topology(self.connectivity, self.fixed, self.part)
        """The numbering and the symbolic analysis, shared with all systems of the same connectivity."""
        analysis = self.topology.analysis
        self._weights = self.matrices.reshape(-1).take(analysis.terms) if analysis else None

    def solve(self, kappa: Floats, boundary: Floats, loads: Floats | None = None) -> Floats:
        """The solutions, (draws, nodes, c + e), for kappa of shape (draws, elements).

        ``boundary`` is (fixed, c) or (draws, fixed, c), and ``loads`` is (nodes, e).
        The first c solutions take the boundary values and have no load; the others are zero on the boundary.
        """
        return self._solve(kappa, boundary, loads, None, project=False)[0]

    def project(
        self, kappa: Floats, boundary: Floats, loads: Floats | None = None, test: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The solutions of `solve`, and the matrices test' A u over ``part``, (draws, rows, c).

        u stands for the first c solutions. ``test`` is (nodes, rows), and by default u itself.
        """
        return self._solve(kappa, boundary, loads, test, project=True)

    def flops(self, solutions: int) -> float:
        """Floating-point operations for one draw; for a system that PETSc solves, a rough guess."""
        analysis = self.topology.analysis
        if analysis is None:  # as for some hundred passes over the matrix by multigrid
            return 200.0 * self.matrices.size * (1 + solutions)
        return analysis.flops + solutions * analysis.solve_flops

    def assemble(self, kappa: Floats, elements: Ints | None = None) -> csr_array:
        """A(kappa) on all nodes, from the given elements alone if there are any."""
        return self._assemble(self._of_elements(kappa), elements)

    def _of_elements(self, kappa: Floats) -> Floats:
        if self._owners is None:
            return kappa
        return np.concatenate([kappa, np.ones_like(kappa[..., :1])], axis=-1).take(self._owners, axis=-1)

    def _assemble(self, kappa: Floats, elements: Ints | None = None) -> csr_array:
        chosen = slice(None) if elements is None else elements
        nodes, corners = self.connectivity[chosen], self.connectivity.shape[1]
        entries = kappa[chosen, None, None] * self.matrices[chosen]
        places = np.repeat(nodes, corners, axis=1).ravel(), np.tile(nodes, corners).ravel()
        return csr_array((entries.ravel(), places), shape=(self.topology.nodes,) * 2)

    def _solve(
        self, kappa: Floats, boundary: Floats, loads: Floats | None, test: Floats | None, project: bool
    ) -> tuple[Floats, Floats]:
        topology, analysis = self.topology, self.topology.analysis
        kappa = np.ascontiguousarray(self._of_elements(kappa), float)
        boundary = np.ascontiguousarray(boundary, float)
        loads = np.zeros((topology.nodes, 0)) if loads is None else np.ascontiguousarray(loads, float)
        test = None if test is None else np.ascontiguousarray(test, float)
        draws, c, e = len(kappa), boundary.shape[-1], loads.shape[-1]
        rows = 0 if not project else c if test is None else test.shape[-1]
        _require(kappa, "kappa", (draws, len(self.connectivity)))
        _require(boundary, "boundary", (draws, len(self.fixed), c)[boundary.ndim != 3 :])
        _require(loads, "loads", (topology.nodes, e))
        if test is not None:
            _require(test, "test", (len(topology.kept), rows))

        solution, matrix = np.empty((draws, len(topology.kept), c + e)), np.empty((draws, rows, c))
        solved, galerkin, varies = np.zeros(draws, bool), test is None, boundary.ndim == 3
        if analysis and self.solver.method != "petsc":
            packs = analysis.work + kappa.shape[1] + topology.nodes * (c + e) + rows * c
            packs += len(topology.tested(galerkin)) * (c + rows)
            for width, start, stop in analysis.runs(draws):
                numeric_kernel(width).solve_elements(
                    *(analysis.plan(width), topology.struct(analysis, width, galerkin)),
                    *(self.matrices, self._weights, stop - start, kappa[start:]),
                    *(c, boundary[start:] if varies else boundary, varies * len(self.fixed) * c),
                    *(e, loads, rows, test, solution[start:], matrix[start:] if project else None),
                    *(solved[start:], scratch(width * packs)),
                )
        for draw in np.flatnonzero(~solved):
            full = self._solve_by_petsc(kappa[draw], boundary[draw] if varies else boundary, loads)
            solution[draw] = full[topology.kept]
            if project:
                flux = (self._assemble(kappa[draw], self.part) @ full[:, :c])[topology.kept]
                product = (solution[draw, :, :c] if test is None else test).T @ flux
                matrix[draw] = (product + product.T) / 2 if galerkin else product
        if not solved.all():
            self._petsc.end_batch()
        return solution, matrix

    def _solve_by_petsc(self, kappa: Floats, boundary: Floats, loads: Floats) -> Floats:
        free, c = self.topology.free, boundary.shape[1]
        full = np.zeros((len(loads), c + loads.shape[1]))
        full[self.fixed, :c] = boundary
        rhs = np.hstack([-(self._assemble(kappa) @ full[:, :c]), loads])[free]
        full[free] = self._petsc.solve(kappa, rhs.T).T
        return full

    @cached_property
    def _petsc(self) -> Handover:
        unknowns = self.topology.unknowns()
        element, i, j = np.nonzero((unknowns[:, :, None] >= 0) & (unknowns[:, None, :] >= 0))
        terms = unknowns[element, i], unknowns[element, j], element, self.matrices[element, i, j]
        return Handover(len(self.topology.free), terms, True, self.topology.analysis is None, self.solver)


def _require(array: Floats, name: str, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")
