"""Plain Monte Carlo."""

from functools import partial

from stomsfem_fx.interfaces import Estimate, SamplingContext
from stomsfem_fx.media import Draws
from stomsfem_fx.sampling import RandomSampler, Series


class MonteCarlo(RandomSampler):
    """Averages over independent random draws.

    The mean of N draws (Hou, Li and Zhang, equation (35)) has the standard error sigma / sqrt(N), whatever
    the number of variables. Sampling stops after ``samples`` draws, or once every output's standard error is
    within ``tolerance`` of the size of its mean.
    """

    name = "monte-carlo"
    needs_model = True
    takes_realisations = True

    def sample(self, context: SamplingContext) -> Estimate:
        draws = partial(Draws.random, context.laws, self.seed)
        return self.run(Series(context, [context.model()], draws, key=self))
