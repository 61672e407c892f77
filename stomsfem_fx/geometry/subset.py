"""The part of a mesh that some of its cells make up."""

from dataclasses import replace

import numpy as np

from stomsfem_fx.arrays import Bools, Ints
from stomsfem_fx.geometry.fans import fans, voxel_fans
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.topology import connected_parts, facets_like


def new_numbers(kept: Bools) -> Ints:
    """Each item's index among those kept, or -1."""
    return np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, -1).astype(np.int32)


def keep_cells(mesh: Mesh, kept: Bools) -> Mesh:
    """Drop the other cells, then the nodes and group members that no cell has. Order is preserved.

    Cells that the dropping leaves joined by a corner or an edge alone are parted, as in `split_pinches`.
    The bounds stay those of the whole mesh.
    """
    if kept.all():
        return _subset(mesh, kept)
    part = _subset(_to_be_cut(mesh), kept)
    if mesh.counts is not None and mesh.is_structured and not mesh.reference.simplex:
        return _with_copies(part, voxel_fans(kept.reshape(mesh.counts[::-1])))
    bared = np.zeros(len(mesh.points), dtype=bool)
    bared[mesh.cells[~kept]] = True
    suspects = np.zeros(len(part.points), dtype=bool)
    suspects[part.cells] = bared[mesh.cells[kept]]
    return _with_copies(part, fans(part.cells, mesh.reference.facets, suspects))


def split_pinches(mesh: Mesh) -> Mesh:
    """Part the cells that share only a corner or an edge, through which nothing can flow.

    Such a node gets one copy for each fan of cells around it. The copies are numbered one after another.
    """
    suspects = np.zeros(len(mesh.points), dtype=bool)
    suspects[mesh.boundary_facets] = True
    copies = fans(mesh.cells, mesh.reference.facets, suspects)
    return mesh if copies is None else _with_copies(_to_be_cut(mesh), copies)


def _to_be_cut(mesh: Mesh) -> Mesh:
    """With a record of what it is now."""
    return replace(
        mesh,
        bounding_box=mesh.bounds,
        active_nodes=np.arange(len(mesh.points)) if mesh.active_nodes is None else mesh.active_nodes,
        is_cut_from_one_piece=mesh.is_cut_from_one_piece or not connected_parts(mesh).any(),
    )


def _with_copies(mesh: Mesh, copies: Ints | None) -> Mesh:
    """``copies`` (cells, vertices) says which copy of its node each corner of a cell gets."""
    if copies is None:
        return mesh
    assert mesh.active_nodes is not None
    counts, moved = np.ones(len(mesh.points), dtype=np.int32), copies > 0
    np.maximum.at(counts, mesh.cells[moved], copies[moved].astype(np.int32) + 1)
    first = np.cumsum(counts, dtype=np.int32) - counts
    cells = first[mesh.cells]
    cells += copies
    groups = {}
    for name, group in mesh.facet_groups.items():
        if (counts[group] > 1).any():
            facets, index = facets_like(mesh, group)
            owners = facets.cells[index]
            corners = (mesh.cells[owners, None] == group[:, :, None]).argmax(axis=2)
            groups[name] = cells[owners[:, None], corners]
        else:
            groups[name] = first[group]
    points, active_nodes = mesh.points.repeat(counts, axis=0), mesh.active_nodes.repeat(counts)
    return replace(mesh, points=points, cells=cells, facet_groups=groups, active_nodes=active_nodes)


def _subset(mesh: Mesh, kept: Bools) -> Mesh:
    cells = mesh.cells[kept]
    used = np.zeros(len(mesh.points), dtype=bool)
    used[cells] = True
    node_number, cell_number = new_numbers(used), new_numbers(kept)
    part = replace(
        mesh,
        points=mesh.points[used],
        cells=node_number[cells],
        cell_groups={name: cell_number[group[kept[group]]] for name, group in mesh.cell_groups.items()},
        parent_cell=None if mesh.parent_cell is None else mesh.parent_cell[kept],
        active_nodes=None if mesh.active_nodes is None else mesh.active_nodes[used],
    )
    if not mesh.facet_groups:
        return part
    groups = [node_number[group[used[group].all(axis=1)]] for group in mesh.facet_groups.values()]
    facets, index = facets_like(part, np.concatenate(groups))
    members = np.split(index, np.cumsum([len(group) for group in groups])[:-1])
    found = [facets.nodes[np.unique(rows[rows >= 0])] for rows in members]
    return replace(part, facet_groups=dict(zip(mesh.facet_groups, found, strict=True)))
