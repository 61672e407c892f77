"""Which coarse vertices carry the Dirichlet data, and whether they can."""

import numpy as np

from stomsfem_fx.interfaces import Bools, Floats, InputError, Ints, UpscalingContext, log

_ON_A_SIDE = 1e-5  # a shape value below this is zero; mesh files round their coordinates
_NOTABLE_MISFIT = 0.1
"""Of the data's range. It is well above msfem's usual error of a few per cent."""


def fixed_vertices(context: UpscalingContext, held: Bools) -> Ints:
    """The coarse vertices among the ``held`` fine nodes, which must make up whole sides or corners."""
    blocks, points = context.blocks, context.fem.mesh.points
    coarse = blocks.coarse
    assert coarse is not None
    data = np.column_stack([load.dirichlet_values[: held.sum()] for load in context.loads])
    interpolant = np.zeros_like(data)
    for index in np.flatnonzero(blocks.incidence @ held).tolist():
        nodes = blocks.nodes(index)
        values = coarse.shape_values(index, points[nodes])
        # The corners whose shape functions reach a node span the vertex, edge, face or cell that it lies in.
        spans = (values > _ON_A_SIDE) @ (1 << np.arange(values.shape[1]))
        here = held[nodes]
        for span in np.unique(spans[here]):
            if not here[(spans & ~span) == 0].all():
                raise _between_vertices(context, nodes[here & (spans == span)][0])
        corners = coarse.fine_nodes[coarse.cells[index]]
        rows = np.searchsorted(context.dirichlet_nodes, nodes[here])
        at_corners = data[np.searchsorted(context.dirichlet_nodes, corners[held[corners]])]
        interpolant[rows] = values[here][:, held[corners]] @ at_corners
    if len(data):
        _warn_of_misfit(context, data, interpolant)
    return np.flatnonzero(held[coarse.fine_nodes])


def _between_vertices(context: UpscalingContext, node: int) -> InputError:
    load = context.loads[0]
    entry = load.dirichlet_places[np.searchsorted(load.dirichlet_nodes, node)]
    point = ", ".join(f"{x:g}" for x in context.fem.mesh.points[node])
    return InputError(
        f"msfem holds Dirichlet data only on whole sides and corners of blocks, and this place lies or ends "
        f"between them, as at ({point}); choose blocks that follow it, or use the gmsfem upscaler",
        f"loads.{load.name}.dirichlet[{entry}].on",
    )


def _warn_of_misfit(context: UpscalingContext, data: Floats, interpolant: Floats) -> None:
    misfits = np.sqrt(np.mean((data - interpolant) ** 2, axis=0))
    for load, misfit, spread in zip(context.loads, misfits, np.ptp(data, axis=0), strict=True):
        if spread > 1e-9 * np.abs(load.dirichlet_values).max() and misfit > _NOTABLE_MISFIT * spread:
            log.warning(
                "msfem reads Dirichlet data at the blocks' corners only, and misses those of load %r by "
                "%.0f%% of their range; use smaller blocks or the gmsfem upscaler",
                load.name,
                100 * misfit / spread,
            )
