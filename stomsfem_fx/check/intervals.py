"""95% intervals for the means of the fine model."""

from dataclasses import dataclass

import numpy as np

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.check.audit import Audit
from stomsfem_fx.interfaces import Estimate, Tails
from stomsfem_fx.sampling import Scales
from stomsfem_fx.sampling.tails import NORMAL_95

FEWEST_CARRIERS = 4
"""With fewer draws behind the spread, its estimate is no more than a guess."""
_NOTICEABLE_SHARE = 0.1
"""Of the interval. Rare draws that reach less far cannot spoil it."""


@dataclass(frozen=True, eq=False)
class Intervals:
    limits: Floats
    """(2, columns)"""
    unknown: Bools
    """Where so few draws carry the error that the limits may not hold."""
    carriers: Floats


def intervals(
    estimate: Estimate, audit: Audit | None, scales: Scales, is_chosen: bool, unseen: Floats
) -> Intervals | None:
    """The mean less its bias, within both errors; stretched to hold the mean as it is reported.

    ``audit`` is None for an estimate of the fine model itself. Points that were chosen have no sampling
    error, and their interval is for the mean over those points. ``unseen`` is a further `Tails.reach`.
    """
    zeros = np.zeros_like(estimate.mean)
    error = zeros if is_chosen else estimate.standard_error
    if error is None:
        return None
    tails = audit.tails if audit else estimate.tails
    if tails is None or is_chosen:
        tails = Tails(np.array([zeros, zeros]), zeros + np.inf)
    centre, round_off = estimate.mean, scales.round_off(estimate.mean[None])
    if audit:
        error = error if audit.sampling_error is None else audit.sampling_error
        centre, error = centre - audit.bias, np.hypot(error, audit.bias_error)
    below, above = NORMAL_95 * error + np.maximum(tails.reach, unseen) + round_off
    limits = np.minimum(centre - below, estimate.mean), np.maximum(centre + above, estimate.mean)
    is_felt = tails.reach.max(axis=0) > np.maximum(_NOTICEABLE_SHARE * NORMAL_95 * error, round_off)
    is_rare = (tails.carriers < FEWEST_CARRIERS) & (is_felt | (tails.carriers == 0))
    return Intervals(np.array(limits), is_rare, tails.carriers)
