"""The offline work of look-up: exact local systems at a sampler's points, kept as its grid grows."""

from stomsfem_fx.arrays import Arrays, Floats, digest
from stomsfem_fx.offline.records import Records
from stomsfem_fx.offline.upscaling import Upscaled, Upscaling
from stomsfem_fx.online.tables import Table, extend, missing_points, point_keys


class LookupTables:
    def __init__(self, upscaling: Upscaling, records: Records) -> None:
        self._upscaling, self._records = upscaling, records
        self._tables: dict[tuple[int, str], Table] = {}

    def covering(self, number: int, group: Upscaled, values: Floats) -> list[Table]:
        """Collective. A table for each family of load group ``number``, with rows for these local values."""
        old = [self._tables.get((number, family.key)) for family in group.families]
        points = [missing_points(*pair, values) for pair in zip(group.families, old, strict=True)]
        pending = [index for index, own in enumerate(points) if len(own)]

        def solve(task: int) -> Arrays:
            index = pending[task]
            layouts = [group.system.entries[block] for block in group.families[index].members]
            return extend(group.families[index], layouts, old[index], points[index]).arrays()

        def name(index: int) -> str:
            earlier = None if (table := old[index]) is None else table.keys
            parts = self._upscaling.problem.loads_key, number, group.families[index].key
            return f"table-{digest(*parts, earlier, point_keys(points[index]))}"

        costs = [len(points[i]) * len(self._upscaling.patches[group.families[i].members[0]]) for i in pending]
        found = self._records.complete(
            "Tabulating blocks", list(map(name, pending)), solve, costs, keep=False
        )
        for index, arrays in zip(pending, found, strict=True):
            self._tables[number, group.families[index].key] = Table.restore(arrays)
        return [self._tables[number, family.key] for family in group.families]
