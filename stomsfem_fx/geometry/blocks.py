"""The fine cells, divided into blocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.box import cells_between
from stomsfem_fx.geometry.coarse import CoarseMesh
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.topology import node_components


@dataclass(frozen=True, eq=False)
class Blocks:
    """Non-empty, connected sets of cells that cover the mesh. Arrays that it returns are read-only."""

    mesh: Mesh
    """The fine mesh that they divide."""
    labels: Ints
    """(cells,) the block of each cell"""
    description: str
    """How they were made, in words for the user."""
    counts: tuple[int, ...] | None = None
    """Blocks along each axis, when they are a complete Cartesian grid numbered with x fastest."""
    coarse: CoarseMesh | None = None
    """The mesh whose cells are the blocks, if they have the shapes of cells."""
    why_not_coarse: str = ""
    """If they have no coarse mesh, the reason and its cure, in words for the user."""
    boxes: tuple[int, ...] | None = None
    """The Cartesian counts that the blocks were cut by, even if some were then empty or in pieces."""

    def __len__(self) -> int:
        return len(self._cell_starts) - 1

    def cells(self, block: int) -> Ints:
        """The fine cells of a block, sorted."""
        return self._cell_order[self._cell_starts[block] : self._cell_starts[block + 1]]

    def nodes(self, block: int) -> Ints:
        """The fine nodes of a block, those on its boundary included, sorted."""
        return _row(self.incidence, block)

    def neighbours(self, block: int) -> Ints:
        """The other blocks that share a node with this one, sorted."""
        touching = _row(self._adjacency, block)
        return touching[touching != block]

    def layers(self, block: int, count: int) -> Ints:
        """The block and those within ``count`` steps from neighbour to neighbour, sorted."""
        reached: Ints = np.array([block], dtype=np.int32)
        front = reached
        for _ in range(count):
            front = self._beyond(front, reached)
            if not len(front):
                break
            reached = np.union1d(reached, front)
        return reached

    def cells_of(self, blocks: Ints) -> Ints:
        """The sorted cells of several blocks."""
        return np.sort(np.concatenate([self.cells(block) for block in blocks]))

    def oversampled(self, block: int, ratio: float) -> Ints:
        """The sorted cells of the block grown about its centre to ``ratio`` times its width.

        Cells go by their midpoints, and in a whole box widths are counted in cells. The patch ends at the
        domain's boundary, and is connected.
        """
        if ratio <= 1:
            return self.cells(block)
        if self.coarse is None:
            raise InputError(
                f"oversampling needs blocks that are coarse cells: {self.why_not_coarse}", "coarse"
            )
        mesh = self.mesh
        if mesh.counts is not None and mesh.is_structured and self.counts is not None:
            corners = self.coarse.fine_nodes[self.coarse.cells[block, [0, -1]]]
            start, stop = np.array(np.unravel_index(corners, np.add(mesh.counts, 1)[::-1])[::-1]).T
            margin = np.floor(np.minimum((ratio - 1) / 2 * (stop - start) + 0.5 + 1e-9, mesh.counts)).astype(
                int
            )
            return cells_between(mesh, np.maximum(start - margin, 0), np.minimum(stop + margin, mesh.counts))
        pieces = [self.cells(block)]
        seen = front = np.array([block], dtype=np.int32)
        while len(ring := self._beyond(front, seen)):
            seen = np.union1d(seen, ring)
            cells = self.cells_of(ring)
            pieces.append(cells[self.coarse.contains(block, mesh.midpoints[cells], ratio)])
            front = np.unique(self.labels[pieces[-1]])
        # Across a hole or a notch, the grown cell may take in cells that do not reach the block.
        patch = np.concatenate(pieces)
        nodes, local = np.unique(mesh.cells[patch], return_inverse=True)
        parts = node_components(len(nodes), local)[local[:, 0]]
        return np.sort(patch[parts == parts[0]])

    def sums(self, values: Floats) -> Floats:
        """Add values per cell over each block."""
        return np.bincount(self.labels, values, len(self))

    @cached_property
    def incidence(self) -> csr_array:
        """(blocks, nodes), true where the block holds the node."""
        nodes = self.mesh.cells[self._cell_order].ravel()
        starts = (self._cell_starts * self.mesh.cells.shape[1]).astype(nodes.dtype)
        shape = len(self), len(self.mesh.points)
        matrix = csr_array((np.ones(len(nodes), dtype=bool), nodes, starts), shape=shape)
        matrix.sum_duplicates()
        return matrix.copy()  # frees the room that the duplicates took

    @cached_property
    def _adjacency(self) -> csr_array:
        return (self.incidence @ self.incidence.T).tocsr().sorted_indices()

    @cached_property
    def _cell_order(self) -> Ints:
        order = np.argsort(self.labels, kind="stable").astype(np.int32)
        order.flags.writeable = False
        return order

    @cached_property
    def _cell_starts(self) -> Ints:
        return np.concatenate([[0], np.cumsum(np.bincount(self.labels))])

    def _beyond(self, front: Ints, seen: Ints) -> Ints:
        return np.setdiff1d(np.concatenate([seen, *(_row(self._adjacency, block) for block in front)]), seen)


def _row(matrix: csr_array, index: int) -> Ints:
    row = matrix.indices[matrix.indptr[index] : matrix.indptr[index + 1]]
    row.flags.writeable = False
    return row
