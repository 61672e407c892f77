"""From a case's ``coarse`` table to blocks, with their coarse mesh where they have one."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case import CoarseSpec
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import partition
from stomsfem_fx.geometry.blocks import Blocks
from stomsfem_fx.geometry.box import CUBE, box_mesh, flat_indices
from stomsfem_fx.geometry.coarse import coarse_mesh
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.reference import REFERENCE
from stomsfem_fx.limits import MAX_CELLS

_USE_FROM_MESH = "set coarse.from_mesh = true with mesh.refine, or use the gmsfem upscaler"
# A cut-off piece below this share of a mean block joins a neighbour.
_SLIVER = 0.2


def build_blocks(mesh: Mesh, spec: CoarseSpec | None = None) -> Blocks:
    """The blocks that ``spec`` asks for; without one, Cartesian on a box and a graph partition elsewhere."""
    if spec is not None and spec.from_mesh:
        return _described(_parent_cells(mesh))
    if spec is not None and spec.blocks is not None:
        return _described(_cartesian(mesh, tuple(spec.blocks)))
    if spec is not None and spec.parts is not None:
        return _described(_graph_parts(mesh, spec.parts))
    return automatic_blocks(mesh)


def automatic_blocks(mesh: Mesh, split: int = 1) -> Blocks:
    """About ``split`` times as many blocks as suit the mesh alone."""
    if mesh.counts is not None:
        return _described(_cartesian(mesh, partition.automatic_counts(mesh, split)), automatic=True)
    return _described(_graph_parts(mesh, split * partition.automatic_parts(mesh)), automatic=True)


def _described(blocks: Blocks, automatic: bool = False) -> Blocks:
    sizes = np.bincount(blocks.labels)
    cells = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
    origin = blocks.description + (", chosen automatically" if automatic else "")
    return replace(
        blocks, description=f"{len(sizes):,} block{'s' * (len(sizes) > 1)} of {cells} cells ({origin})"
    )


def _graph_parts(mesh: Mesh, parts: int) -> Blocks:
    if not 1 <= parts <= len(mesh.cells):
        raise InputError(
            f"must be from 1 to the mesh's {len(mesh.cells):,} cells, not {parts}", "coarse.parts"
        )
    pairs = partition.cell_pairs(mesh)
    labels = partition.mend(partition.graph_labels(len(mesh.cells), pairs, parts), pairs, np.inf)
    advice = "set coarse.blocks, or use the gmsfem upscaler" if mesh.is_structured else _USE_FROM_MESH
    return Blocks(
        mesh, labels, "graph partition", why_not_coarse=f"graph parts have no regular shape; {advice}"
    )


def _cartesian(mesh: Mesh, counts: tuple[int, ...]) -> Blocks:
    if len(counts) != mesh.dim or min(counts) < 1:
        raise InputError(f"needs {mesh.dim} positive counts for this {mesh.dim}D mesh", "coarse.blocks")
    if mesh.counts is not None:
        counts = tuple(map(min, counts, mesh.counts))
    if prod(counts) > MAX_CELLS:
        raise InputError(f"asks for more than {MAX_CELLS:,} blocks, the limit", "coarse.blocks")
    description = " x ".join(map(str, counts))
    if mesh.is_structured:
        coarse = coarse_mesh(CUBE[mesh.dim], _box_corner_nodes(mesh, counts), mesh.points)
        return Blocks(mesh, partition.box_labels(mesh, counts), description, counts, coarse, boxes=counts)

    indices = partition.cartesian_indices(mesh, counts)
    boxes = np.ravel_multi_index(tuple(indices.T[::-1]), counts[::-1])
    blocks = replace(_mended(mesh, boxes, description, prod(counts)), boxes=counts)
    if np.array_equal(blocks.labels, boxes) and len(blocks) == prod(counts):
        blocks = replace(blocks, counts=counts)
    lower, upper = _slab_ends(blocks, indices, counts)
    corners = lower[:, None] + REFERENCE[CUBE[mesh.dim]].vertices * (upper - lower)[:, None]
    return _with_coarse_mesh(blocks, CUBE[mesh.dim], corners, (upper - lower).prod(axis=1))


def _box_corner_nodes(mesh: Mesh, counts: Sequence[int]) -> Ints:
    assert mesh.counts is not None
    cuts = [
        np.searchsorted(partition.axis_labels(cells, blocks), np.arange(blocks + 1))
        for cells, blocks in zip(mesh.counts, counts, strict=True)
    ]
    return flat_indices(cuts, [cells + 1 for cells in mesh.counts])[box_mesh(counts).cells]


def _slab_ends(blocks: Blocks, indices: Ints, counts: Sequence[int]) -> tuple[Floats, Floats]:
    """Each block's box, from the extents of its whole row, column and layer, so that boxes conform."""
    mesh = blocks.mesh
    lower, upper = np.empty((2, len(blocks), mesh.dim))
    for axis, count in enumerate(counts):
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        for vertex in mesh.cells.T:
            np.minimum.at(low, indices[:, axis], mesh.points[vertex, axis])
            np.maximum.at(high, indices[:, axis], mesh.points[vertex, axis])
        lower[blocks.labels, axis], upper[blocks.labels, axis] = low[indices[:, axis]], high[indices[:, axis]]
    return lower, upper


def _parent_cells(mesh: Mesh) -> Blocks:
    parent = mesh.parent or mesh
    parents = np.arange(len(mesh.cells), dtype=np.int32) if mesh.parent_cell is None else mesh.parent_cell
    description = "the cells before refinement"
    if len(mesh.cells) != len(parent.cells) * np.bincount(parents).max():
        blocks = _mended(mesh, parents, description, len(parent.cells))
    elif mesh.is_structured and parent.counts is not None and not mesh.reference.simplex:
        return replace(_cartesian(mesh, parent.counts), description=description)
    else:
        blocks = Blocks(mesh, parents, description)
    cells = np.empty(len(blocks), dtype=np.int32)
    cells[blocks.labels] = parents
    return _with_coarse_mesh(
        blocks, parent.cell_type, parent.points[parent.cells[cells]], parent.volumes[cells]
    )


def _mended(mesh: Mesh, labels: Ints, description: str, asked: int) -> Blocks:
    filled = len(np.unique(labels))
    mended = partition.mend(labels, partition.cell_pairs(mesh), _SLIVER * len(labels) / filled)
    if filled < asked:
        description += f", less {asked - filled:,} empty"
    if pieces := int(mended.max()) + 1 - filled:
        description += f", plus {pieces:,} split off"
    return Blocks(mesh, mended, description)


def _with_coarse_mesh(blocks: Blocks, cell_type: str, corners: Floats, volumes: Floats) -> Blocks:
    """Add the coarse mesh if each block fills the cell with these corners (blocks, corners, dim)."""
    mesh = blocks.mesh
    incidence = blocks.incidence
    owners = np.repeat(np.arange(len(blocks)), np.diff(incidence.indptr))
    points = mesh.points[incidence.indices]
    tolerance = 1e-6 * np.ptp(corners, axis=1)[owners]
    nodes = np.empty(corners.shape[:2], dtype=np.int32)
    faulty = np.abs(blocks.sums(mesh.volumes) - volumes) > 1e-6 * volumes
    for corner in range(corners.shape[1]):
        found = (np.abs(points - corners[owners, corner]) <= tolerance).all(axis=1)
        nodes[owners[found], corner] = incidence.indices[found]
        faulty |= np.bincount(owners[found], minlength=len(blocks)) != 1
    if not faulty.any():
        return replace(blocks, coarse=coarse_mesh(cell_type, nodes, mesh.points))
    where = position(mesh.midpoints[blocks.cells(int(faulty.argmax()))].mean(axis=0))
    whole = mesh.counts is None and (mesh.parent_cell is None or np.ptp(np.bincount(mesh.parent_cell)) == 0)
    advice = _USE_FROM_MESH if whole else "let mesh.active drop whole blocks only, or use the gmsfem upscaler"
    reason = (
        f"{faulty.sum():,} of {len(blocks):,} blocks do not fill a {cell_type}, such as that near {where}"
    )
    return replace(blocks, why_not_coarse=f"{reason}; {advice}")
