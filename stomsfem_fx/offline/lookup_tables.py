"""The offline work of look-up: exact local systems at a sampler's points, kept as its grid grows."""

from collections.abc import Sequence

from stomsfem_fx.arrays import Arrays, Floats, digest
from stomsfem_fx.offline.assemble import coarse_level
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.offline.records import Records
from stomsfem_fx.offline.upscale import Upscaled
from stomsfem_fx.online.coarse_model import CoarseModel
from stomsfem_fx.online.evaluators.look_up import LookupEvaluator
from stomsfem_fx.online.families import Layout
from stomsfem_fx.online.local_systems import LocalSystems
from stomsfem_fx.online.tables import LookupTable, extend, missing_points, point_keys
from stomsfem_fx.problem import Problem


class LookupTables:
    """Section 4.1.2 of Hou, Li and Zhang: a sparse grid has few distinct points on a block."""

    def __init__(
        self, problem: Problem, media: LocalMedia, spaces: Sequence[Upscaled], records: Records
    ) -> None:
        self._problem, self._media, self._spaces, self._records = problem, media, spaces, records
        self._tables: dict[tuple[int, str], LookupTable] = {}

    def level(self, points: Floats) -> CoarseModel:
        """Collective. A model for these points and those of earlier calls."""
        values = self._media.parametrization.local_values(points)
        tables = {space: self._covering(number, space, values) for number, space in enumerate(self._spaces)}

        def blocks(space: Upscaled) -> LocalSystems:
            layout = Layout(space.system, space.families, [table.modes for table in tables[space]])
            return LocalSystems(layout, [LookupEvaluator(layout, tables[space])])

        return coarse_level("lookup", self._problem, self._media, self._spaces, blocks)

    def _covering(self, number: int, group: Upscaled, values: Floats) -> list[LookupTable]:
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
            parts = self._problem.loads_key, number, group.families[index].key
            return f"table-{digest(*parts, earlier, point_keys(points[index]))}"

        costs = [len(points[i]) * self._media.sizes[group.families[i].members[0]] for i in pending]
        found = self._records.complete(
            "Tabulating blocks", list(map(name, pending)), solve, costs, keep=False
        )
        for index, arrays in zip(pending, found, strict=True):
            self._tables[number, group.families[index].key] = LookupTable.restore(arrays)
        return [self._tables[number, family.key] for family in group.families]
