"""The local systems of all blocks for a chunk of draws: from evaluators, or solved where none is trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.linalg import LANES, from_lanes
from stomsfem_fx.online.evaluators.protocol import Evaluator
from stomsfem_fx.online.families import Layout


class Batch(NamedTuple):
    values: Floats
    """(draws, local variables)"""
    rows: Sequence[Floats]
    """What each evaluator has prepared from them."""


class LocalSystems:
    """Between them the evaluators cover each block once. The first chooses how coordinates lie in memory."""

    def __init__(self, layout: Layout, evaluators: Sequence[Evaluator]) -> None:
        self.layout, self.evaluators = layout, evaluators
        held = layout.system.entry_count + sum(own.kept_per_draw for own in evaluators)
        self.chunk = evaluators[-1].chunk(held)
        """Draws for each `fill`. The last evaluator is the slowest, so it chooses."""
        self.can_sum = len(evaluators) == 1 and evaluators[0].can_sum
        self._solved: list[tuple[int, Ints, Floats]] = []
        self._projections: dict[int, Floats] = {}

    def prepare(self, values: Floats) -> Batch:
        return Batch(values, [own.prepare(values) for own in self.evaluators])

    def fill(self, batch: Batch, chunk: slice, entries: Floats, fields: bool) -> int:
        """Write all entries of these draws, in lanes. Gives the number of local systems solved directly."""
        self._solved = [
            (block, draws, self._solve_directly(block, draws, batch.values[chunk], entries))
            for evaluator, rows in zip(self.evaluators, batch.rows, strict=True)
            for block, draws in evaluator.fill(rows[chunk], entries, fields)
        ]
        return sum(len(draws) for _, draws, _ in self._solved)

    def coordinates(self, state: Floats, out: Floats) -> None:
        """After `fill` and the solve: write ``out``, of shape (draws, loads, coordinates of one load)."""
        for evaluator in self.evaluators:
            evaluator.coordinates(state, out)
        weights = from_lanes(state, len(out)) if self._solved else state
        for block, draws, basis in self._solved:
            self.layout.combine(block, basis, weights, out, draws)

    def _solve_directly(self, block: int, draws: Ints, values: Floats, entries: Floats) -> Floats:
        """Overwrite one block's entries for some draws. Gives the basis in its reduced functions."""
        layout, system = self.layout, self.layout.system
        number = layout.family_of[block]
        family, own = layout.families[number], system.entries[block]
        matrix, basis = family.solve(values[np.ix_(draws, family.variables_of(block))])
        start, stop = system.offsets[block : block + 2]
        entries[draws // LANES, start:stop, draws % LANES] = own.of_system(matrix, basis, own.functionals)
        if (functions := layout.functions[block]) is None:
            return basis
        if number not in self._projections:
            self._projections[number] = np.linalg.pinv(functions)
        return self._projections[number] @ basis
