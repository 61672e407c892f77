"""Coarse functions for wells, whose funnels are far narrower than a block."""

from math import ceil

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from stomsfem_fx.fem import CellProblem
from stomsfem_fx.interfaces import Floats, Ints, UpscalingContext

_FEWEST_RINGS, _FEWEST_CELLS = 2, 20
"""A funnel reaches so many blocks, and cells, from its well. Beyond that, hats can follow the logarithm."""


def with_wells(context: UpscalingContext, functions: csr_array) -> csr_array:
    """The functions on all nodes, terminals included, with more for any wells.

    Each well gets its funnel for a uniform kappa. The wells and the nodes near them are unknowns too.
    """
    fem, count = context.fem, functions.shape[0]
    size, wells = len(fem.points), count + np.arange(len(fem.couplings.wells) if fem.couplings else 0)
    functions = csr_array(vstack([functions, csr_array((size - count, functions.shape[1]))]))
    if not len(wells):
        return functions
    is_own = np.zeros(size, bool)
    is_own[fem.mesh.cells[context.focus]] = is_own[wells] = True
    funnels = [
        csr_array((values, (nodes, 0 * nodes)), (size, 1)) for nodes, values in _funnels(context, wells)
    ]
    far = diags_array(1.0 * ~is_own) @ hstack([functions, *funnels])
    return csr_array(hstack([far, eye_array(size, format="csc")[:, is_own]]))


def _funnels(context: UpscalingContext, wells: Ints) -> list[tuple[Ints, Floats]]:
    fem, blocks, size, found = context.fem, context.blocks, len(context.fem.points), []
    assert fem.couplings is not None
    holders = fem.couplings.incidence(blocks.labels, (len(blocks), size)).tocsc()
    sharing = np.bincount(blocks.incidence.indices, minlength=size)
    width = (len(blocks.labels) / len(blocks)) ** (1 / fem.mesh.dim)
    rings = max(_FEWEST_RINGS, ceil(_FEWEST_CELLS / width) if fem.mesh.dim == 2 else 0)
    for well in wells:
        near = np.unique(np.concatenate([blocks.layers(own, rings) for own in holders[:, [well]].indices]))
        nodes = fem.local_numbering(cells := blocks.cells_of(near))[0]
        is_rim = np.bincount(blocks.incidence[near].indices, minlength=size)[nodes] < sharing[nodes]
        fixed = nodes[is_rim | (nodes >= len(fem.mesh.points)) | np.isin(nodes, context.dirichlet_nodes)]
        problem = CellProblem(fem, cells, fixed)
        found.append(
            (nodes, problem.solve(np.ones((1, len(cells))), 1.0 * (fixed == well)[:, None])[0, :, 0])
        )
    return found
