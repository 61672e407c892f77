"""Drawing from an ensemble's own realisations."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import InputError
from stomsfem_fx.media.ensemble import EnsembleMedium
from stomsfem_fx.media.laws import Laws
from stomsfem_fx.media.medium import Medium


def population_of(medium: Medium) -> int:
    """The number of realisations of a medium that is drawn as they are; 0 for any other."""
    return medium.realisations if isinstance(medium, EnsembleMedium) and not medium.is_resampled else 0


@dataclass(frozen=True, eq=False)
class RealisationLaws(Laws):
    """One variable: the realisation's number, from 1.

    Monte Carlo's stream takes them in order. Other streams, as for training and checks, pick at random.
    """

    population: int = 1

    @classmethod
    def among(cls, population: int) -> Self:
        centre, width = np.array([[(population + 1) / 2], [population / 2]])
        return cls(np.zeros(1, bool), np.zeros(1, bool), centre, width, population)

    def draw(self, seed: int, start: int, count: int, stream: int = 0) -> Floats:
        if stream:
            return np.rint(super().draw(seed, start, count, stream)).clip(1, self.population)
        return 1.0 + np.arange(start, start + count)[:, None]

    def indices(self, values: Floats) -> Ints:
        """(draws, 1) -> the realisations' places, from 0."""
        numbers = values[:, 0]
        if (unknown := (numbers != np.rint(numbers)) | (numbers < 1) | (numbers > self.population)).any():
            cause = (
                f"there is no realisation {numbers[unknown][0]:g}; they are numbered 1 to {self.population:,}"
            )
            raise InputError(cause, "medium.draws")
        return numbers.astype(int) - 1
