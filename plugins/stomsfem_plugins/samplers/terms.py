"""The terms of a multilevel estimate as they stand, and what they add up to. All is on rank 0."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from stomsfem_fx.interfaces import Floats, Tails
from stomsfem_fx.sampling import (
    Correction,
    ErrorRule,
    Scales,
    Series,
    corrected_variance,
    mean_and_std,
    tails_of,
)

_ROUND_OFF = 1e-7
"""A variance is good to about 1e-14 of the squared mean, so a smaller negative one is not reported."""


class LevelTerms:
    """The cheapest level's mean and each correction's, with their standard errors and their sum."""

    def __init__(
        self,
        base: Series,
        corrections: Sequence[Correction],
        rule: ErrorRule,
        unseen: Callable[[int], Floats],
    ) -> None:
        self.base, self.corrections, self.rule = base, corrections, rule
        self.at_rest = Scales.of(base.context).at_rest
        self.pairs = [correction.pairs() for correction in corrections]
        self.table: Floats = base.outputs() + sum(correction.changes() for correction in corrections)
        """The fine model's outputs for every draw, as far as they are known."""
        mean, self._base_std = mean_and_std(base.outputs())
        self.means = np.array([mean, *(pairs.mean(pairs.change) for pairs in self.pairs)])
        """(terms, columns)"""
        self.mean: Floats = self.means.sum(axis=0)
        self._drawing = self.error_of(self.table)
        first = np.hypot(self._drawing, unseen(base.count))
        self.errors = np.array([first, *(own.error(own.change) for own in self.pairs)])
        """(terms, columns): standard errors. The first is that of the draws themselves."""
        self.error: Floats = np.linalg.norm(self.errors, axis=0)

    def error_of(self, table: Floats) -> Floats:
        error = self.rule(table)
        return np.zeros(table.shape[1]) if error is None else error

    @cached_property
    def _variances(self) -> tuple[Floats, Floats]:
        steps = [(pairs.variance(pairs.lower), pairs.variance(pairs.upper)) for pairs in self.pairs]
        variance = _telescoped(self._base_std**2 * (1 - 1 / self.base.count), steps)
        # The spread about the sample mean lacks that mean's own variance, however the points were drawn.
        return variance + self._drawing**2, steps[-1][1]

    def std(self) -> tuple[Floats, int]:
        """And the number of variances that came out negative."""
        return _root(self.mean - self.at_rest, *self._variances)

    def spread(self) -> Floats:
        """What a mean of zero is measured against: the larger of the fine and the cheapest spread."""
        return np.sqrt(np.maximum(self._variances[0], self._base_std**2))

    def tails(self) -> Tails:
        own = tails_of(self.table)
        reach = np.linalg.norm([own.reach, *(pairs.reach(pairs.change) for pairs in self.pairs)], axis=0)
        is_complete = all(correction.is_complete for correction in self.corrections)
        return Tails(reach, own.carriers if is_complete else np.zeros_like(own.carriers))

    def fields(self, is_independent: bool) -> tuple[Floats, Floats | None, int]:
        """The mean, the standard deviation, and the number of nodes whose variance came out negative."""
        moments, count = self.base.moments[0], self.base.count
        mean, steps = moments.mean(), []
        for correction in self.corrections:
            lower, upper = correction.field_moments(0), correction.field_moments(1)
            mean += upper[0] - lower[0]
            steps.append((lower[1], upper[1]))
        if count == 1:
            return mean, None, 0
        variance = _telescoped(moments.variance(ddof=0), steps) * count / (count - is_independent)
        return mean, *_root(np.ptp(mean, axis=1, keepdims=True), variance, steps[-1][1])


def _telescoped(variance: Floats, steps: Sequence[tuple[Floats, Floats]]) -> Floats:
    for lower, upper in steps:
        variance = corrected_variance(variance, lower, upper)
    return variance


def _root(scale: Floats, variance: Floats, substitute: Floats) -> tuple[Floats, int]:
    """A sum of differences can fall below zero: there, use the fine solves' own variance, and count it."""
    std = np.sqrt(np.where(variance < 0, substitute, variance))
    return std, int((variance < -((_ROUND_OFF * scale) ** 2)).sum())
