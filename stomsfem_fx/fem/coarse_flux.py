"""A flux from the residuals at the vertices of a coarse mesh."""

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.facets import facet_integrals
from stomsfem_fx.fem.flux_shares import flux_shares
from stomsfem_fx.geometry import Blocks, CoarseMesh
from stomsfem_fx.geometry.facets import set_keys
from stomsfem_fx.geometry.reference import REFERENCE

_COVERED = 0.9
"""Of a block's side. Held facets cover all of it, or only the corners between its held edges."""


def coarse_flux_weights(blocks: Blocks, dirichlet_nodes: Ints, weights: Floats) -> Floats:
    """For a flux's ``weights`` at the Dirichlet nodes, those at the coarse vertices among these nodes.

    It serves methods with one test function for each vertex of `Blocks.coarse`, whose Dirichlet places are
    whole sides or corners of blocks. The fine weights tell how much of each block's side is in the place, and
    vertices on the edge of the place are then shared as fine nodes are.
    """
    mesh, coarse = blocks.mesh, blocks.coarse
    assert coarse is not None
    held, on_nodes = np.zeros(len(mesh.points), dtype=bool), np.zeros(len(mesh.points))
    held[dirichlet_nodes], on_nodes[dirichlet_nodes] = True, weights
    on_vertices, fixed = on_nodes[coarse.fine_nodes], held[coarse.fine_nodes]
    if fixed.sum() == len(weights) or np.isin(weights, (0, 1)).all():
        return on_vertices[fixed]
    facets = mesh.facets(held)
    outer = (facets.other_cells < 0) | (blocks.labels[facets.cells] != blocks.labels[facets.other_cells])
    if outer.any():
        nodes, cells, _ = facets.select(outer)
        sides = _sides_at(coarse, blocks.labels[cells], mesh.points[nodes].mean(axis=1))
        _, first, side_of = np.unique(set_keys(sides), return_index=True, return_inverse=True)
        sides, integrals = sides[first], facet_integrals(mesh.points, nodes)
        measure = np.bincount(side_of, integrals.sum(axis=1))
        inside = np.bincount(side_of, (integrals * on_nodes[nodes]).sum(axis=1)) / measure
        whole = measure > _COVERED * facet_integrals(coarse.points, sides).sum(axis=1)
        vertices, shares = flux_shares(coarse.points, sides[whole], inside[whole])
        on_vertices[vertices] = shares
    return on_vertices[fixed]


def _sides_at(coarse: CoarseMesh, owners: Ints, points: Floats) -> Ints:
    """The coarse vertices of the side on which each point lies, given its block."""
    local = REFERENCE[coarse.cell_type].facets
    side = np.empty(len(points), dtype=int)
    order = np.argsort(owners)
    for rows in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
        side[rows] = coarse.shape_values(owners[rows[0]], points[rows])[:, local].sum(axis=2).argmax(axis=1)
    return coarse.cells[owners[:, None], local[side]]
