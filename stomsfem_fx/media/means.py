"""Power means of positive values."""

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats

_NEARLY_GEOMETRIC = 0.01
"""Below this power, the plain formula would lose more than two digits."""


def power_means(values: Floats, shares: csr_array | Floats, power: float) -> Floats:
    """(draws, cells) -> (draws, groups): (sum of share * value^power)^(1/power); geometric for power 0.

    Each row of ``shares``, (groups, cells), adds up to 1.
    """
    if power == 0:
        return np.exp(np.log(values) @ shares.T)
    if abs(power) < _NEARLY_GEOMETRIC:  # value^power would round to 1
        return np.exp(np.log1p(np.expm1(power * np.log(values)) @ shares.T) / power)
    return (values**power @ shares.T) ** (1 / power)
