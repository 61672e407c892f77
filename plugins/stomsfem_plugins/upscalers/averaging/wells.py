"""Coarse functions for wells, whose funnels are far narrower than a block."""

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack, vstack

from stomsfem_fx.fem import CellProblem
from stomsfem_fx.interfaces import UpscalingContext

_RINGS = 2
"""Of blocks around a well. Beyond them the ordinary functions follow its logarithm to about a percent."""


def with_wells(context: UpscalingContext, functions: csr_array) -> csr_array:
    """The functions on all nodes, and two more for each well: its u, and its funnel for a uniform kappa."""
    fem, blocks, count = context.fem, context.blocks, functions.shape[0]
    if fem.couplings is None:
        return functions
    size, wells = len(fem.points), count + np.arange(len(fem.couplings.wells))
    parts = [
        vstack([functions, csr_array((size - count, functions.shape[1]))]),
        eye_array(size, format="csc")[:, wells],
    ]
    holders = fem.couplings.incidence(blocks.labels, (len(blocks), size)).tocsc()
    sharing = np.bincount(blocks.incidence.indices, minlength=size)
    for well in wells:
        near = np.unique(np.concatenate([blocks.layers(own, _RINGS) for own in holders[:, [well]].indices]))
        nodes = fem.local_numbering(cells := blocks.cells_of(near))[0]
        is_rim = np.bincount(blocks.incidence[near].indices, minlength=size)[nodes] < sharing[nodes]
        fixed = nodes[is_rim | (nodes >= count) | np.isin(nodes, context.dirichlet_nodes)]
        funnel = CellProblem(fem, cells, fixed).solve(
            np.ones((1, len(cells))), 1.0 * (fixed == well)[:, None]
        )[0, :, 0]
        parts.append(csr_array((funnel * (nodes < count), (nodes, 0 * nodes)), (size, 1)))
    return csr_array(hstack(parts))
