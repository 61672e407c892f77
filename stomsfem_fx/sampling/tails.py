"""What the extreme values of a sample say about the error of its mean.

The mean plus or minus 1.96 standard errors fails where a few draws carry the spread: a sample that has too
few of them has a low mean and a low error at once.
"""

from collections.abc import Callable

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces.sampler import SamplingContext, Tails

ENOUGH_CARRIERS = 25
"""Cochran's rule for the normal interval: 25 times the squared skewness in samples."""
UNSEEN_DRAWS = 1.5
"""A 95% interval for a Poisson count reaches about this much higher than the normal one."""
EXTREMES = 16
"""So many draws lie beyond the edge of the crowd, on each side. A count of 16 is about normal already, so the
standard error covers what lies within.
"""
NORMAL_95 = 1.959964
"""A normal variable lies within this many standard deviations of its mean with probability 95%."""

_ROUND_OFF = 1e-11
"""A column that varies by less than this share of its mean is constant, and has no tails."""
_VALUES_AT_ONCE = 8192
"""Cubes are summed in parts that stay in the cache."""


def tails_of(table: Floats) -> Tails:
    """What the extreme values in each column of (samples, columns) add to the error of its mean.

    As in the gamma interval of Fay and Feuer, the true mean may hold 1.5 more draws like the most extreme
    one. That value is measured from the 17th most extreme, since the standard error covers the crowd within.
    """
    count = len(table)
    edge = min(EXTREMES, count // 2, count - 1)
    reach, carriers = np.zeros((2, table.shape[1])), np.full(table.shape[1], np.inf)
    deviations = np.empty(count)
    for index, column in enumerate(table.T):
        np.subtract(column, mean := column.mean(), out=deviations)
        if (largest := max(deviations.max(), -deviations.min())) <= _ROUND_OFF * abs(mean):
            continue
        deviations /= largest
        cubes = np.zeros(2)
        for part in np.array_split(deviations, 1 + count // _VALUES_AT_ONCE):
            cubes += np.maximum([part, -part], 0) @ part**2
        # With k equal outliers this is k. Each side counts alone, or outliers on both would cancel.
        carriers[index] = (deviations @ deviations) ** 3 / cubes.max() ** 2
        deviations.partition([edge, count - 1 - edge])
        beyond = deviations[edge] - deviations.min(), deviations.max() - deviations[count - 1 - edge]
        reach[:, index] = UNSEEN_DRAWS * largest * np.array(beyond) / count
    return Tails(reach, carriers)


def unseen_error(context: SamplingContext) -> Callable[[int], Floats]:
    """Collective. A function that gives, for a number of draws, what still rarer draws may add to each mean.

    It is expressed as a standard error. A study knows it for variables with heavy tails; for any other
    context it is zero.
    """
    if (far := getattr(context, "far_tails", None)) is None:
        return lambda _: np.zeros(len(context.columns))
    return lambda count: far.reach(count).max(axis=0) / NORMAL_95
