"""The latent variables of a rough field, of which each model draws only as many as it feels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.media.laws import Draws, Laws
from stomsfem_fx.media.load_variables import LawsWithLoads

SAMPLED_LATENTS = 512
"""Samplers choose this many, which is about as far as Sobol points help. The draw's seed fixes the others."""


@dataclass(frozen=True, eq=False)
class LatentLaws(Laws):
    """A stretch of one endless sequence of standard normal variables, from number ``first`` on.

    Variable j of draw i is the same however many are drawn. So a coarse model that reads a thousand of
    them and the fine model that reads a million see the same medium.
    """

    first: int = 0
    """The number, in the endless sequence, of the first of these variables."""

    @classmethod
    def between(cls, first: int, stop: int) -> LatentLaws:
        """The variables from number ``first`` up to, but not including, ``stop``."""
        constants = (np.broadcast_to(value, max(stop - first, 0)) for value in (True, False, 0.0, 1.0))
        gaussian, logarithmic, centre, width = constants
        return cls(gaussian, logarithmic, centre, width, first)

    def __getitem__(self, chosen: Ints | slice) -> Laws:
        if isinstance(chosen, slice) and chosen.step is None:
            start, stop, _ = chosen.indices(len(self))
            return self.between(self.first + start, self.first + stop)
        return super().__getitem__(chosen)

    def draw(self, seed: int, start: int, count: int, stream: int = 0) -> Floats:
        """Draws ``start`` to ``start + count``. Each value depends only on the seed, the stream and its
        place."""
        bits = np.random.Philox(key=np.random.SeedSequence([seed, stream]).generate_state(2, np.uint64))
        generator, state = np.random.Generator(bits), bits.state
        values = np.empty((count, self.first + len(self)))
        for index, row in enumerate(values, int(start)):
            state["state"]["counter"][-1] = index  # each draw has a stretch of the counter to itself
            bits.state = state
            generator.standard_normal(out=row)
        return values[:, self.first :]

    def values_of(self, draws: Draws) -> Floats:
        """These variables in the draws. Those that the draws lack come from their seed, or else are zero."""
        known = draws.values.shape[1]
        if known >= len(self):
            return draws.values[:, : len(self)]
        if draws.numbers is not None:
            return draws.in_runs(self.values_of)
        if draws.seed is None:
            values: Floats = np.zeros((len(draws), len(self)))
        else:
            values = self.draw(draws.seed, draws.start, len(draws), draws.stream)
        values[:, :known] = draws.values
        return values


def sampled(laws: Laws) -> Laws:
    """The variables whose values a random sampler chooses."""
    if isinstance(laws, LawsWithLoads):
        return LawsWithLoads.beside(sampled(laws.medium), laws.loads)
    return laws[:SAMPLED_LATENTS] if isinstance(laws, LatentLaws) else laws
