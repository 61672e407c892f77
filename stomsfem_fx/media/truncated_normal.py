"""Means of Gaussian variables that are known to lie between bounds."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import log_ndtr

from stomsfem_fx.arrays import Floats

_MAX_SWEEPS = 300
"""Expectation propagation need not converge, so its work is bounded."""
_STEP = 0.5
"""All entries are updated at once, which can oscillate unless it is damped."""
_SETTLED = 1e-6
"""In standard deviations: far below the error of the approximation itself."""
_MARGIN = 1e-6
"""In standard deviations. It keeps round-off from moving a measured cell into the next class."""


def truncated_moments(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of a standard normal variable between each pair of bounds."""
    # Probabilities keep their digits in the lower tail only, so the upper one is mirrored.
    sign = np.where(lower > -upper, -1.0, 1.0)
    low, high = np.sort([sign * lower, sign * upper], axis=0).clip(-1e8, 1e8)
    log_mass = log_ndtr(high) + np.log(-np.expm1(np.minimum(log_ndtr(low) - log_ndtr(high), -1e-300)))
    at_low, at_high = np.exp(-np.square([low, high]) / 2 - log_mass) / np.sqrt(2 * np.pi)
    mean = np.clip(at_low - at_high, low, high)
    variance = 1 + (low - mean) * at_low - (high - mean) * at_high
    # Far out that sum cancels, and the law is nearly exponential.
    far = np.minimum(1 / np.maximum(high**2, 1), (high - low) ** 2 / 12)
    return sign * mean, np.where((high < -100) | (variance < 1e-8), far, np.minimum(variance, 1))


def mean_within(covariance: Floats, lower: Floats, upper: Floats) -> Floats:
    """The mean of a zero-mean Gaussian vector, given that each entry lies between its bounds.

    This is expectation propagation (Minka, UAI 2001): each pair of bounds is replaced by the noisy
    measurement that has the same effect on its entry's mean and variance, until these settle. Unlike a Gibbs
    sampler it needs no seed, and close neighbours do not slow it. The result is always strictly between the
    bounds.
    """
    count, spread = len(lower), np.sqrt(covariance.diagonal())
    precision, pull = np.zeros(count), np.zeros(count)
    for _ in range(_MAX_SWEEPS):
        root = np.sqrt(precision)
        factor = cholesky(np.eye(count) + root[:, None] * covariance * root, lower=True)
        explained = solve_triangular(factor, root[:, None] * covariance, lower=True)
        variance = np.maximum(spread**2 - np.square(explained).sum(axis=0), 1e-14 * spread**2)
        mean = covariance @ pull - (explained @ pull) @ explained
        # The law of each entry given the bounds of all the others.
        others_variance = 1 / np.maximum(1 / variance - precision, 1 / spread**2)
        others_mean, width = others_variance * (mean / variance - pull), np.sqrt(others_variance)
        shift, shrink = truncated_moments((lower - others_mean) / width, (upper - others_mean) / width)
        bounded_mean = others_mean + width * shift
        bounded_variance = np.maximum(others_variance * shrink, 1e-10 * spread**2)
        if (np.abs(bounded_mean - mean) / spread).max() < _SETTLED and np.allclose(
            bounded_variance, variance, rtol=1e-3, atol=0
        ):
            break
        precision += _STEP * (np.maximum(1 / bounded_variance - 1 / others_variance, 0) - precision)
        pull += _STEP * (bounded_mean / bounded_variance - others_mean / others_variance - pull)
    margin = np.minimum(_MARGIN * spread, (upper - lower) / 4)
    return np.clip(bounded_mean, lower + margin, upper - margin)
