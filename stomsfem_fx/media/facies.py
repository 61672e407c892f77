"""Classes of material, from a Gaussian field that is cut at thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.media.transform import Transform
from stomsfem_fx.media.truncated_normal import truncated_moments

_SAME_VALUE = 1e-5
"""A value that a file has rounded to six digits still names its class."""


@dataclass(frozen=True, kw_only=True)
class Facies(Transform):
    """A step function, which need not rise. ``minimum`` and ``maximum`` are its extreme values."""

    values: tuple[float, ...]
    thresholds: tuple[float, ...]
    """The beta at which each class gives way to the next."""
    deviation: float
    """The standard deviation of beta for which the classes have their proportions."""

    def __call__(self, beta: Floats) -> Floats:
        return np.take(self.values, np.searchsorted(self.thresholds, beta))

    def inverse(self, kappa: Floats) -> Floats:
        """A class does not tell its beta, so this is the mean beta of the class; NaN for other values."""
        edges = self.edges / self.deviation
        means = self.deviation * truncated_moments(edges[:-1], edges[1:])[0]
        beta = np.full(np.shape(kappa), np.nan)
        # Exact matches go last, so that they win among classes of nearly the same value.
        for tolerance in (_SAME_VALUE, 0):
            for value, mean in zip(self.values, means, strict=True):
                beta[np.abs(kappa - value) <= tolerance * value] = mean
        return beta

    @property
    def edges(self) -> Floats:
        """Class k lies between edges k and k + 1."""
        return np.array([-np.inf, *self.thresholds, np.inf])

    def matches(self, kappa: Floats) -> Bools:
        """(n,) -> (n, classes): the classes that have each value, but for its rounding."""
        distance = np.abs(kappa[:, None] / self.values - 1)
        return distance <= np.minimum(distance.min(axis=1, keepdims=True), _SAME_VALUE)


def facies_transform(values: Sequence[float], proportions: Sequence[float], deviation: float) -> Facies:
    """The one that gives these shares for a beta of mean zero and this standard deviation."""
    quantiles = ndtri(np.cumsum(proportions)[:-1] / np.sum(proportions))
    # Rounded, since a transform's repr is part of the keys of stored models.
    deviation, *thresholds = (float(f"{each:.12g}") + 0.0 for each in deviation * np.r_[1, quantiles])
    return Facies(
        "facies",
        min(values),
        max(values),
        values=tuple(values),
        thresholds=tuple(thresholds),
        deviation=deviation,
    )
