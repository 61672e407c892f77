"""Labelling cells by block: Cartesian counts, graph partitions, and the mending of either."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.sparse import coo_array

from stomsfem_fx.arrays import Ints
from stomsfem_fx.geometry.box import flat_indices
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.topology import components

# Cells in a block at which the offline and the online work of an enriched coarse space balance.
_BLOCK_CELLS = {"quadrilateral": 400, "triangle": 500, "hexahedron": 512, "tetrahedron": 2000}
_FEWEST_BLOCKS = {2: 16, 3: 8}
"""Four along each side in 2D and two in 3D, so that the coarse space has an inner node."""
_SMALLEST_BLOCK = {2: 16, 3: 64}
"""Four cells along each side. A smaller block has hardly any inner nodes to eliminate."""


def automatic_parts(mesh: Mesh) -> int:
    """How many blocks suit the mesh. A small one gets smaller blocks, so as to have several."""
    cells = len(mesh.cells)
    several = min(_FEWEST_BLOCKS[mesh.dim], max(4, cells // _SMALLEST_BLOCK[mesh.dim]), max(1, cells // 2))
    return max(several, round(cells / _BLOCK_CELLS[mesh.cell_type]))


def automatic_counts(mesh: Mesh, split: int = 1) -> tuple[int, ...]:
    """Cartesian counts for a box. Equal blocks can share a surrogate, so divisors are preferred."""
    assert mesh.counts is not None
    grid = np.array(mesh.counts)
    voxels = len(mesh.cells) / mesh.cells_per_voxel / (split * automatic_parts(mesh))
    # On stretched cells, go halfway from equal cell counts towards equal lengths.
    shape = ((mesh.bounds[1] - mesh.bounds[0]) / grid) ** -0.5
    counts = np.ones(mesh.dim, dtype=int)
    axes = np.argsort(grid / shape, kind="stable")
    width = 1.0
    for done, axis in enumerate(axes):
        alike = done and (grid[axis], shape[axis]) == (grid[axes[done - 1]], shape[axes[done - 1]])
        if not alike:
            width = shape[axis] * (voxels / shape[axes[done:]].prod()) ** (1 / (mesh.dim - done))
        counts[axis] = _count_near(int(grid[axis]), max(width, 1.0))
        voxels /= grid[axis] / counts[axis]
    return tuple(counts.tolist())


def _count_near(cells: int, width: float) -> int:
    widths = [w for w in range(int(np.ceil(0.72 * width)), int(1.3 * width) + 1) if cells % w == 0]
    if widths:
        return cells // min(widths, key=lambda w: abs(np.log(w / width)))
    return max(1, round(cells / width))


def axis_labels(cells: int, blocks: int) -> Ints:
    """The block of each of a row of cells, by its midpoint if the cells were equal."""
    return (2 * np.arange(cells) + 1) * min(blocks, cells) // (2 * cells)


def cartesian_indices(mesh: Mesh, counts: Sequence[int]) -> Ints:
    """(cells, dim): the block along each axis. In a box, a square's or cube's simplices stay together."""
    if mesh.counts is None:
        lower, upper = mesh.bounds
        fractions = (mesh.midpoints - lower) / (upper - lower)
        return np.minimum((fractions * counts + 1e-9).astype(np.int64), np.subtract(counts, 1))
    voxels = mesh.in_cell_units(mesh.midpoints).astype(np.int64)
    return np.column_stack(
        [axis_labels(*sizes)[v] for *sizes, v in zip(mesh.counts, counts, voxels.T, strict=True)]
    )


def box_labels(mesh: Mesh, counts: Sequence[int]) -> Ints:
    """Cartesian blocks of a structured mesh; no count may exceed its cells."""
    assert mesh.counts is not None and prod(counts) <= prod(mesh.counts)
    axes = [axis_labels(cells, blocks) for cells, blocks in zip(mesh.counts, counts, strict=True)]
    return np.repeat(flat_indices(axes, counts), mesh.cells_per_voxel)


def cell_pairs(mesh: Mesh) -> tuple[Ints, Ints]:
    """The cells on the two sides of each interior facet."""
    facets = mesh.facets()
    inner = facets.other_cells >= 0
    return facets.cells[inner], facets.other_cells[inner]


def graph_labels(size: int, pairs: tuple[Ints, Ints], parts: int) -> Ints:
    """METIS's partition of the cells, the same on every call. Parts may be empty or in pieces."""
    import pymetis

    if parts == 1 or parts >= size:
        return np.arange(size) * parts // size
    graph = coo_array((np.ones(len(pairs[0]), dtype=bool), pairs), shape=(size, size))
    graph = (graph + graph.T).tocsr()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    # The k-way method leaves parts empty when they are very small.
    recursive = parts <= 8 or size < 30 * parts
    # METIS can keep parts in one piece only in a connected graph.
    options = pymetis.Options(seed=1, contig=not recursive and not components(size, *pairs).any())
    return np.asarray(pymetis.part_graph(parts, adjacency, recursive=recursive, options=options)[1])


def mend(labels: Ints, pairs: tuple[Ints, Ints], smallest: float) -> Ints:
    """Number the non-empty blocks from 0 in their order, and make each connected through facets.

    A block keeps its largest piece. Another piece becomes a block of its own, unless it has fewer
    than ``smallest`` cells and can join the neighbour with which it shares most facets.
    """
    first, second = pairs
    same = labels[first] == labels[second]
    pieces = components(len(labels), first[same], second[same])
    sizes = np.bincount(pieces)
    owners = np.empty(len(sizes), dtype=np.int64)
    owners[pieces] = labels
    order = np.lexsort((-sizes, owners))
    settled = sizes >= smallest
    settled[order[np.diff(owners[order], prepend=-1) > 0]] = True

    target = np.arange(len(sizes))
    sides = pieces[first[~same]], pieces[second[~same]]
    stray, host = np.concatenate(sides), np.concatenate(sides[::-1])
    while (open_ := ~settled[stray] & settled[host]).any():
        links, facets = np.unique(
            np.column_stack([stray[open_], target[host[open_]]]), axis=0, return_counts=True
        )
        links = links[np.lexsort((-facets, links[:, 0]))]
        best = links[np.diff(links[:, 0], prepend=-1) > 0]
        target[best[:, 0]] = best[:, 1]
        settled[best[:, 0]] = True
    # What is left touches only other small pieces: an island, which becomes one block.
    adrift = ~settled[stray]
    target = np.where(settled, target, _first_of_each(components(len(sizes), stray[adrift], host[adrift])))
    rank = np.argsort(order)
    return np.unique(rank[target], return_inverse=True)[1].astype(np.int32)[pieces]


def _first_of_each(labels: Ints) -> Ints:
    return np.unique(labels, return_index=True)[1][labels]
