"""What is connected to what in a mesh."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from stomsfem_fx.arrays import Ints
from stomsfem_fx.geometry.facets import Facets, find_sets
from stomsfem_fx.geometry.mesh import Mesh


def facets_like(mesh: Mesh, rows: Ints) -> tuple[Facets, Ints]:
    """Facets of the mesh, and the index among them of each of ``rows``; -1 for a row that is no facet."""
    chosen = np.zeros(len(mesh.points), dtype=bool)
    chosen[rows] = True
    facets = mesh.facets(chosen)
    return facets, find_sets(rows, facets.nodes)


def components(size: int, first: Ints, second: Ints) -> Ints:
    """Label the vertices of a graph with these edges by connected part, in order of first vertex."""
    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def node_components(size: int, cells: Ints) -> Ints:
    """`components` of the nodes that ``cells`` join."""
    return components(size, np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel())


def connected_parts(mesh: Mesh) -> Ints:
    """For each node, the number of the connected part of the mesh that holds it, from 0."""
    if mesh.is_structured:
        return np.zeros(len(mesh.points), dtype=np.int32)
    return node_components(len(mesh.points), mesh.cells)
