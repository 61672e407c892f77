"""The online stage, for a batch of draws: Algorithms 2 and 4 of Hou, Li and Zhang.

For each block m, evaluate its local matrix S^m and load b^m at its own variables xi_m. Then assemble and
solve the upscaled system S U = b, equation (13). The solution is u = sum over m and l of U_l phi^ml, (14).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces import Evaluation
from stomsfem_fx.linalg import LANES
from stomsfem_fx.online.extremes import FieldExtreme
from stomsfem_fx.online.fields import Piece
from stomsfem_fx.online.local_systems import Batch, LocalSystems
from stomsfem_fx.sampling.moments import AddMoments


class LoadGroup:
    """The loads that share their matrix, and so one factorisation for each draw."""

    def __init__(self, loads: Sequence[int], blocks: LocalSystems, overlapping: bool, nodes: int) -> None:
        self.loads, self.blocks, self.system = loads, blocks, blocks.layout.system
        self._overlapping, self._nodes = overlapping, nodes
        parts = list(zip(self.system.parts, blocks.layout.functions, strict=True))
        self._by_block = [Piece.within(nodes, load, part.nodes, own) for load in loads for part, own in parts]
        self.pieces = [Piece(load, np.arange(nodes)) for load in loads] if overlapping else self._by_block
        self._states = self.system.empty_state(0)
        self._extremes = {
            (number, column): FieldExtreme(output.extreme, loads[number], self.pieces)
            for number, load in enumerate(self.system.loads)
            for column, output in enumerate(load.outputs)
            if output.extreme is not None
        }

    def _solve(
        self, batch: Batch, variables: Floats, coordinates: Floats | None, states: Floats | None = None
    ) -> Evaluation:
        """Outputs as (draws, loads, outputs). The solutions stay in ``states``, if that is given."""
        blocks, draws, outputs, fallbacks = self.blocks, len(batch.values), [], 0
        for first in range(0, draws, blocks.chunk):  # chunks that stay in the cache
            chunk, count = slice(first, first + blocks.chunk), min(blocks.chunk, draws - first)
            entries = self._entries[: -(-count // LANES)]
            state = self._state(count) if states is None else states[first // LANES :][: len(entries)]
            fallbacks += blocks.fill(batch, chunk, entries, coordinates is not None)  # each S^m and b^m
            outputs.append(self.system.solve(entries, state, variables[chunk]))  # S U = b, and the outputs
            if coordinates is not None:
                blocks.coordinates(state, coordinates[chunk])  # u, in each block's reduced functions
        joined = np.concatenate(outputs)
        return Evaluation(
            joined.reshape(draws, len(self.loads), joined.shape[1] // len(self.loads)), None, fallbacks
        )

    def evaluate(self, values: Floats, variables: Floats, fields: bool) -> Evaluation:
        """For the local values of all blocks, (draws, local variables), and the loads' variables."""
        if not (fields or self._extremes):
            return self._solve(self.blocks.prepare(values), variables, None)
        coordinates = self.blocks.evaluators[0].empty_coordinates(len(values))
        found = self._solve(self.blocks.prepare(values), variables, coordinates)
        flat = coordinates.reshape(len(values), -1)
        flat = self._summed(flat) if self._overlapping else flat
        for (load, column), extreme in self._extremes.items():
            found.outputs[:, load, column] = extreme(flat)
        return found._replace(coordinates=flat if fields else None)

    def evaluate_for_moments(self, values: Floats, variables: Floats) -> tuple[Floats, AddMoments] | None:
        """The outputs, and fields that are formed only as they are summed; None where they cannot be."""
        if self._overlapping or self._extremes or not self.blocks.can_sum:
            return None
        batch, states = self.blocks.prepare(values), self._state(len(values))
        add = self.blocks.evaluators[0].moment_adder(batch.rows[0], states)
        return None if add is None else (self._solve(batch, variables, None, states).outputs, add)

    @cached_property
    def _entries(self) -> Floats:
        return self.system.empty_entries(-(-self.blocks.chunk // LANES))

    def _state(self, draws: int) -> Floats:
        tiles = -(-draws // LANES)
        if tiles > len(self._states):
            self._states = self.system.empty_state(tiles)
        return self._states[:tiles]

    def _summed(self, coordinates: Floats) -> Floats:
        """Overlapping bases are added up on the fine mesh."""
        fields = np.zeros((len(coordinates), len(self.loads), self._nodes))
        start = 0
        for piece in self._by_block:
            values = piece.values(coordinates[:, start : start + piece.width])
            fields[:, self.loads.index(piece.load), piece.nodes] += values
            start += piece.width
        return fields.reshape(len(coordinates), -1)
