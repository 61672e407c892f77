"""What the outputs' errors are relative to, whatever the datum and the units."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces.sampler import SamplingContext

_ROUND_OFF = 1e-9
"""Of the largest output of a kind. It leaves seven digits for the conditioning of a solve."""


@dataclass(frozen=True, eq=False)
class Scales:
    """What each output's error is measured against, so that it depends on neither the datum nor the units.

    The datum is a load's least Dirichlet value. Each member has one value for each column of the outputs.
    """

    at_rest: Floats
    """The output if u were its datum everywhere. Sizes are measured from it."""
    kinds: Ints
    """A label for each output. Those of one kind have the same unit once they are divided by their `units`.
    """
    units: Floats
    """The factor that makes an output comparable with the others of its kind."""
    least: Floats
    """The round-off to expect from the sizes of the data alone."""

    @classmethod
    def of(cls, context: SamplingContext) -> Self:
        """The scales of a study's context. Any other is taken to have outputs of one kind, and no datum."""
        zeros = np.zeros(len(context.columns))
        return getattr(context, "scales", None) or cls(zeros, zeros.astype(int), zeros + 1, zeros)

    def round_off(self, outputs: Floats) -> Floats:
        """For each column, the difference that is mere round-off beside these outputs, (draws, columns)."""
        largest = np.zeros(self.kinds.max(initial=0) + 1)
        np.maximum.at(largest, self.kinds, abs(outputs - self.at_rest).max(axis=0, initial=0) / self.units)
        return np.maximum(_ROUND_OFF * largest[self.kinds] * self.units, self.least)
