"""Parts of a mesh that touch without sharing nodes, as when they were meshed one by one."""

from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.geometry.mesh import Mesh

_NEIGHBOURS = 12
"""The nearest facets tried for each: enough to reach past a quadrilateral's own eight neighbours."""
_GAP = 0.02
"""Of a facet's size. Two meshes of one curved surface lie about this far apart."""


class Contact(NamedTuple):
    """Two parts of a mesh that lie face to face without sharing nodes."""

    parts: tuple[int, int]
    """Their numbers, the lower first."""
    lower: Floats
    """The least coordinates of the facets that touch."""
    upper: Floats
    """With ``lower``, the corners of a box around the facets that touch."""


def contacts(mesh: Mesh, parts: Ints) -> list[Contact]:
    """For each pair of parts whose boundary facets lie face to face. ``parts`` labels the nodes."""
    if mesh.is_cut_from_one_piece or not parts.any():
        return []
    from scipy.spatial import KDTree

    corners, owners = mesh.points[mesh.boundary_facets], parts[mesh.boundary_facets[:, 0]]
    middles, edges = corners.mean(axis=1), corners[:, 1:] - corners[:, :1]
    normals = edges[:, 0, ::-1] * [1, -1] if mesh.dim == 2 else np.cross(edges[:, 0], edges[:, 1])
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    normals *= np.sign(np.vecdot(middles - mesh.midpoints[mesh.boundary.cells], normals))[:, None]
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    distances, others = KDTree(middles).query(middles, min(_NEIGHBOURS, len(middles)))
    own, place = np.nonzero((owners[others] != owners[:, None]) & (distances <= radii[others]))
    other = others[own, place]
    gaps = abs(np.vecdot(middles[own] - middles[other], normals[other]))
    touches = (gaps < 2 * _GAP * radii[other]) & (np.vecdot(normals[own], normals[other]) < -0.9)
    own, other = own[touches], other[touches]
    pairs, found = np.sort([owners[own], owners[other]], axis=0).T, []
    for pair in np.unique(pairs, axis=0):
        points = corners[own[(pairs == pair).all(axis=1)]].reshape(-1, mesh.dim)
        found.append(Contact((int(pair[0]), int(pair[1])), points.min(axis=0), points.max(axis=0)))
    return found
