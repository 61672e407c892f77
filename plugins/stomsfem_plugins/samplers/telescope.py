"""Quantiles of the fine model's outputs from the terms of a multilevel estimate, and the errors of spreads.

The lowest level has many samples, and so accurate quantiles. Each correction gives a map from one level's
quantiles to the next one's: a broken line through the two levels' sorted values on the same draws. A single
draw's noise cancels in it, as it does in a difference, and every draw helps the tails.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stomsfem_fx.interfaces import Bools, Floats
from stomsfem_fx.sampling import QUANTILES, ErrorRule, Pairs, student_factor

_LEVELS = np.array(QUANTILES)
_WINDOWS = 0.4 * np.minimum(_LEVELS, 1 - _LEVELS)
"""The density at a quantile is measured over this much probability on each side."""
_BENDS = {
    0: [],
    24: [0.5],
    100: [0.25, 0.75],
    400: [0.1, 0.35, 0.65, 0.9],
    3000: [0.025, 0.1, 0.35, 0.65, 0.9, 0.975],
}
"""From so many draws on, the line bends at these quantiles."""
_JACKKNIFE_GROUPS = 16
"""Each costs one more fit, and 16 give an error that is itself good to about a fifth."""
_ROUND_OFF = 1e-12
"""An output whose spread is below this share of its mean is constant."""


class Telescoped(NamedTuple):
    """Of one output. The statistics are its standard deviation, then each of the quantiles."""

    quantiles: Floats
    errors: Floats
    """(terms, statistics): standard errors"""
    difficulty: Floats
    """For each statistic, how many times the mean's error plain sampling leaves in it; at least 1."""


def telescoped(base: Floats, steps: Sequence[Pairs], rule: ErrorRule, fine: Floats) -> Telescoped:
    """``base`` holds the lowest level's own samples, whose error ``rule`` gives, and ``fine`` the same
    samples with their corrections. Each step has this one output."""
    spread, quantiles = fine.std() or 1.0, np.quantile(base, _LEVELS)
    below, above = np.quantile(fine, [_LEVELS - _WINDOWS, _LEVELS + _WINDOWS])

    def squares(deviations: Floats) -> Floats:
        """To first order, the spread changes as the mean of these."""
        return deviations**2 / (2 * spread)

    influences = np.column_stack(
        [squares(fine - fine.mean()), (base[:, None] > quantiles) * (above - below) / (2 * _WINDOWS)]
    )
    first = rule(influences)
    errors = [np.zeros(influences.shape[1]) if first is None else first]
    for pairs in steps:
        quantiles, of_quantiles = _mapped(quantiles, pairs.lower[:, 0], pairs.upper[:, 0], pairs.weights)
        lower, upper = (squares(values - pairs.mean(values)) for values in (pairs.lower, pairs.upper))
        errors.append(np.r_[pairs.error(upper - lower), of_quantiles])
    return Telescoped(np.sort(quantiles), np.array(errors), np.maximum(influences.std(axis=0) / spread, 1))


def _evenly(values: Floats, weights: Floats) -> Floats:
    """As many sorted values of equal weight, with the same distribution."""
    order = np.argsort(values)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp((np.arange(len(values)) + 0.5) / len(values), middles / weights.sum(), values[order])


def _mapped(quantiles: Floats, lower: Floats, upper: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The next level's quantiles, and their errors by the jackknife."""
    if len(lower) == 1:
        return quantiles + upper - lower, np.zeros_like(quantiles)
    shares, even = _BENDS[max(count for count in _BENDS if count <= len(lower))], _evenly(lower, weights)
    centre, bends = even.mean(), np.quantile(even, shares)
    width = even.std() if even.std() > _ROUND_OFF * abs(centre) else np.inf

    def basis(values: Floats) -> Floats:
        lines = np.column_stack([values - centre, np.maximum(values[:, None] - bends, 0)])
        return np.column_stack([np.ones(len(values)), lines / width])

    def fitted(kept: Bools) -> Floats:
        one, other = _evenly(lower[kept], weights[kept]), _evenly(upper[kept], weights[kept])
        return quantiles + basis(quantiles) @ np.linalg.lstsq(basis(one), other - one, rcond=1e-8)[0]

    count = min(len(lower), _JACKKNIFE_GROUPS)
    groups = np.arange(len(lower)) % count
    without = np.array([fitted(groups != group) for group in range(count)])
    return fitted(groups >= 0), without.std(axis=0) * np.sqrt(count - 1) * student_factor(max(count - 2, 2))
