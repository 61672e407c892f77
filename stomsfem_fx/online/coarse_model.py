"""The upscaled model as a batched map from draws to outputs and fields."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces import Evaluation
from stomsfem_fx.linalg import LANES
from stomsfem_fx.media import Draws
from stomsfem_fx.online.fields import Piece, PiecewiseFields
from stomsfem_fx.online.polynomial_source import PolynomialSource
from stomsfem_fx.online.source import Source
from stomsfem_fx.sampling.moments import AddMoments, UnformedFields

_BATCH_BYTES = 24 << 20
_LONGEST_BATCH = 2048


class LoadGroup:
    """The loads that share Dirichlet places, and so one factorisation for each sample."""

    def __init__(self, loads: Sequence[int], source: Source, overlapping: bool, nodes: int) -> None:
        self.loads = loads
        self.source = source
        self._nodes = nodes
        self._overlapping = overlapping
        parts = list(zip(source.system.parts, source.modes, strict=True))
        self._by_block = [Piece(load, part.nodes, modes) for load in loads for part, modes in parts]
        self.pieces = [Piece(load, np.arange(nodes)) for load in loads] if overlapping else self._by_block
        self._states = source.system.empty_state(0)

    @cached_property
    def _entries(self) -> Floats:
        return self.source.system.empty_entries(-(-self.source.chunk // LANES))

    def evaluate(self, values: Floats, fields: bool) -> Evaluation:
        """The outputs have shape (draws, loads, outputs)."""
        source, outputs, fallbacks = self.source, [], 0
        coordinates = source.empty_coordinates(len(values)) if fields else np.empty((len(values), 0))
        rows = source.prepare(values)
        for first in range(0, len(values), source.chunk):
            chunk = rows[first : first + source.chunk]
            state = self._state(len(chunk))
            fallbacks += source.fill(chunk, self._entries[: len(state)], fields)
            outputs.append(source.system.solve(self._entries[: len(state)], state, len(chunk)))
            if fields:
                source.coordinates(state, coordinates[first : first + source.chunk])
        flat = coordinates.reshape(len(values), -1)
        return Evaluation(
            self._joined(outputs), self._summed(flat) if fields and self._overlapping else flat, fallbacks
        )

    def evaluate_for_moments(self, values: Floats) -> tuple[Floats, AddMoments] | None:
        """The outputs, and fields that are formed only as they are summed; None where they cannot be."""
        source, outputs = self.source, []
        if self._overlapping or not isinstance(source, PolynomialSource):
            return None
        if not source.can_sum(rows := source.prepare(values)):
            return None
        state = self._state(len(rows))
        for first in range(0, len(rows), source.chunk):
            chunk, own = rows[first : first + source.chunk], state[first // LANES :][: len(self._entries)]
            source.fill(chunk, self._entries[: len(own)], False)
            outputs.append(source.system.solve(self._entries[: len(own)], own, len(chunk)))
        return self._joined(outputs), partial(source.add_moments, rows, state)

    def _state(self, draws: int) -> Floats:
        tiles = -(-draws // LANES)
        if tiles > len(self._states):
            self._states = self.source.system.empty_state(tiles)
        return self._states[:tiles]

    def _joined(self, outputs: Sequence[Floats]) -> Floats:
        joined = np.concatenate(outputs)
        return joined.reshape(len(joined), len(self.loads), joined.shape[1] // len(self.loads))

    def _summed(self, coordinates: Floats) -> Floats:
        fields = np.zeros((len(coordinates), len(self.loads), self._nodes))
        start = 0
        for piece in self._by_block:
            values = piece.values(coordinates[:, start : start + piece.width])
            fields[:, self.loads.index(piece.load), piece.nodes] += values
            start += piece.width
        return fields.reshape(len(coordinates), -1)


class CoarseModel:
    """A `Level`."""

    def __init__(
        self,
        name: str,
        groups: Sequence[LoadGroup],
        local_values: Callable[[Draws], Floats],
        width: int,
        nodes: int,
    ) -> None:
        """``width`` counts the numbers that one draw holds on its way to the local values."""
        self.name = name
        self.groups = groups
        self.unknowns = max(group.source.system.unknowns for group in groups)
        self.work: float | None = None
        """Counted seconds for a sample, where they are known."""
        self._local_values = local_values
        self._order = np.argsort(np.concatenate([group.loads for group in groups]))
        self.fields = PiecewiseFields(
            [piece for group in groups for piece in group.pieces], len(self._order), nodes
        )
        chunk = max(group.source.chunk for group in groups)
        affordable = int(np.clip(_BATCH_BYTES // (8 * (self.fields.size + width)), 1, _LONGEST_BATCH))
        self.batch = max(affordable - affordable % chunk, min(chunk, max(LANES, 16 * affordable)))

    def evaluate(self, draws: Draws, fields: bool = False) -> Evaluation:
        return self.at_local_values(self._local_values(draws), fields)

    def at_local_values(self, values: Floats, fields: bool = False) -> Evaluation:
        found = [group.evaluate(values, fields) for group in self.groups]
        parts = [part.coordinates for part in found if fields and part.coordinates is not None]
        coordinates = None if not parts else parts[0] if len(parts) == 1 else np.hstack(parts)
        outputs = self._in_order([part.outputs for part in found])
        return Evaluation(outputs, coordinates, sum(part.fallbacks for part in found))

    def evaluate_for_moments(self, draws: Draws) -> tuple[Evaluation, UnformedFields | None]:
        """See `SummingLevel`."""
        values, found = self._local_values(draws), []
        for group in self.groups:
            if (own := group.evaluate_for_moments(values)) is None:
                return self.at_local_values(values, fields=True), None
            found.append(own)

        def add(count: int, mean: Floats, gram: Floats) -> None:
            first = 0
            for group, (_, add_own) in zip(self.groups, found, strict=True):
                add_own(count, *self.fields.from_piece(first, mean, gram))
                first += len(group.pieces)

        return Evaluation(self._in_order([outputs for outputs, _ in found])), UnformedFields(len(draws), add)

    def _in_order(self, outputs: Sequence[Floats]) -> Floats:
        joined = np.concatenate(outputs, axis=1)[:, self._order]
        return joined.reshape(len(joined), -1)
