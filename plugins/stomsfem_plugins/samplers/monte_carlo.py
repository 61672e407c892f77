"""Plain Monte Carlo."""

from functools import partial

from stomsfem_fx.interfaces import Estimate, SamplingContext
from stomsfem_fx.media import Draws
from stomsfem_fx.sampling import RandomSampler, Series


class MonteCarlo(RandomSampler):
    """Independent random draws."""

    name = "monte-carlo"
    takes_realisations = True

    @property
    def needs_model(self) -> bool:
        return True

    def sample(self, context: SamplingContext) -> Estimate:
        draws = partial(Draws.random, context.laws, self.seed)
        return self.run(Series(context, [context.model()], draws, key=self))
