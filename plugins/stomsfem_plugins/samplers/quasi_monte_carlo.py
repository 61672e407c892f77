"""Randomised quasi-Monte Carlo."""

from dataclasses import replace
from functools import partial

from pydantic import Field

from stomsfem_fx.interfaces import Estimate, SamplingContext, log
from stomsfem_fx.sampling import RandomSampler, Series
from stomsfem_plugins.samplers.sobol import (
    MAX_DIMENSIONS,
    REPLICATES,
    SOBOL_RATE,
    SobolDraws,
    replicate_error,
)


class QuasiMonteCarlo(RandomSampler):
    """Averages over scrambled Sobol points, with errors from independent replicates.

    Sobol points fill the unit cube more evenly than random ones, and the laws' quantiles map them to the
    variables. For smooth outputs the error then falls like 1 / N or faster. A random scrambling (Owen, Ann.
    Statist. 25, 1997) makes the mean unbiased, so the scatter of the means of ``replicates`` independent
    scramblings gives its standard error. With ``tolerance``, N doubles until that error meets it.
    """

    name = "quasi-monte-carlo"
    needs_model = True
    convergence_rate = SOBOL_RATE

    replicates: int = Field(
        REPLICATES, ge=2, le=1024, description="Independent scramblings that share the samples"
    )

    def sample(self, context: SamplingContext) -> Estimate:
        if len(context.laws) > MAX_DIMENSIONS:
            log.info("Sobol points serve the first %d variables; the others get random draws", MAX_DIMENSIONS)
        each = self.cap(context.columns) / self.replicates
        if self.samples and not self.adapts(context.columns) and each > 1:
            balanced = self.replicates * 2 ** (int(each).bit_length() - 1)
            if balanced != self.samples:
                log.info("Sobol points do best with a sample count such as %d or %d", balanced, 2 * balanced)
        series = Series(
            context, [context.model()], SobolDraws(context.laws, self.seed, self.replicates), key=self
        )
        error = partial(replicate_error, replicates=self.replicates)
        estimate = self.run(series, error, first=8 * self.replicates, doubling=True)
        return replace(
            estimate, details={**estimate.details, "replicates": min(self.replicates, series.count)}
        )
