"""The nodes at which blocks meet or Dirichlet data hold, grouped into vertices, edges and faces."""

from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from stomsfem_fx.fem import Constraints, Discretisation
from stomsfem_fx.geometry import Blocks
from stomsfem_fx.interfaces import Bools, Floats, Ints


class Entity(NamedTuple):
    """The free skeleton nodes that one set of blocks touches."""

    rows: Ints
    blocks: Ints
    parents: Ints
    """The other rows that all of these blocks touch: an edge's end points, a face's rim."""
    order: int
    """The number of blocks, ghosts included. Its parents have more."""


class Skeleton:
    """A *row* is a position in `nodes`. Nodes on a no-flow boundary count as a block's interior.

    Entities are also told apart by *ghost* blocks. The periodic images of a block are ghosts, so a periodic
    side has edges and vertices like any other. Each well has a ghost to itself, which makes it a vertex.
    """

    def __init__(self, fem: Discretisation, blocks: Blocks, dirichlet_nodes: Ints) -> None:
        self.blocks, self.constraints, self._fem = blocks, Constraints(fem, dirichlet_nodes), fem
        self._incidence = _with_ghosts(fem, blocks, self.constraints.free)
        on_skeleton = np.bincount(self._incidence.indices) > 1
        on_skeleton[dirichlet_nodes] = True
        self.contains: Bools = on_skeleton
        self.nodes: Ints = np.flatnonzero(on_skeleton)
        self.dirichlet_rows: Ints = np.searchsorted(self.nodes, dirichlet_nodes)
        self.ties: Ints = self.nodes.searchsorted([self.constraints.tied, self.constraints.originals])
        """(2, tied nodes): their rows, and those of the nodes that they repeat."""
        self._rows_of_block = self._incidence[:, self.nodes].sorted_indices()
        self._blocks_of_row = self._rows_of_block.T.tocsr().sorted_indices()

    def nodes_of(self, block: int) -> Ints:
        """All of a block's nodes, terminals included."""
        starts = self._incidence.indptr
        return self._incidence.indices[starts[block] : starts[block + 1]]

    def dirichlet_values(self, traces: Floats) -> Floats:
        """Those that are met by functions with these values on the rows."""
        values = traces[..., self.dirichlet_rows]
        values[..., self.constraints.is_tied] -= traces[..., self.ties[1]]
        return values

    def __len__(self) -> int:
        return len(self.nodes)

    def rows(self, block: int) -> Ints:
        """Sorted."""
        starts = self._rows_of_block.indptr
        return self._rows_of_block.indices[starts[block] : starts[block + 1]]

    def dirichlet_pieces(self, places: Ints) -> Ints:
        """Number the Dirichlet nodes alike where they share their blocks and place, or a periodic side."""
        sets = np.where(self.constraints.is_tied, -1, self._block_sets[self.dirichlet_rows])
        return _by_first_appearance(sets * (places.max() + 1) + places)

    @cached_property
    def entity_of_row(self) -> Ints:
        """-1 for Dirichlet rows. Entities go by their first row, so translated blocks order theirs alike."""
        numbers = np.zeros(len(self), dtype=int)
        numbers[self.dirichlet_rows] = -1
        free = numbers == 0
        numbers[free] = _by_first_appearance(self._block_sets[free])
        return numbers

    @cached_property
    def entities(self) -> list[Entity]:
        order = np.argsort(self.entity_of_row, kind="stable")
        starts = np.searchsorted(self.entity_of_row[order], np.arange(self.entity_of_row.max() + 2))
        return [self._entity(order[start:stop]) for start, stop in pairwise(starts)]

    def _entity(self, rows: Ints) -> Entity:
        starts = self._blocks_of_row.indptr
        blocks = self._blocks_of_row.indices[starts[rows[0]] : starts[rows[0] + 1]]
        shared = reduce(lambda a, b: np.intersect1d(a, b, assume_unique=True), map(self.rows, blocks))
        nodes = self.nodes[parents := shared[self.entity_of_row[shared] != self.entity_of_row[rows[0]]]]
        # A jump is no value of u, and a vertex is an unknown of its own whatever terminal it touches.
        is_parent = self._fem.unity[nodes] > 0 if len(rows) > 1 else nodes < len(self._fem.mesh.points)
        return Entity(rows, blocks[blocks < len(self.blocks)], parents[is_parent], len(blocks))

    @cached_property
    def _block_sets(self) -> Ints:
        """Equal for rows that the same blocks touch: each pass tells rows apart by one more block."""
        touching = self._blocks_of_row
        counts = np.diff(touching.indptr)
        numbers = np.zeros(len(self), dtype=np.int64)
        for position in range(counts.max()):
            rows = np.flatnonzero(counts > position)
            pairs = numbers[rows] * touching.shape[1] + touching.indices[touching.indptr[rows] + position]
            numbers[rows] = numbers.max() + 1 + np.unique(pairs, return_inverse=True)[1]
        return numbers


def _with_ghosts(fem: Discretisation, blocks: Blocks, free: Ints) -> csr_array:
    """(blocks and then ghosts, nodes): true where the block holds the node."""
    if (couplings := fem.couplings) is None:
        return blocks.incidence
    shape, own = (len(blocks), len(fem.points)), blocks.incidence
    parts = [
        csr_array((own.data, own.indices, own.indptr), shape) + couplings.incidence(blocks.labels, shape)
    ]
    parts.append(eye_array(shape[1], dtype=bool, format="csr")[free[free >= own.shape[1]]])
    if (originals := couplings.originals) is not None:
        repeated = np.flatnonzero(np.bincount(originals)[originals] > 1)
        classes = csr_array((np.ones(len(repeated), bool), (repeated, originals[repeated])))
        nodes, images = (classes @ classes.T).nonzero()
        shifts = np.rint((fem.points[images] - fem.points[nodes]) / np.ptp(fem.mesh.points, axis=0))
        for shift in np.unique(shifts[nodes != images], axis=0):
            chosen = (shifts == shift).all(axis=1)
            pairs = np.ones(chosen.sum(), bool), (images[chosen], nodes[chosen])
            parts.append(own @ csr_array(pairs, (own.shape[1], shape[1])))
    return csr_array(vstack(parts, "csr")).sorted_indices()


def _by_first_appearance(labels: Ints) -> Ints:
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
