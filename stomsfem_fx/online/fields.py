"""Fine fields held as coordinates in each block's reduced functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, lil_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.online.kernels import kernels

_WIDTH_FOR_BLAS = 48
"""From this many functions on, a piece's Gram matrix is worth a call of its own from Python."""


@dataclass(frozen=True, eq=False)
class Piece:
    """One load's solution at some nodes: ``functions @ coordinates``, or the coordinates themselves."""

    load: int
    nodes: Ints
    functions: Floats | None = None
    unused: int = 0
    """Without ``functions``, the coordinates at the end that are terminals' values, and no part of u."""

    @classmethod
    def within(cls, count: int, load: int, nodes: Ints, functions: Floats | None) -> "Piece":
        """Without the terminals, which are the nodes from ``count`` on."""
        kept = int(nodes.searchsorted(count))
        if functions is None:
            return cls(load, nodes[:kept], None, len(nodes) - kept)
        return cls(load, nodes[:kept], functions[:kept])

    @property
    def width(self) -> int:
        return len(self.nodes) + self.unused if self.functions is None else self.functions.shape[1]

    def values(self, coordinates: Floats) -> Floats:
        return (
            coordinates[..., : len(self.nodes)] if self.functions is None else coordinates @ self.functions.T
        )


class PiecewiseFields:
    """A `FieldSpace`. Where pieces disagree at a node, as oversampled bases do, the last one counts."""

    def __init__(self, pieces: Sequence[Piece], loads: int, nodes: int) -> None:
        self.pieces = pieces
        self._shape = loads, nodes
        widths = np.array([piece.width for piece in pieces])
        self._nodal = np.array([piece.functions is None for piece in pieces])
        self._starts = np.concatenate([[0], np.cumsum(widths)])
        moments = np.where(self._nodal, widths, widths * (widths + 1) // 2)
        self._gram_starts = np.concatenate([[0], np.cumsum(moments)])
        self.size = int(self._starts[-1])

    @property
    def is_by_block(self) -> bool:
        return len(self.pieces) > self._shape[0]

    def at(self, places: Ints) -> csr_array:
        """(places, size): the rows of `expand` for some places in the fields of all loads, end to end."""
        loads, nodes = np.divmod(places, self._shape[1])
        rows = lil_array((len(places), self.size))
        for piece, start in zip(self.pieces, self._starts, strict=False):
            found = piece.nodes.searchsorted(nodes).clip(max=len(piece.nodes) - 1)
            for row in np.flatnonzero((loads == piece.load) & (piece.nodes[found] == nodes)):
                own = [found[row]] if piece.functions is None else range(piece.width)
                rows.rows[row] = [start + column for column in own]
                rows.data[row] = [1.0] if piece.functions is None else piece.functions[found[row]].tolist()
        return rows.tocsr()

    def split(self, coordinates: Floats) -> list[Floats]:
        return np.split(coordinates, self._starts[1:-1], axis=-1)

    def from_piece(self, first: int, coordinates: Floats, gram: Floats) -> tuple[Floats, Floats]:
        """Views of both that start at this piece."""
        return coordinates[self._starts[first] :], gram[self._gram_starts[first] :]

    def expand(self, coordinates: Floats) -> Floats:
        fields = np.zeros((len(coordinates), *self._shape))
        for piece, own in zip(self.pieces, self.split(coordinates), strict=True):
            fields[:, piece.load, piece.nodes] = piece.values(own)
        return fields

    @cached_property
    def _gram_plan(self) -> tuple[Ints, Ints]:
        """The table of narrow pieces, which go to the kernel in one call, and the other pieces."""
        table = np.column_stack([self._starts[:-1], np.diff(self._starts), self._gram_starts[:-1]])
        narrow = ~self._nodal & (table[:, 1] < _WIDTH_FOR_BLAS)
        return np.ascontiguousarray(table[narrow], np.int64), np.flatnonzero(~narrow)

    def gram(self, coordinates: Floats) -> Floats:
        gram = np.zeros(self._gram_starts[-1])
        table, others = self._gram_plan
        if len(table):
            rows = np.ascontiguousarray(coordinates.T, dtype=float)
            kernels().segment_grams(len(coordinates), rows, len(table), table, gram)
        for index in others:
            own = coordinates[:, self._starts[index] : self._starts[index + 1]]
            lower = None if self._nodal[index] else np.tri(own.shape[1], dtype=bool)
            moments = np.einsum("ij,ij->j", own, own) if lower is None else (own.T @ own)[lower]
            gram[self._gram_starts[index] : self._gram_starts[index + 1]] = moments
        return gram

    def squares(self, gram: Floats) -> Floats:
        squares = np.zeros(self._shape)
        for piece, moments in zip(self.pieces, np.split(gram, self._gram_starts[1:-1]), strict=True):
            if piece.functions is not None:
                lower = np.zeros((piece.width, piece.width))
                lower[np.tri(piece.width, dtype=bool)] = moments
                moments = np.einsum(
                    "ij,ij->i", piece.functions @ (lower + np.tril(lower, -1).T), piece.functions
                )
            squares[piece.load, piece.nodes] = moments[: len(piece.nodes)]
        return squares
