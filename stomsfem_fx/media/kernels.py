"""Covariance functions: the built-in ones, and users' own."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, kve

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError

KEY = "medium.covariance"
_RESOLVED_LOSS = 0.03
"""Defines `CovarianceKernel.resolution`: for exp(-r^2) it is about a sixth of the length."""


@dataclass(frozen=True)
class CovarianceKernel:
    """The covariance of pairs of points. Both arguments have shape (dim, ...), and broadcast."""

    name: str
    between: Callable[[Floats, Floats], Floats]
    stationary: bool

    def at_lags(self, lags: Floats) -> Floats:
        """For a stationary kernel: (dim, ...) -> (...)"""
        return self.between(lags, np.zeros((len(lags),) + (1,) * (lags.ndim - 1)))

    def along(self, axis: int, dim: int) -> "CovarianceKernel":
        """A stationary kernel's correlation on one axis, as a kernel in one dimension."""
        variance = self.at_lags(np.zeros((dim, 1)))[0]

        def between(x: Floats, y: Floats) -> Floats:
            return self.at_lags(np.multiply.outer(np.eye(dim)[axis], (x - y)[0])) / variance

        return CovarianceKernel(self.name, between, True)

    def resolution(self, points: Floats) -> Floats:
        """For each axis, the distance over which the correlation falls by a few per cent."""
        lower, upper = points.min(axis=1), points.max(axis=1)
        fractions = 2.0 ** np.arange(-24, 0.1, 0.25)
        distances = np.ones(len(points))
        for axis in np.flatnonzero(upper > lower):
            extent = upper[axis] - lower[axis]
            half = np.outer(np.eye(len(points))[axis], fractions * extent / 2)
            x, y = (lower + upper)[:, None] / 2 + np.array([half, -half])
            variance = (self.between(x, x) + self.between(y, y)) / 2
            loss = 1 - self.between(x, y) / np.maximum(variance, 1e-300)
            first = int(np.argmax(loss > _RESOLVED_LOSS)) if loss.max() > _RESOLVED_LOSS else -1
            stretch = np.sqrt(_RESOLVED_LOSS / max(loss[-1], 1e-12)) if first < 0 else 1.0
            distances[axis] = extent * fractions[first] * stretch
        return distances

    def is_separable(self, resolution: Floats) -> bool:
        """Whether it is stationary and the product of its correlations along the axes."""
        if not self.stationary:
            return False
        dim = len(resolution)
        sizes = np.random.default_rng(0).normal(size=(dim, 256)) * np.geomspace(0.1, 100, 256)
        lags = resolution[:, None] * sizes
        product = np.prod([self.along(axis, dim).at_lags(lags[axis, None]) for axis in range(dim)], axis=0)
        return bool(np.abs(self.at_lags(lags) / self.at_lags(0 * lags) - product).max() < 1e-12)


@dataclass(frozen=True)
class RotatedKernel(CovarianceKernel):
    """It is ``aligned`` between the points ``rotation @ x`` and ``rotation @ y``."""

    aligned: CovarianceKernel
    rotation: Floats


@dataclass(frozen=True)
class NuggetKernel(CovarianceKernel):
    """It is ``prior``, plus ``nugget`` where the two points are the same."""

    prior: CovarianceKernel
    nugget: float


def with_nugget(prior: CovarianceKernel, nugget: float) -> NuggetKernel:
    def between(x: Floats, y: Floats) -> Floats:
        return prior.between(x, y) + nugget * (x == y).all(axis=0)

    return NuggetKernel(f"{prior.name} with a nugget", between, prior.stationary, prior, nugget)


def with_even_variance(kernel: CovarianceKernel, variance: float) -> CovarianceKernel:
    """The same correlations, with this variance everywhere."""

    def between(x: Floats, y: Floats) -> Floats:
        return variance * kernel.between(x, y) / np.sqrt(kernel.between(x, x) * kernel.between(y, y))

    return CovarianceKernel(kernel.name, between, kernel.stationary)


def build_kernel(
    covariance: Any,
    lengths: Sequence[float] | float | None,
    variance: float,
    smoothness: float | None,
    dim: int,
    angles: Sequence[float] | None = None,
) -> CovarianceKernel:
    """From a name, a function of the scaled distance or of two points, or a GSTools model."""
    scales = np.atleast_1d(np.array(1.0 if lengths is None else lengths, dtype=float))
    if len(scales) not in (1, dim):
        raise InputError(f"give one length, or {dim}: one for each axis of the mesh", "medium.lengths")
    if angles is not None:
        _check_angles(angles, covariance, len(scales), dim)
    scales = np.broadcast_to(scales, dim)
    if hasattr(covariance, "cov_spatial"):
        return _from_gstools(covariance, variance, dim)
    if isinstance(covariance, str):
        name, profile = covariance, _profile(covariance, smoothness or 0.5)
        name += f" of smoothness {smoothness:g}" if covariance == "matern" else ""
    elif _takes_two_arguments(covariance):
        function = _checked(covariance, "two arrays of points, each (dim, n)")
        return CovarianceKernel("a function", lambda x, y: variance * _on_flat_points(function, x, y), False)
    else:
        radial = _checked(covariance, "an array of n distances")
        name, profile = "a function", lambda square: radial(np.sqrt(square).ravel()).reshape(square.shape)

    def between(x: Floats, y: Floats) -> Floats:
        square = np.square((x[0] - y[0]) / scales[0])
        for axis in range(1, dim):
            square = square + np.square((x[axis] - y[axis]) / scales[axis])
        return variance * profile(square)

    aligned = CovarianceKernel(name, between, True)
    return _rotated(aligned, angles, dim) if angles is not None and any(angles) else aligned


def _check_angles(angles: Sequence[float], covariance: Any, length_count: int, dim: int) -> None:
    key = "medium.angles"
    if hasattr(covariance, "cov_spatial"):
        raise InputError("has no effect with a GSTools model, which has its own angles", key)
    if callable(covariance) and _takes_two_arguments(covariance):
        raise InputError("has no effect with a function of two points", key)
    if len(angles) != (1 if dim == 2 else 3):
        raise InputError(f"a {dim}D mesh takes {'one angle' if dim == 2 else 'three angles'}", key)
    if length_count == 1:
        raise InputError("has no effect unless lengths gives one for each axis", key)


def _rotated(aligned: CovarianceKernel, degrees: Sequence[float], dim: int) -> RotatedKernel:
    """As in GSTools: the axes turn about z, then about y, then about x, each by the right-hand rule."""
    axes = np.eye(dim)
    for angle, (first, second) in zip(np.radians(degrees), ((0, 1), (2, 0), (1, 2)), strict=False):
        turn = np.eye(dim)
        turn[first, first] = turn[second, second] = np.cos(angle)
        turn[second, first], turn[first, second] = np.sin(angle), -np.sin(angle)
        axes = turn @ axes

    def between(x: Floats, y: Floats) -> Floats:
        return aligned.at_lags(np.tensordot(axes.T, x - y, axes=1))

    return RotatedKernel(f"{aligned.name}, rotated", between, True, aligned, axes.T)


def _profile(name: str, smoothness: float) -> Callable[[Floats], Floats]:
    """The correlation as a function of r squared."""
    if name == "squared-exponential":
        # The cap avoids subnormal numbers, which are slow to make and to multiply.
        return lambda square: np.exp(-np.minimum(square, 200))
    if name == "spherical":
        return _spherical
    matern = _matern(0.5 if name == "exponential" else smoothness)
    factor = 1.0 if name == "exponential" else 2 * smoothness
    return lambda square: matern(np.sqrt(factor * square))


def _spherical(square: Floats) -> Floats:
    r = np.sqrt(np.minimum(square, 1))
    return (1 - r) ** 2 * (1 + r / 2)


def _matern(order: float) -> Callable[[Floats], Floats]:
    """z -> 2^(1 - order) z^order K_order(z) / Gamma(order)"""
    polynomial = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}.get(order)
    if polynomial:
        return lambda z: np.polyval(polynomial, z) * np.exp(-np.minimum(z, 200))
    from scipy.interpolate import CubicSpline

    # Bessel functions cost ten times as much as a table that is good to round-off.
    nodes = np.linspace(np.log(1e-14), np.log(60 + 15 * np.sqrt(order)), 20_000)
    z = np.exp(nodes)
    logarithm = (1 - order) * np.log(2) - gammaln(order) + order * nodes + np.log(kve(order, z)) - z
    if order > 2:  # where the Bessel function overflows, two terms of the series are enough
        series = z**2 / (4 * (order - 1))
        series = np.minimum(series**2 / (2 * (order - 2)), series / 2) - series
        logarithm = np.where(np.isfinite(logarithm), logarithm, series)
    table = CubicSpline(nodes, np.exp(logarithm))
    return lambda at: np.where(at > 0, table(np.log(np.clip(at, z[0], z[-1]))), 1.0)


def _from_gstools(model: Any, variance: float, dim: int) -> CovarianceKernel:
    if model.dim != dim or getattr(model, "latlon", False):
        raise InputError(f"the GSTools model must be Cartesian with dim = {dim}, like the mesh", KEY)

    def pairs(x: Floats, y: Floats) -> Floats:
        return model.cov_spatial(x - y) + model.nugget * (x == y).all(axis=0)

    return CovarianceKernel(
        f"GSTools {model.name}", lambda x, y: variance * _on_flat_points(pairs, x, y), True
    )


def _takes_two_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(0)
    except TypeError:
        return True
    except ValueError:  # a compiled function that does not tell
        pass
    return False


def _on_flat_points(function: Callable[[Floats, Floats], Floats], x: Floats, y: Floats) -> Floats:
    x, y = np.broadcast_arrays(x, y)
    return function(x.reshape(len(x), -1), y.reshape(len(y), -1)).reshape(x.shape[1:])


def _checked(function: Callable[..., Any], takes: str) -> Callable[..., Floats]:
    def call(*arguments: Floats) -> Floats:
        contract = f"the function must take {takes}, and give n finite covariances"
        try:
            values = np.broadcast_to(np.asarray(function(*arguments), dtype=float), arguments[0].shape[-1:])
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(f"{contract} ({error})", KEY) from error
        if not np.isfinite(values).all():
            raise InputError(contract, KEY)
        return values

    return call


def not_a_covariance() -> InputError:
    return InputError("the function is not a covariance: it is not positive semidefinite on this mesh", KEY)
