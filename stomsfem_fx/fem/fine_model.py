"""The fine model: from kappa to the solution and the outputs of every load."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem.conditioning import warn_of_thin_layers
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

    Loads with the same matrix share a factorisation. ``solver`` and ``comm`` are as for
    `FineSolver`. A flux is a weighted sum of the residual f - A u at the Dirichlet nodes.
    """

    def __init__(
        self, fem: Discretisation, loads: Sequence[Load], solver: str = "auto", comm: Comm = MPI.COMM_SELF
    ) -> None:
        self._fem, self._loads = fem, list(loads)
        self._unchecked = self._loads[::-1]
        self._vectors: dict[tuple[Functional, int], Floats] = {}
        self._groups = [
            (group, FineSolver(loads[group[0]].on(fem), loads[group[0]].dirichlet_nodes, solver, comm))
            for group in group_by_dirichlet(loads)
        ]

    def solve(self, kappa: Floats, variables: Floats | None = None) -> FineSolution:
        """Solve for kappa of shape (cells,). The case's ``variables`` are by default at their means."""
        variables = np.zeros(0) if variables is None else np.asarray(variables, float)
        u = np.empty((len(self._loads), len(self._fem.mesh.points)))
        outputs = np.empty((len(self._loads), len(self._loads[0].outputs)))
        for group, solver in self._groups:
            loads = [self._loads[index] for index in group]
            data = [self._data(load, load.factors(variables)) for load in loads]
            rhs, values, outputs[group] = map(np.array, zip(*data, strict=True))
            found, residuals = solver.solve_with_outflows(kappa, rhs, values)
            for position, (index, load, own) in enumerate(zip(group, loads, found, strict=True)):
                if load.mean is not None:
                    own -= self._apply(load, load.mean, own)
                u[index] = own[: u.shape[1]]
                for column, output in enumerate(load.outputs):
                    if output.functional is not None:
                        outputs[index, column] += self._apply(load, output.functional, own)
                    if output.flux_weights is not None:
                        outputs[index, column] += output.flux_weights @ residuals[position]
                    if output.extreme is not None:
                        outputs[index, column] = output.extreme.of(own[output.extreme.nodes])
        self.warn_once(kappa)
        return FineSolution(u, outputs)

    def warn_once(self, kappa: Floats) -> None:
        """Warn of results that this mesh cannot give. The first draw's kappa stands for all."""
        while self._unchecked:
            warn_of_thin_layers(self._fem, self._unchecked.pop(), np.asarray(kappa))

    def close(self) -> None:
        """Free the matrices and their factors. A later `solve` makes them again."""
        for _, solver in self._groups:
            solver.close()

    def _data(self, load: Load, factors: Floats) -> list[Floats]:
        """The right-hand side, the Dirichlet values and the outputs' constants of one draw."""
        parts = [
            (self._vector(load, own.rhs), own.dirichlet_values, [output.constant for output in own.outputs])
            for own in load.components
        ]
        return [factors @ np.array(part) for part in zip(*parts, strict=True)]

    def _apply(self, load: Load, functional: Functional, u: Floats) -> float:
        cells, weights = functional.cells, functional.weights
        if (
            functional.density is None
            and not functional.terminals
            and cells is not None
            and weights is not None
        ):
            return float(np.vdot(weights, u[self._fem.mesh.cells[cells]]))  # a point needs no whole vector
        return float(self._vector(load, functional) @ u)

    def _vector(self, load: Load, functional: Functional) -> Floats:
        fem = load.on(self._fem)
        if (key := (functional, len(fem.points))) not in self._vectors:
            self._vectors[key] = functional.vector(fem)
        return self._vectors[key]
