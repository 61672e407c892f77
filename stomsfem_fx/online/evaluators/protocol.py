"""What every evaluator does."""

from abc import ABC, abstractmethod

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.linalg import LANES
from stomsfem_fx.online.families import Layout
from stomsfem_fx.sampling.moments import AddMoments

type Untrusted = list[tuple[int, Ints]]
"""Blocks, each with the draws of a chunk that must be solved directly."""

CHUNK_BYTES = 192 << 20
"""For evaluators that want long chunks: about what the process holds anyway once its libraries are loaded."""
_CACHE_BYTES = 2 << 20
"""A core's own cache. A chunk's entries should still be there when the coarse solve reads them."""


class Evaluator(ABC):
    """Gives the entries of some of a layout's blocks for a chunk of draws, and then their part of u."""

    kept_per_draw = 0
    """The numbers that `fill` keeps for `coordinates`."""
    can_sum = False
    """Whether `moment_adder` is worth asking."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def chunk(self, held_per_draw: int) -> int:
        """The best number of draws for one `fill`, given the numbers that all evaluators hold for each."""
        return LANES * int(np.clip(_CACHE_BYTES // (8 * LANES * held_per_draw) // 2 * 2, 2, 64))

    def prepare(self, values: Floats) -> Floats:
        """Turn a whole batch's local values into the rows that `fill` takes, chunk by chunk."""
        return values

    @abstractmethod
    def fill(self, rows: Floats, entries: Floats, fields: bool) -> Untrusted:
        """Write the blocks' entries, in lanes."""

    @abstractmethod
    def coordinates(self, state: Floats, out: Floats) -> None:
        """After a `fill` with ``fields`` and the solve: write its part of (draws, loads, coordinates)."""

    def empty_coordinates(self, draws: int) -> Floats:
        """The array whose chunks `coordinates` writes, in the memory order that suits it."""
        return np.empty((draws, self.layout.system.load_count, self.layout.starts[-1]))

    def moment_adder(self, rows: Floats, state: Floats) -> AddMoments | None:
        """Optional: a way to sum a batch's fields, once solved into ``state``, without storing them."""
        return None


def untrusted(blocks: Ints, is_trusted: Bools) -> Untrusted:
    """From flags of shape (blocks, draws)."""
    return [
        (int(blocks[row]), np.flatnonzero(~is_trusted[row]))
        for row in np.flatnonzero(~is_trusted.all(axis=1))
    ]
