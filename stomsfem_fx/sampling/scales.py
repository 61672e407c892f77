"""What the outputs' errors are relative to, whatever the datum and the units."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces.sampler import SamplingContext

_ROUND_OFF = 1e-9


@dataclass(frozen=True, eq=False)
class Scales:
    """Each member has a value for each column."""

    at_rest: Floats
    """The output if u were its datum everywhere. Sizes are measured from it."""
    kinds: Ints
    """Outputs of one kind have the same unit once they are divided by their `units`."""
    units: Floats
    least: Floats
    """The round-off to expect from the sizes of the data alone."""

    @classmethod
    def of(cls, context: SamplingContext) -> Self:
        """A study's own. Any other context is taken to have outputs of one kind, and no datum."""
        zeros = np.zeros(len(context.columns))
        return getattr(context, "scales", None) or cls(zeros, zeros.astype(int), zeros + 1, zeros)

    def round_off(self, outputs: Floats) -> Floats:
        """Differences below this mean nothing, beside these (draws, columns)."""
        largest = np.zeros(self.kinds.max(initial=0) + 1)
        np.maximum.at(largest, self.kinds, abs(outputs - self.at_rest).max(axis=0, initial=0) / self.units)
        return np.maximum(_ROUND_OFF * largest[self.kinds] * self.units, self.least)
