"""The fine model: from kappa to the solution and the outputs of every load."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.fine_solver import FineSolver
from stomsfem_fx.fem.functional import Functional
from stomsfem_fx.fem.loads import Load, group_by_dirichlet
from stomsfem_fx.parallel import Comm


class FineSolution(NamedTuple):
    """What the fine model gives for one kappa."""

    u: Floats
    """The nodal values, (loads, nodes)."""
    outputs: Floats
    """The outputs, (loads, outputs)."""


class FineModel:
    """The finite element solution on the whole fine mesh, which is the truth for every other model.

    Loads with the same Dirichlet nodes share a factorisation. ``solver`` and ``comm`` are as for
    `FineSolver`. A flux is a weighted sum of the residual f - A u at the Dirichlet nodes.
    """

    def __init__(
        self, fem: Discretisation, loads: Sequence[Load], solver: str = "auto", comm: Comm = MPI.COMM_SELF
    ) -> None:
        self._fem, self._loads = fem, list(loads)
        self._groups = [
            (group, FineSolver(fem, loads[group[0]].dirichlet_nodes, solver, comm))
            for group in group_by_dirichlet(loads)
        ]

    def solve(self, kappa: Floats) -> FineSolution:
        """Solve for kappa of shape (cells,)."""
        u = np.empty((len(self._loads), len(self._fem.mesh.points)))
        outputs = np.empty((len(self._loads), len(self._loads[0].outputs)))
        for group, solver in self._groups:
            loads = [self._loads[index] for index in group]
            rhs = np.array([self._vectors[load.rhs] for load in loads])
            values = np.array([load.dirichlet_values for load in loads])
            u[group] = solver.solve(kappa, rhs, values, refine=True)
            if any(output.flux_weights is not None for load in loads for output in load.outputs):
                residuals = solver.residuals(kappa, rhs, u[group])
            for position, (index, load) in enumerate(zip(group, loads, strict=True)):
                for column, output in enumerate(load.outputs):
                    outputs[index, column] = output.constant
                    if output.functional is not None:
                        outputs[index, column] += self._apply(output.functional, u[index])
                    if output.flux_weights is not None:
                        outputs[index, column] += output.flux_weights @ residuals[position]
        return FineSolution(u, outputs)

    def close(self) -> None:
        """Free the matrices and their factors. A later `solve` makes them again."""
        for _, solver in self._groups:
            solver.close()

    def _apply(self, functional: Functional, u: Floats) -> float:
        if functional.density is None and functional.cells is not None and functional.weights is not None:
            return float(np.vdot(functional.weights, u[self._fem.mesh.cells[functional.cells]]))
        return float(self._vectors[functional] @ u)

    @cached_property
    def _vectors(self) -> dict[Functional, Floats]:
        """Nodal weights of the right-hand sides and the integrals. A point needs none."""
        wanted = {load.rhs for load in self._loads} | {
            output.functional
            for load in self._loads
            for output in load.outputs
            if output.functional is not None and output.functional.density is not None
        }
        return {functional: functional.vector(self._fem) for functional in wanted}
