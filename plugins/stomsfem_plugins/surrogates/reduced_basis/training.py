"""The draws that a fit learns from and is tested on. They depend on the laws alone."""

import numpy as np

from stomsfem_fx.interfaces import Floats
from stomsfem_fx.media import Laws

_TRAINING, _VALIDATION = 1301, 1302
_GAUSSIAN_STRETCH = 1.3
"""Makes draws beyond three standard deviations about eight times as common."""


def training_values(laws: Laws, start: int, count: int) -> Floats:
    """Heavier in the tails than the laws, where a basis is most likely to fail."""
    standard = laws.to_standard(laws.draw(0, start, count, _TRAINING))
    # With many variables some are always in their tails, and stretching all would leave the typical set.
    stretch = 1 + (_GAUSSIAN_STRETCH - 1) * min(1, 2 / np.sqrt(max(len(laws), 1)))
    return laws.from_standard(np.where(laws.gaussian, stretch * standard, np.sin(np.pi / 2 * standard)))


def validation_values(laws: Laws, count: int) -> Floats:
    return laws.draw(0, 0, count, _VALIDATION)
