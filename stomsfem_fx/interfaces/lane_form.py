"""An optional fast path for surrogates: all blocks at once, straight into the coarse system's lane arrays."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from stomsfem_fx.arrays import Bools, Floats, Ints


class LaneLayout(NamedTuple):
    """Where one block reads and writes. A negative place is not written, or is read as zero."""

    variables: Ints
    """Its places in the local values."""
    matrix: Ints
    """(rows, columns): places in the entries."""
    functionals: Floats
    """(functionals, reduced functions): the block's loads and outputs, applied to each of `Fit.modes`."""
    values: Ints
    """(functionals, columns + particular solutions): the entries that get functionals @ coordinates."""
    weights: Ints
    """(loads, columns + particular solutions): where the state holds each basis function's weight."""
    start: int
    """The first of its coordinates among those of one load."""


class LaneForm(ABC):
    """The fits of many blocks. Values, entries and state are in lane layout, (tiles, n, LANES)."""

    kept_per_draw: int = 0
    """The numbers that `fill` keeps for `coordinates`."""

    @abstractmethod
    def fill(self, values: Floats, entries: Floats, keep: bool) -> Bools:
        """Write every block's entries, and return which are trusted: (blocks, tiles * LANES)."""

    @abstractmethod
    def coordinates(self, state: Floats, out: Floats) -> None:
        """After a `fill` with ``keep``: write each block's part of ``out``, (draws, loads, coordinates)."""
