"""The gmsfem upscaler: train a space or take up a stored one, then fit it to the loads."""

import numpy as np
from pydantic import Field

from stomsfem_fx.geometry import Mesh
from stomsfem_fx.interfaces import CoarseSpace, Floats, Upscaler, UpscalingContext, log, together
from stomsfem_plugins.upscalers.gmsfem.adjoints import adjoint_loads
from stomsfem_plugins.upscalers.gmsfem.budget import TrainingBudget
from stomsfem_plugins.upscalers.gmsfem.probes import Probes
from stomsfem_plugins.upscalers.gmsfem.record import Record
from stomsfem_plugins.upscalers.gmsfem.skeleton import Skeleton
from stomsfem_plugins.upscalers.gmsfem.sources import Sources
from stomsfem_plugins.upscalers.gmsfem.space import TraceSpace
from stomsfem_plugins.upscalers.gmsfem.traces import Traces
from stomsfem_plugins.upscalers.gmsfem.training import Training

_FORMAT = 1
"""Of the stored arrays. A space in another format is trained again."""
_SOURCE_SHARE = 0.25
"""Of the tolerance: what the traces' three quarters leave for the particular solutions."""
_TRUSTED_SHARE = 0.95
"""A new load whose forecast error is nearer to the tolerance than this is tested by fine solves."""
_LOADS_REMEMBERED = 4
"""Earlier loads that are tested again with new ones. Each adds a solve to every draw."""


class GMsFEM(Upscaler):
    """Trains traces on the edges and faces of any blocks, as many as the tolerance needs.

    On each vertex, edge or face between blocks, a coarse function has the values

        u = R (u on its rim) + sum over k of c_k trace_k,

    and for each draw it is extended kappa-harmonically into the blocks. The c_k are the coarse unknowns, and
    the coarse problem is Galerkin's. R is a regression on fine solutions for a few draws, and the traces are
    the principal components of what R leaves, in the energy of their extensions.

    All traces that score above one threshold are kept. It is the highest at which the true error on held-out
    draws is within three quarters of ``tolerance``.

    Enriching a multiscale space by eigenvectors is the idea of Efendiev, Galvis and Hou (J. Comput. Phys.
    251, 2013). Here they are fixed offline, so that a block's matrix is smooth in its variables.
    """

    name = "gmsfem"

    tolerance: float = Field(1e-3, ge=1e-8, lt=1, description="relative L2 error of u")
    probes: bool = Field(
        True,
        description="also train on generic loads, so that the stored model serves new ones; "
        "false gives fewer unknowns",
    )

    def treats(self) -> frozenset[str]:
        return frozenset({"reaction", "robin", "wells", "periodic", "inner flux"})

    def expected_columns(self, dim: int) -> float:
        per_edge = max(0.0, -np.log10(self.tolerance) - 2)
        return 4 + 4 * per_edge if dim == 2 else 8 + 12 * per_edge + 6 * (0.5 + per_edge) ** 2

    def expected_training(self, mesh: Mesh) -> int:
        budget = TrainingBudget.of(mesh)
        return budget.held_out + budget.first

    def upscale(self, context: UpscalingContext) -> CoarseSpace:
        with together(context.comm):
            skeleton = Skeleton(context.fem, context.blocks, context.dirichlet_nodes)
            rhs = np.array([load.rhs.vector(context.fem) for load in context.loads])
            # The space holds constants, so only what u adds to its datum is trained on and measured.
            unity = skeleton.constraints.unity
            values = np.array([load.dirichlet_values - load.datum * unity for load in context.loads])
            sources = Sources(context.fem, skeleton, rhs)
            adjoints = adjoint_loads(context, skeleton.constraints)
            rhs, values = np.vstack([rhs, adjoints[0]]), np.vstack([values, adjoints[1]])
            own = len(rhs)

        def training(rhs: Floats, values: Floats, generic: bool) -> Training:
            degree = np.array([TrainingBudget.of(context.fem.mesh).degree])
            probes = Probes(context, rhs, values, context.loads[0].dirichlet_places, degree)
            return Training(context, skeleton, sources, probes, self.tolerance, generic, own)

        stored = context.stored
        if stored is None or not np.array_equal(stored.get("format", []), [_FORMAT]):
            traces, record = training(rhs, values, self.probes).train()
        else:
            traces, record = Traces.restore(stored), Record.restore(stored)
            if record.forecast(context, rhs, values)[0].max() > _TRUSTED_SHARE * self.tolerance:
                log.info("The loads are unlike those that gmsfem was trained on, so it is tested on them.")
                earlier = record.values[:_LOADS_REMEMBERED]
                given = (
                    np.vstack([rhs, record.rhs[:_LOADS_REMEMBERED]]),
                    np.vstack([values, earlier - earlier[:, unity > 0].min(axis=1, keepdims=True) * unity]),
                )
                traces, record = training(*given, generic=False).enrich(traces)
        norms = record.forecast(context, rhs, values)[1][: len(context.loads)]
        if any(output.extreme for output in context.loads[0].outputs):
            norms = norms / np.sqrt(len(context.blocks))  # one block's error may be the whole of an extreme's
        remainders = sources.needed(record.gains, _SOURCE_SHARE * self.tolerance * norms)
        arrays = {"format": np.array([_FORMAT])} | traces.arrays() | record.arrays()
        return TraceSpace(context, skeleton, traces, sources, remainders, arrays)
