"""How far a draw takes kappa from its usual value, told from the variables alone."""

from typing import Self

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.media.affine import AffineMedium

_MOST_VARIABLES = 64
"""Among more, one or another is extreme in every draw."""


class Contrast:
    """It finds a fracture that has opened or a seal that has closed, which a coarse model may not feel."""

    def __init__(self, medium: AffineMedium, wild: Ints) -> None:
        self.medium, self.wild = medium, wild
        """The variables that can lie far from their median."""
        self.medians = medium.laws.from_standard(np.zeros((1, len(medium.laws))))
        beta, modes, entries = medium.beta(self.medians)[0], medium.modes, []
        kappa = medium.transform(beta)
        for variable in wild:
            own = np.arange(*modes.indptr[variable : variable + 2])
            entries.append(own[np.argmax(abs(modes.data[own]) / kappa[modes.indices[own]])])
        self._shapes, self._beta = modes.data[entries], beta[modes.indices[entries]]

    @classmethod
    def of(cls, medium: AffineMedium) -> Self | None:
        """None if no variable is wild, or very many are."""
        laws = medium.laws
        is_felt = (laws.width > 0) & (np.diff(medium.modes.indptr) > 0)
        wild = np.flatnonzero((laws.gaussian | laws.logarithmic) & is_felt)
        return cls(medium, wild) if 0 < len(wild) <= _MOST_VARIABLES else None

    def factors(self, values: Floats) -> Floats:
        """(draws, variables) -> (draws, wild): the factor by which each changes kappa, up or down."""
        transform, steps = self.medium.transform, values[:, self.wild] - self.medians[:, self.wild]
        factors = transform(self._beta + self._shapes * steps) / transform(self._beta)
        return np.maximum(factors, 1 / np.maximum(factors, np.finfo(float).tiny))

    def __call__(self, values: Floats) -> Floats:
        """Each draw's largest factor, less 1."""
        return self.factors(values).max(axis=1) - 1
