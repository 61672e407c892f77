"""Quantiles of the fine model's outputs from the terms of a multilevel estimate, and the errors of spreads.

To first order, each statistic is the mean of a function of the output, its influence function. So each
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


class Telescoped(NamedTuple):
    """Of one output. The statistics are its standard deviation, then each of the quantiles."""

    quantiles: Floats
    errors: Floats
    """(terms, statistics): standard errors"""
    difficulty: Floats
    """For each statistic, how many times the mean's error plain sampling leaves in it; at least 1."""


def telescoped(base: Floats, pairs: Sequence[Pair], rule: ErrorRule) -> Telescoped:
    """``base`` holds the lowest level's own samples, whose error ``rule`` gives."""
    spread = base.std() or 1.0
    aligned, aligned_pairs = _aligned(base, pairs)
    quantiles = np.quantile(aligned, _LEVELS)
    widths = (np.quantile(aligned, _LEVELS + _WINDOWS) - np.quantile(aligned, _LEVELS - _WINDOWS)) / 2
    # A quantile that falls on a value which many samples share needs no correction.
    is_smooth = widths > _ROUND_OFF * abs(aligned).max()
    widths = np.where(is_smooth, widths, np.inf)
    bells = np.exp(-(((aligned[:, None] - quantiles) / widths) ** 2) / 2).mean(axis=0)
    slopes = np.where(is_smooth, np.sqrt(2 * np.pi) * widths / bells, 0)  # one over the density

    def influence(values: Floats, below: Floats) -> Floats:
        return np.column_stack([(values - values.mean()) ** 2 / (2 * spread), -slopes * below])

    own = influence(base, (aligned[:, None] <= quantiles).astype(float))
    first = rule(own)
    errors, shifts = [np.zeros(own.shape[1]) if first is None else first], np.zeros(len(_LEVELS))
    for pair, aligned_pair in zip(pairs, aligned_pairs, strict=True):
        lower, upper = (
            influence(values, ndtr((quantiles - matched[:, None]) / widths))
            for values, matched in zip(pair, aligned_pair, strict=True)
        )
        shifts += (upper - lower)[:, 1:].mean(axis=0)
        free = max(len(lower) - 2, 2)  # the alignment has used two degrees of freedom
        errors.append((upper - lower).std(axis=0) * student_factor(free) / np.sqrt(free))
    return Telescoped(np.sort(quantiles + shifts), np.array(errors), np.maximum(own.std(axis=0) / spread, 1))


def _aligned(base: Floats, pairs: Sequence[Pair]) -> tuple[Floats, list[Pair]]:
    """Replace each level by the straight line in it that best predicts the next, from the fine one down.

    The sum still telescopes, and a level that is off by a constant or a factor then moves no quantile.
    """
    offset, slope = 0.0, 1.0
    aligned: list[Pair] = []
    for lower, upper in reversed(pairs):
        target, centred = offset + slope * upper, lower - lower.mean()
        # A slope from a few values that barely differ would be noise, which the base's would magnify.
        if centred.std() > max(_LEAST_SHARE_OF_SPREAD * base.std(), _ROUND_OFF * abs(lower).max()):
            slope = float(centred @ target / (centred @ centred))
        offset = target.mean() - slope * lower.mean()
        aligned.insert(0, (offset + slope * lower, target))
    return offset + slope * base, aligned
