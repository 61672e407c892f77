"""Cells that touch without sharing nodes, as when the parts of a mesh were meshed one by one."""

from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.geometry.cell_search import CellSearch
from stomsfem_fx.geometry.facets import find_sets
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.topology import components
from stomsfem_fx.geometry.validity import facet_normals

_STEP = 1e-3
"""Of a cell's size: past the rounding of a file's coordinates, and short of any slot that is meant."""
_GAP = 0.04
"""Of a cell's size. Two meshes of one curved surface lie about this far apart."""
MOST_CONTACTS = 100
"""In a mesh whose cells share no nodes at all, every cell has several."""


class Contact(NamedTuple):
    """Two parts of a mesh that touch or overlap without sharing nodes there."""

    parts: tuple[int, int]
    """Their numbers, the lower first. They are the same if the parts are joined elsewhere."""
    lower: Floats
    """The least coordinates of the facets that touch."""
    upper: Floats
    """With ``lower``, the corners of a box around the facets that touch."""
    facets: Ints
    """(facets, vertices): the nodes of those that touch, on both sides."""
    beyond: Ints
    """For each of them, the cell that its middle touches."""
    overlaps: bool
    """Whether the parts also fill some of the same space."""


def contacts(mesh: Mesh, parts: Ints) -> list[Contact]:
    """Where a step out through the boundary ends in a cell, but for cracks. ``parts`` labels the nodes."""
    if not mesh.may_be_unfused:
        return []
    facets, part_of = mesh.boundary, parts[mesh.cells[:, 0]]
    corners = mesh.points[facets.nodes]
    middles, normals = corners.mean(axis=1), facet_normals(corners)
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    heights = np.vecdot(middles - mesh.midpoints[facets.cells], normals)
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    outwards = normals * (np.sign(heights) * np.minimum(2 * np.abs(heights), radii))[:, None]
    # Only separate parts can overlap deeply. Otherwise the step ends in a cell on the boundary.
    searched = np.arange(len(mesh.cells)) if parts.any() else np.unique(facets.cells)
    search = CellSearch(Mesh(mesh.points, mesh.cells[searched], mesh.cell_type), slack=1e-9)
    numbers = np.append(searched, -1)
    beyond = numbers[search.find(middles + _STEP * outwards)[0]]
    if (
        parts.any() and not mesh.is_cut_from_one_piece
    ):  # a thin layer of inactive cells is a gap that is meant
        far = numbers[search.find(middles + _GAP * outwards)[0]]
        beyond = np.where((beyond < 0) & (part_of[far] != part_of[facets.cells]), far, beyond)
    touching = np.flatnonzero(beyond >= 0)
    if len(touching) > 1:
        touching = touching[~_is_crack(mesh, touching, beyond[touching], _STEP * radii[touching])]
    pairs, found = np.sort([part_of[facets.cells[touching]], part_of[beyond[touching]]], axis=0).T, []
    for pair in np.unique(pairs, axis=0)[:MOST_CONTACTS]:
        own = touching[(pairs == pair).all(axis=1)]
        box = corners[own].min(axis=(0, 1)), corners[own].max(axis=(0, 1))
        overlaps = bool((search.count(middles[own] - _STEP * outwards[own]) > 1).any())
        found.append(Contact((int(pair[0]), int(pair[1])), *box, facets.nodes[own], beyond[own], overlaps))
    return found


def _is_crack(mesh: Mesh, touching: Ints, beyond: Ints, tolerances: Floats) -> Bools:
    """A crack has the same facets on both sides, and a way round it.

    Between two cell groups it must also be in a facet group, as parts that were not joined look the same.
    """
    from scipy.spatial import KDTree

    nodes, cells = mesh.boundary_facets[touching], mesh.boundary.cells[touching]
    middles = mesh.points[nodes].mean(axis=1)
    is_doubled = KDTree(middles).query(middles, 2)[0][:, 1] <= tolerances
    inner = (every := mesh.facets()).select(every.other_cells >= 0)
    body = components(len(mesh.cells), inner.cells, inner.other_cells)
    is_meant = np.ones(len(cells), dtype=bool)
    for group in mesh.cell_groups.values():
        is_meant &= np.isin(cells, group) == np.isin(beyond, group)
    if len(named := np.concatenate([nodes[:0], *mesh.facet_groups.values()])):
        is_meant |= find_sets(nodes, named) >= 0
    return is_doubled & (body[cells] == body[beyond]) & is_meant
