"""Entries from fits whose plugin evaluates all their blocks in one call: a `LaneForm`."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces import Fit, LaneForm, LaneLayout
from stomsfem_fx.linalg import LANES, to_lanes
from stomsfem_fx.online.evaluators.protocol import CHUNK_BYTES, Evaluator, Untrusted, untrusted
from stomsfem_fx.online.families import Layout

_MOST_TILES = 32
"""Each chunk reads all blocks' tables from memory again. Shared among this many, that hardly counts."""


class LaneFormEvaluator(Evaluator):
    def __init__(self, layout: Layout, form: LaneForm, blocks: Ints) -> None:
        super().__init__(layout)
        self._form, self._blocks, self.kept_per_draw = form, blocks, form.kept_per_draw

    @classmethod
    def of(cls, layout: Layout, kind: type[Fit], fits: Mapping[int, Fit]) -> Self | None:
        """For these blocks' fits, which are all of one class. None if that offers no lane form."""
        if next(base for base in kind.__mro__ if "lane_form" in vars(base)) is Fit:
            return None
        form = kind.lane_form(list(fits.values()), [_lane_layout(layout, block) for block in fits])
        return cls(layout, form, np.array(list(fits))) if form else None

    def chunk(self, held_per_draw: int) -> int:
        return LANES * int(np.clip(CHUNK_BYTES // (8 * LANES * held_per_draw), 1, _MOST_TILES))

    def fill(self, rows: Floats, entries: Floats, fields: bool) -> Untrusted:
        return untrusted(self._blocks, self._form.fill(to_lanes(rows), entries, fields)[:, : len(rows)])

    def coordinates(self, state: Floats, out: Floats) -> None:
        self._form.coordinates(state, out)


def _lane_layout(layout: Layout, block: int) -> LaneLayout:
    system, family = layout.system, layout.families[layout.family_of[block]]
    entries, offset, part = system.entries[block], system.offsets[block], system.parts[block]
    columns, width = len(part.columns), len(part.columns) + len(part.particular)
    places = offset + np.arange(entries.matrix_size, entries.size)
    values = np.full((len(entries.functionals), width), -1)
    values[:, :columns] = places[: entries.column_entries].reshape(len(values), columns)
    shape = len(entries.outputs), len(entries.particular)
    values[len(entries.loads) :, entries.particular] = places[entries.column_entries :].reshape(shape)
    weights = np.full((system.load_count, width), -1)
    weights[:, entries.used_columns] = system.slots[block]
    matrix = offset + entries.matrix_positions
    return LaneLayout(
        family.variables_of(block), matrix, layout.functionals(block), values, weights, layout.starts[block]
    )
