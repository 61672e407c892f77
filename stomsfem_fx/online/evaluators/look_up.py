"""Entries looked up in tables of exact local systems, for samplers whose points repeat locally."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import RunError
from stomsfem_fx.linalg import LANES
from stomsfem_fx.online.evaluators.protocol import Evaluator, Untrusted
from stomsfem_fx.online.families import Layout
from stomsfem_fx.online.kernels import Pool, kernels
from stomsfem_fx.online.tables import LookupTable, key_factors, scrambled


class LookupEvaluator(Evaluator):
    """``tables`` has one for each family. A draw's row is found by a hash of its local values."""

    def __init__(self, layout: Layout, tables: Sequence[LookupTable]) -> None:
        super().__init__(layout)
        system, families = layout.system, layout.families
        self._tables = tables
        # Blocks with the same variables and table keys share one search.
        searches: dict[tuple[bytes, bytes], int] = {}
        self._searches: list[tuple[Ints, Ints]] = []
        self._search_of = np.zeros(len(system.parts), dtype=int)
        values, program = Pool(np.float64), []
        for family, table in zip(families, tables, strict=True):
            for block, variables, rows in zip(family.members, family.variables, table.entries, strict=True):
                search = searches.setdefault((variables.tobytes(), table.keys.tobytes()), len(searches))
                if search == len(self._searches):
                    self._searches.append((variables, table.keys))
                self._search_of[block] = search
                program.append((system.offsets[block], rows.shape[1], values.add(rows), search))
        self._program = len(program), np.array(program, np.int64), values.joined()
        self._rows: np.ndarray = np.zeros((0, 0), np.int32)

    @cached_property
    def _index(self) -> tuple[csr_array, Ints, Ints, Ints]:
        """All searches as one: the map from scrambled values to keys, a salt for each search that keeps
        its keys apart from the others', the salted keys in order, and the row of each."""
        variables, keys = zip(*self._searches, strict=True)
        starts = np.cumsum([0, *map(len, variables)])
        factors = np.concatenate([key_factors(len(own)) for own in variables])
        read = np.concatenate(variables)
        hashing = csr_array((factors, read, starts), shape=(len(keys), read.max(initial=-1) + 1))
        salts = scrambled(-np.arange(1.0, len(keys) + 1))
        salted = np.concatenate([own + salt for own, salt in zip(keys, salts, strict=True)])
        order = np.argsort(salted)
        rows = np.concatenate([np.arange(len(own), dtype=np.int32) for own in keys])
        return hashing, salts[:, None], salted[order], rows[order]

    def prepare(self, values: Floats) -> np.ndarray:
        """Each search's table row, found for a whole batch so that Python's share is small."""
        hashing, salts, keys, rows = self._index
        wanted = hashing @ scrambled(values[:, : hashing.shape[1]].T) + salts
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        if not np.array_equal(keys[places], wanted):
            raise RunError("a look-up model was asked for a point that it was not built for")
        return rows[places].T

    def fill(self, rows: Floats, entries: Floats, fields: bool) -> Untrusted:
        self._rows = rows
        padded = rows[np.minimum(np.arange(len(entries) * LANES), len(rows) - 1)]
        lanes = np.ascontiguousarray(padded.reshape(len(entries), LANES, -1).transpose(0, 2, 1))
        kernels().table_entries(
            len(entries), *self._program, lanes.shape[1], lanes, entries.shape[1], entries
        )
        return []

    @cached_property
    def _bases(self) -> tuple[object, ...]:
        values, slots, program = Pool(np.float64), Pool(np.int32), []
        offsets: dict[tuple[int, bytes], int] = {}
        for block, family in enumerate(self.layout.family_of):
            used, bases = self.layout.system.entries[block].used_columns, self._tables[family].coordinates
            if (key := (family, used.tobytes())) not in offsets:
                offsets[key] = values.add(bases[:, :, used].transpose(0, 2, 1))
            places = offsets[key], slots.add(self.layout.system.slots[block]), self._search_of[block]
            program.append((self.layout.starts[block], bases.shape[1], len(used), *places))
        return len(program), np.array(program, np.int64), values.joined(), slots.joined()

    def coordinates(self, state: Floats, out: Floats) -> None:
        draws, loads, width = out.shape
        rows = self._rows.shape[1], np.ascontiguousarray(self._rows)
        kernels().table_coordinates(draws, *self._bases, *rows, loads, state.shape[1], state, width, out)
