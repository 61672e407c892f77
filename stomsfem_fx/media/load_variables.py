"""The case's ``variables``, which multiply sources, boundary values and rates. They follow the medium's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.medium_spec import LawSpec
from stomsfem_fx.media.laws import Draws, Laws

_OWN_STREAMS = 2**41
"""Added to a draw's stream, for random numbers that nothing else uses."""


def laws_of(variables: Mapping[str, LawSpec]) -> Laws:
    return Laws.of(spec.law for spec in variables.values())


@dataclass(frozen=True, eq=False)
class LawsWithLoads(Laws):
    """The medium's variables, and then the loads'. Adding these changes no draw of the medium.

    A rough field's draws may hold more or fewer of its variables, so the loads' are counted from the end.
    """

    medium: Laws = field(kw_only=True)
    loads: Laws = field(kw_only=True)

    @classmethod
    def beside(cls, medium: Laws, loads: Laws) -> Laws:
        """The medium's laws themselves, if the loads have no variables."""
        if not len(loads):
            return medium
        both = Laws.joined([medium, loads])
        return cls(**{own.name: getattr(both, own.name) for own in fields(both)}, medium=medium, loads=loads)

    def draw(self, seed: int, start: int, count: int, stream: int = 0) -> Floats:
        own = self.loads.draw(seed, start, count, stream + _OWN_STREAMS)
        return np.hstack([self.medium.draw(seed, start, count, stream), own])

    def values_of(self, draws: Draws) -> Floats:
        if draws.values.shape[1] == len(self):
            return draws.values
        of_medium, own = split(draws, len(self.loads))
        return np.hstack([self.medium.values_of(of_medium), own])


def of_medium(laws: Laws) -> Laws:
    """Without the loads' variables."""
    return laws.medium if isinstance(laws, LawsWithLoads) else laws


def split(draws: Draws, count: int) -> tuple[Draws, Floats]:
    """The draws of the medium alone, and the values (draws, count) of the loads' variables."""
    first = draws.values.shape[1] - count
    return replace(draws, values=draws.values[:, :first]), draws.values[:, first:]
