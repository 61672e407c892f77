"""Statistics of two levels that were evaluated on some draws of each stratum.

Stratum s holds N_s of the run's N draws and has the weight W_s = N_s / N. Of those, n_s were evaluated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.sampling.statistics import ErrorRule, student_factor
from stomsfem_fx.sampling.tails import tails_of

_PRIOR_DRAWS = 3
"""What the neighbours suggest for a stratum's variance counts as this many draws: enough to outweigh the two
draws that a rare stratum starts with, and few enough for more draws to overrule it.
"""
_SHARE_OF_JUMP = 0.25
"""Draws on the way to the next stratum lie half the jump off on average, and variances take the square."""
_HARMFUL_VARIANCE = 4.0
"""A control variate with over twice the spread adds variance, even if it is perfectly correlated."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """The outputs of two levels on the same draws, and stratified statistics of any values on those draws.

    Stratum s holds N_s of the run's N draws and has the weight W_s = N_s / N. Of those, n_s were evaluated.
    The methods take ``values`` as (evaluated draws, columns), ordered by stratum from the usual draws to the
    rarest, as `lower`, `upper` and `change` are.
    """

    lower: Floats
    """The outputs of the cheaper level."""
    upper: Floats
    """The outputs of the more accurate level."""
    counts: Ints
    """n_s: the evaluated draws of each stratum."""
    shares: Floats
    """W_s: each stratum's share of the run's draws."""
    covered: Floats
    """n_s / N_s: the share of each stratum that was evaluated."""
    usual_error: ErrorRule | None = None
    """The standard error of the first stratum's mean, where its draws are not independent."""

    @cached_property
    def weights(self) -> Floats:
        """The weight W_s / n_s of each evaluated draw. They sum to 1."""
        return np.repeat(self.shares / self.counts, self.counts)

    @cached_property
    def change(self) -> Floats:
        """The upper less the lower level's outputs."""
        return self.upper - self.lower

    def mean(self, values: Floats) -> Floats:
        """The stratified estimate of each column's mean: the sum of W_s times `means`."""
        return self.shares @ self.means(values)

    def means(self, values: Floats) -> Floats:
        """The mean within each stratum, as (strata, columns)."""
        return np.array([part.mean(axis=0) for part in self._split(values)])

    def error(self, values: Floats) -> Floats:
        """The standard error of `mean`, widened by Student's factor for Satterthwaite's degrees of freedom.

        The usual factor 1 - n/N is 1 - (n/N)^2 here. That adds the scatter of the draws which were not
        evaluated, and which the run's own sampling error therefore lacks.
        """
        variances, freedom = self.spreads(values)
        parts = (self.shares**2 * (1 - self.covered**2) / self.counts)[:, None] * variances
        total = parts.sum(axis=0)
        shares = np.divide(parts, total, out=np.ones_like(parts), where=total > 0)
        return np.sqrt(total) * student_factor(1 + np.maximum(1 / (shares**2 / freedom).sum(axis=0), 1))

    def spreads(self, values: Floats) -> tuple[Floats, Floats]:
        """(strata, columns): the variance within each stratum, and its degrees of freedom.

        Two or three draws can all miss what a stratum holds. Its variance is seldom below that of the
        stratum before it, and some of its draws come close to those of the next one.
        """
        own, freedom = self._variances(values), np.maximum(self.counts - 1.0, 1)[:, None]
        if self.usual_error and (error := self.usual_error(values[: self.counts[0]])) is not None:
            own[0] = self.counts[0] * error**2
        prior = np.zeros_like(own)
        rarity = np.minimum(self.shares[1:] / self.shares[:-1], 1)[:, None]
        prior[:-1] = _SHARE_OF_JUMP * rarity * (np.diff(self.means(values), axis=0) ** 2 + own[1:])
        prior[1:] = np.maximum(prior[1:], np.maximum.accumulate(own)[:-1])
        blend = (freedom * own + _PRIOR_DRAWS * prior) / (freedom + _PRIOR_DRAWS)
        return np.maximum(own, blend), freedom + _PRIOR_DRAWS * np.ones_like(own) * (len(own) > 1)

    def reach(self, values: Floats) -> Floats:
        """How much further the mean may lie below and above, for extreme draws that were not evaluated.

        It has the shape (2, columns), as `Tails.reach` has.
        """
        reaches = np.array([tails_of(part).reach for part in self._split(values)])
        return ((self.shares * (1 - self.covered))[:, None, None] * reaches).max(axis=0)

    def variance(self, values: Floats) -> Floats:
        """The stratified estimate of each column's variance over all the run's draws."""
        return self.pooled(self.means(values), self._variances(values))

    def pooled(self, means: Sequence[Floats] | Floats, variances: Sequence[Floats] | Floats) -> Floats:
        """An unbiased `variance` from each stratum's mean and variance, which may be fields."""
        mean = sum(share * own for share, own in zip(self.shares, means, strict=True))
        within = 1 - (self.covered + (1 - self.shares) * (1 - self.covered)) / self.counts
        parts = zip(self.shares, means, within, variances, strict=True)
        return np.sum(
            [share * ((own - mean) ** 2 + factor * var) for share, own, factor, var in parts], axis=0
        )

    def _variances(self, values: Floats) -> Floats:
        return np.array([part.var(axis=0, ddof=min(1, len(part) - 1)) for part in self._split(values)])

    def _split(self, values: Floats) -> list[Floats]:
        return np.split(values, np.cumsum(self.counts)[:-1])


def corrected_variance(known: Floats, lower: Floats, upper: Floats) -> Floats:
    """The upper level's variance, from the lower one's ``known`` variance and both on the same few draws.

    A lower level that varies far more than the upper one would add more noise than it takes away.
    """
    return np.where(lower > _HARMFUL_VARIANCE * upper, upper, known + upper - lower)
