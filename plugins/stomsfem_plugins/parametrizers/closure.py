"""The mean of log kappa on a block, estimated from the mean of beta there."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from stomsfem_fx.interfaces import Floats
from stomsfem_fx.media import Medium

_PROBES = 4
"""Draws of the field that measure the spread within blocks. Each already averages over all blocks."""
_TABLE_POINTS = 1024
"""The table's step is then about a sixtieth of a standard deviation, where the mean is constant."""
_QUADRATURE_POINTS = 256
"""Of equal probability, as T may jump. They resolve a class's share to 0.4%."""
_REACH = 8.0
"""In standard deviations of beta, which draws practically never exceed."""


def expected_logarithm(medium: Medium, shares: csr_array) -> Callable[[Floats], Floats]:
    """x -> E[log T(x + s Z)], where Z is standard normal and s the spread of beta about its block means.

    For facies this is the classes' mix that a block with the mean x is likely to hold.
    """
    field = medium.field
    fluctuation = field.sample(np.random.default_rng(0).standard_normal((_PROBES, field.size)))
    beta = medium.mean + fluctuation
    within = np.sqrt(max(np.mean(beta**2 @ shares.T - (beta @ shares.T) ** 2), 0))
    reach = _REACH * np.sqrt(np.mean(fluctuation**2, axis=0).max())
    means = np.linspace(medium.mean.min() - reach, medium.mean.max() + reach, _TABLE_POINTS)
    normal = ndtri((np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS)
    with np.errstate(over="ignore", divide="ignore"):
        table = np.log(medium.transform(means[:, None] + within * normal)).mean(axis=1)
    return lambda values: np.interp(values, means, table)
