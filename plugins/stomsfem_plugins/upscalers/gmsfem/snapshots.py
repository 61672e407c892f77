"""Fine solutions for the probes, kept on the skeleton alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stomsfem_fx.fem import SnapshotSolver
from stomsfem_fx.interfaces import Floats, UpscalingContext, progress, shared_map
from stomsfem_plugins.upscalers.gmsfem.probes import Probes
from stomsfem_plugins.upscalers.gmsfem.skeleton import Skeleton

_SOLVER_SHARE = 1e-4
"""Of the tolerance. It is small because a residual understates the error at a high contrast."""


class Snapshot(NamedTuple):
    """The solutions for one draw of kappa."""

    traces: Floats
    """(probes, rows), each less a constant, which the coarse space holds anyway."""
    energies: Floats
    """(probes,)"""
    products: Floats
    """(probes, probes): L2 inner products."""


def take_snapshots(
    context: UpscalingContext, skeleton: Skeleton, probes: Probes, draws: Sequence[int], tolerance: float
) -> list[Snapshot]:
    """Collective; the draws are shared among the ranks."""
    fixed = context.dirichlet_nodes
    offsets = (probes.values.min(axis=1, keepdims=True) + probes.values.max(axis=1, keepdims=True)) / 2
    values = probes.values - offsets
    solved, mixes = probes.independent(values)
    solver = SnapshotSolver(context.fem, fixed, context.fine_solver, _SOLVER_SHARE * tolerance)

    def solve(task: int) -> Snapshot:
        kappa, rhs = context.draw_kappa(draws[task]), probes.rhs(draws[task])
        u = mixes[:, :-1] @ solver.solve(kappa, rhs[solved], values[solved]) + mixes[:, -1:]
        u[:, fixed] = values
        energies = np.vecdot(u, rhs) - np.vecdot(values, solver.residuals(kappa, rhs, u))
        traces = u[:, skeleton.nodes]
        u += offsets
        u *= np.sqrt(probes.mass)
        advance(context.comm.size)
        return Snapshot(traces, energies, u @ u.T)

    try:
        with progress("Solving for snapshots", len(draws)) as advance:
            return shared_map(context.comm, solve, [1.0] * len(draws))
    finally:
        solver.close()
