"""The fine model for many draws at once, one in each SIMD lane."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem.conditioning import MOST_RATIO, Conditioning
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.fine_model import FineModel, FineSolution
from stomsfem_fx.fem.loads import Load, group_by_dirichlet
from stomsfem_fx.fem.projected_system import ProjectedSystem


class LaneModel:
    """The same results as `FineModel`, for a batch of draws that share one symbolic factorisation."""

    def __init__(self, fem: Discretisation, loads: Sequence[Load]) -> None:
        self._fem, self._loads = fem, loads
        self._singly = FineModel(fem, loads, "lanes")
        self.systems = [
            (group, ProjectedSystem(fem, [loads[index] for index in group]))
            for group in group_by_dirichlet(loads)
        ]
        """For each set of Dirichlet nodes, the numbers of its loads and their system."""
        firsts = [loads[group[0]] for group, _ in self.systems]
        self._conditionings = [Conditioning(load.on(fem), load.dirichlet_nodes) for load in firsts]

    def solve(self, kappa: Floats, fields: bool, variables: Floats) -> FineSolution:
        """Solve for kappa (draws, cells) and the loads' (draws, variables). u is empty without ``fields``."""
        shape = len(kappa), len(self._loads)
        u = np.empty((*shape, len(self._fem.mesh.points) if fields else 0))
        outputs = np.empty((*shape, len(self._loads[0].outputs)))
        is_mild = np.max([own.of(kappa) for own in self._conditionings], axis=0) <= MOST_RATIO
        mild = np.flatnonzero(is_mild)
        for group, system in self.systems if len(mild) else ():
            own = kappa if is_mild.all() else kappa[mild]
            coordinates, outputs[np.ix_(mild, group)] = system.solve(own, variables[mild])
            for number, load in enumerate(group) if fields else ():
                u[mild, load] = coordinates[number] @ system.fields[number].T
        for draw in np.flatnonzero(~is_mild):
            nodal, outputs[draw] = self._singly.solve(kappa[draw], variables[draw])
            u[draw] = nodal[:, : u.shape[2]]
        self._singly.warn_once(kappa[0])
        return FineSolution(u, outputs)

    def close(self) -> None:
        """Free the factors of the draws that were solved singly."""
        self._singly.close()
