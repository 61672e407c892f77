"""Fine solutions for the probes, kept on the skeleton alone."""

from typing import NamedTuple

import numpy as np

from stomsfem_fx.fem import SnapshotSolver
from stomsfem_fx.interfaces import Floats, UpscalingContext, shared_map
from stomsfem_plugins.upscalers.gmsfem.probes import Probes
from stomsfem_plugins.upscalers.gmsfem.skeleton import Skeleton

_SOLVER_SHARE = 1e-4
"""The solver's share of the tolerance. It is small: at a high contrast a residual understates the error."""


class Snapshot(NamedTuple):
    """The solutions for one draw of kappa."""

    traces: Floats
    """(probes, rows), each less a constant, which the coarse space holds anyway."""
    energies: Floats
    """(probes,): the energies u' A u."""
    products: Floats
    """(probes, probes): L2 inner products."""


class Snapshots:
    """The fine solutions for training draws 0, 1, 2, ... The solver's set-up is kept between calls."""

    def __init__(
        self, context: UpscalingContext, skeleton: Skeleton, probes: Probes, tolerance: float
    ) -> None:
        self._context, self._skeleton, self._probes = context, skeleton, probes
        self._constraints, fixed = skeleton.constraints, context.dirichlet_nodes
        self._offsets = self._constraints.midrange(probes.values)
        self._values = probes.values - self._offsets * self._constraints.unity
        self._solved, self._mixes = probes.independent(self._values)
        self._solver = SnapshotSolver(context.fem, fixed, context.fine_solver, _SOLVER_SHARE * tolerance)
        self.taken: list[Snapshot] = []
        """One snapshot for each draw solved so far."""

    def extend(self, count: int) -> None:
        """Solve until there are ``count`` snapshots. Collective: the draws are shared among the ranks."""
        comm, draws = self._context.comm, range(len(self.taken), count)
        self.taken += shared_map(
            comm, lambda task: self._solve(draws[task]), [1.0] * len(draws), "Solving for snapshots"
        )

    def close(self) -> None:
        """Free the factors. A later `extend` sets the solver up again."""
        self._solver.close()

    def _solve(self, draw: int) -> Snapshot:
        kappa, rhs, values = self._context.draw_kappa(draw), self._probes.rhs(draw), self._values
        u = self._mixes[:, :-1] @ self._solver.solve(kappa, rhs[self._solved], values[self._solved])
        u += self._mixes[:, -1:]
        self._constraints.impose(values, u)
        energies = np.vecdot(u, rhs) - np.vecdot(values, self._solver.residuals(kappa, rhs, u))
        traces = u[:, self._skeleton.nodes]
        mass = self._probes.mass
        u += self._offsets if self._context.loads[0].mean is None else -(u @ mass)[:, None] / mass.sum()
        u *= np.sqrt(mass)
        return Snapshot(traces, energies, u @ u.T)
