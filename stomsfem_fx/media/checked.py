"""The last guard before a solve, for values that no law's range could rule out beforehand."""

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError


def checked_kappa(kappa: Floats) -> Floats:
    """Give back kappa if it is positive and finite everywhere, and else raise an `InputError`."""
    if kappa.size and not (kappa.min() > 0 and kappa.max() < np.inf):
        worst = kappa.max() if kappa.min() > 0 else kappa.min()
        raise InputError(
            f"a sample gives kappa = {worst:.4g}, but kappa must be positive and finite", "medium"
        )
    return kappa
