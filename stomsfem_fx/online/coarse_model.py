"""The upscaled model as a batched map from draws to outputs and fields."""

from collections.abc import Callable, Sequence

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces import Evaluation
from stomsfem_fx.linalg import LANES
from stomsfem_fx.media import Draws
from stomsfem_fx.media.load_variables import split
from stomsfem_fx.online.fields import PiecewiseFields
from stomsfem_fx.online.solve import LoadGroup
from stomsfem_fx.sampling.moments import UnformedFields

_BATCH_BYTES = 24 << 20
"""A batch's variables and fields should stay in the shared cache while their moments are summed."""
_LONGEST_BATCH = 2048
"""Python's share of a sample is negligible by then."""


class CoarseModel:
    """A `Level`: draws give local values, which each group of loads solves for."""

    def __init__(
        self,
        name: str,
        groups: Sequence[LoadGroup],
        local_values: Callable[[Draws], Floats],
        width: int,
        nodes: int,
        variables: int,
    ) -> None:
        """``width`` counts the numbers that one draw holds on its way to the local values.

        ``variables`` is the number of the loads'.
        """
        self._variables = variables
        self.name = name
        self.groups = groups
        self.unknowns = max(group.system.unknowns for group in groups)
        self.work: float | None = None
        """Counted seconds for a sample, where they are known."""
        self._local_values = local_values
        self._order = np.argsort(np.concatenate([group.loads for group in groups]))
        self.fields = PiecewiseFields(
            [piece for group in groups for piece in group.pieces], len(self._order), nodes
        )
        chunk = max(group.blocks.chunk for group in groups)
        affordable = int(np.clip(_BATCH_BYTES // (8 * (self.fields.size + width)), 1, _LONGEST_BATCH))
        self.batch = max(affordable - affordable % chunk, min(chunk, max(LANES, 16 * affordable)))

    def evaluate(self, draws: Draws, fields: bool = False) -> Evaluation:
        return self.at_local_values(self._local_values(draws), fields, split(draws, self._variables)[1])

    def at_local_values(
        self, values: Floats, fields: bool = False, variables: Floats | None = None
    ) -> Evaluation:
        """The loads' variables are by default at their means."""
        variables = values[:, :0] if variables is None else variables
        found = [group.evaluate(values, variables, fields) for group in self.groups]
        parts = [part.coordinates for part in found if fields and part.coordinates is not None]
        coordinates = None if not parts else parts[0] if len(parts) == 1 else np.hstack(parts)
        outputs = self._in_order([part.outputs for part in found])
        return Evaluation(outputs, coordinates, sum(part.fallbacks for part in found))

    def evaluate_for_moments(self, draws: Draws) -> tuple[Evaluation, UnformedFields | None]:
        """See `SummingLevel`."""
        values, variables, found = self._local_values(draws), split(draws, self._variables)[1], []
        for group in self.groups:
            if (own := group.evaluate_for_moments(values, variables)) is None:
                return self.at_local_values(values, True, variables), None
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
