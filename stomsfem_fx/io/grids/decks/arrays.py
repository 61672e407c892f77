"""A deck's arrays while it is read: where its keywords act, and what cells hold before any does."""

import re
from math import prod

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import listed
from stomsfem_fx.io.grids.decks.records import DeckRecords, Items, item
from stomsfem_fx.io.grids.decks.reservoir import Reservoir

STARTS_AT_ONE = re.compile(r"NTG|MULT([XYZ]-?|PV)|TRAN[XYZ]|(ACT|MULT|SAT|PVT|EQL|FIP|IMB)NUM")
"""Arrays that are 1 until a deck says otherwise. For TRANX and its kin, that is the factor on them."""
_COPIED_DOWN = ("PERMX", "PERMY", "PERMZ", "PORO")
_MAY_END_EARLY = ("DX", "DY", "DZ", "TOPS")

type Box = tuple[int, ...] | None
"""The first and last cell along I, J and K, from 1. None is the whole grid, even one of unknown size."""


class DeckArrays:
    """Writes to a reservoir's arrays. ``fallback_cells`` is the size of a file that states none."""

    def __init__(self, reservoir: Reservoir, fallback_cells: tuple[int, ...] | None) -> None:
        self.reservoir = reservoir
        self.box: Box = None
        """The box that BOX has set."""
        self._fallback_cells = fallback_cells and (*fallback_cells, 1)[:3]

    def size(self, records: DeckRecords) -> tuple[int, ...]:
        """The counts along I, J and K."""
        cells = self.reservoir.cells or self._fallback_cells
        if not cells:
            advice = "add DIMENS, or cells = [nx, ny, nz] to the field"
            raise records.error(f"the grid's size is needed here; {advice}")
        return cells

    def box_of(self, items: Items, previous: Box, records: DeckRecords) -> Box:
        """No bounds at all keep the previous box. Some bounds take the rest from the whole grid."""
        if not any(items):
            return previous
        cells = self.size(records)
        whole = [end for count in cells for end in (1, count)]
        box = tuple(records.whole(item(items, at) or str(end)) for at, end in enumerate(whole))
        if any(items[6:]) or not all(1 <= box[2 * at] <= box[2 * at + 1] <= cells[at] for at in range(3)):
            size = " x ".join(map(str, cells))
            raise records.error(f"the box {listed(items)} is not six bounds within the grid of {size} cells")
        return box

    def part(self, name: str, box: Box, records: DeckRecords, like: Floats | None = None) -> Floats:
        """A view of an array in a box. A new array over the whole grid is as long as ``like``."""
        arrays = self.reservoir.arrays
        if name not in arrays:
            count = len(like) if like is not None and box is None else prod(self.size(records))
            arrays[name] = np.full(count, 1.0 if STARTS_AT_ONE.fullmatch(name) else np.nan)
        array = arrays[name]
        if box is None:
            return array
        cells = self.size(records)
        if len(array) != prod(cells):
            raise records.error(f"{name} has {len(array):,} values, but the grid has {prod(cells):,} cells")
        return array.reshape(cells[::-1])[box[4] - 1 : box[5], box[2] - 1 : box[3], box[0] - 1 : box[1]]

    def assign(self, name: str, values: Floats, records: DeckRecords) -> None:
        """Set an array in the current box. Cells whose value is left out keep the one they had."""
        cells = self.reservoir.cells or self._fallback_cells
        if name in _MAY_END_EARLY and cells and not self.box and prod(cells[:2]) <= len(values) < prod(cells):
            values = np.concatenate([values, np.full(prod(cells) - len(values), np.nan)])
        part = self.part(name, self.box, records, like=values)
        if part.size != len(values):
            raise records.error(f"{name} has {len(values):,} values here, where {part.size:,} are needed")
        values = values.reshape(part.shape)
        np.copyto(part, values, where=~np.isnan(values))
        if name in _COPIED_DOWN and cells and len(self.reservoir.arrays[name]) == prod(cells):
            self._copy_down(name, values, cells)

    def _copy_down(self, name: str, values: Floats, cells: tuple[int, ...]) -> None:
        """As in OPM Flow, values for the top layer also go to the cells below that have none yet."""
        i, last_i, j, last_j, k, _ = self.box or (1, cells[0], 1, cells[1], 1, cells[2])
        if k == 1:
            columns = self.reservoir.arrays[name].reshape(cells[::-1])[:, j - 1 : last_j, i - 1 : last_i]
            np.copyto(columns, values.reshape(-1, *columns.shape[1:])[0], where=np.isnan(columns))
