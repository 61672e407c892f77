"""The mean, spread and quantiles of the fine model's outputs, from the terms of a multilevel estimate.

Each statistic is, to first order, the mean of a function of the output, its influence function. So each
telescopes over the levels as the mean does, and gets a standard error in the same way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from stomsfem_fx.interfaces import Floats
from stomsfem_fx.sampling import QUANTILES, ErrorRule
from stomsfem_plugins.samplers.sobol import student_factor

_LEVELS = np.array(QUANTILES)
_WINDOWS = np.minimum(0.8 * np.minimum(_LEVELS, 1 - _LEVELS), 0.2)
"""Corrections to a quantile are averaged over the samples within about this probability of it."""
_LEAST_SHARE_OF_SPREAD = 0.5
_ROUND_OFF = 1e-12

type Pair = tuple[Floats, Floats]
"""One output on the same draws of a level and of the next."""


class Statistics(NamedTuple):
    """Of one output. The rows are its mean, its standard deviation and each of the quantiles."""

    values: Floats
    errors: Floats
    """(terms, rows): standard errors"""
    difficulty: Floats
    """How many times the mean's error plain sampling would leave in each."""
    aligned: Floats
    """The lowest level's samples, shifted and scaled to match the fine model."""


def telescoped(base: Floats, pairs: Sequence[Pair], rule: ErrorRule) -> Statistics:
    """``base`` holds the lowest level's own samples, whose error ``rule`` gives."""
    base, pairs = _aligned(base, pairs)
    mean, spread = base.mean(), base.std()
    quantiles = np.quantile(base, _LEVELS)
    widths = (np.quantile(base, _LEVELS + _WINDOWS) - np.quantile(base, _LEVELS - _WINDOWS)) / 2
    # Where many samples share one value, a quantile that falls on it needs no correction.
    is_smooth = widths > _ROUND_OFF * (abs(mean) + spread)
    widths = np.where(is_smooth, widths, 1.0)
    density = np.exp(-(((base[:, None] - quantiles) / widths) ** 2) / 2).mean(axis=0) / (
        np.sqrt(2 * np.pi) * widths
    )

    def influence(values: Floats, below: Floats) -> Floats:
        squares = (values - mean) ** 2 / (2 * spread or 1.0)
        return np.column_stack([values, squares, -below * is_smooth / np.maximum(density, 1e-300)])

    def smoothed(values: Floats) -> Floats:
        return influence(values, ndtr((quantiles - values[:, None]) / widths))

    own = influence(base, (base[:, None] <= quantiles).astype(float))
    first = rule(own)
    errors, shifts = [np.zeros(own.shape[1]) if first is None else first], np.zeros(own.shape[1])
    for lower, upper in pairs:
        change, count = smoothed(upper) - smoothed(lower), len(lower)
        shifts += change.mean(axis=0)
        # Two degrees of freedom went into the alignment, and its slope adds an error of its own.
        free = max(count - 2, 1)
        errors.append(change.std(axis=0) * student_factor(free + 1) / np.sqrt(max(free - 1, 1)))
    variance = spread**2 + (2 * spread or 1.0) * shifts[1] + errors[0][0] ** 2
    values = np.r_[mean + shifts[0], np.sqrt(max(variance, 0)), np.sort(quantiles + shifts[2:])]
    return Statistics(values, np.array(errors), np.maximum(own.std(axis=0) / (spread or 1.0), 1), base)


def _aligned(base: Floats, pairs: Sequence[Pair]) -> tuple[Floats, list[Pair]]:
    """Replace each level by the straight line in it that best predicts the next, from the fine one down.

    The sum still telescopes, and a level that is off by a constant or a factor then costs no samples.
    """
    offset, slope = 0.0, 1.0
    aligned: list[Pair] = []
    for lower, upper in reversed(pairs):
        target, centred = offset + slope * upper, lower - lower.mean()
        # A slope from a few values that barely differ would be noise, and the base's would magnify it.
        if (
            centred.std() > max(_LEAST_SHARE_OF_SPREAD * base.std(), _ROUND_OFF * abs(lower).max())
            and len(lower) > 3
        ):
            slope = float(centred @ target / (centred @ centred))
        offset = target.mean() - slope * lower.mean()
        aligned.insert(0, (offset + slope * lower, target))
    return offset + slope * base, aligned
