"""The region of a block's variables that a fit covers, and the coordinates in which it interpolates."""

from functools import lru_cache

import numpy as np
from scipy.special import chdtri, ndtri

from stomsfem_fx.fem import ExtensionProblem
from stomsfem_fx.interfaces import Floats, InputError, LocalMedium, LocalProblem
from stomsfem_plugins.surrogates.interpolation.axes import Range

FALLBACK_PROBABILITY = 1e-6
"""The share of Gaussian draws outside the fit's range. Their direct solves then cost next to nothing."""
_LARGEST_LOG_CHANGE = 20.0
"""A factor of 5e8 in kappa, at which a cell solve has lost half its digits."""
_NEAR_POLE = 0.97
"""A pole at 1/0.97 lets polynomials gain only a factor of 1.3 a degree, so nearer ones are warped away."""


class Domain:
    """Points hold the standard variables that move kappa, each warped if it has a pole."""

    def __init__(self, medium: LocalMedium, tolerance: float, warps: Floats | None = None) -> None:
        laws = medium.laws
        self.medium = medium
        self.warps = warps
        self.active = np.flatnonzero((laws.width > 0) & medium.modes.any(axis=1))
        self.gaussian = laws.gaussian[self.active]
        self.centre = medium.kappa(self.values(np.zeros((1, len(self)))))[0]
        self.radius = self._radius()
        # An error e in the mean square grows to e exp(radius^2 / (4 spread^2)) at the rim, where it
        # must stay well below 1.
        spread = np.clip(self.radius / np.sqrt(4 * np.log(max(0.1 / tolerance, 2))), 1, 1.15)
        self.spread = round(float(spread), 2)
        self.ranges = [Range(self.radius, self.spread) if normal else Range() for normal in self.gaussian]

    def __len__(self) -> int:
        return len(self.active)

    def values(self, points: Floats) -> Floats:
        standard = np.zeros((len(points), len(self.medium.laws)))
        standard[:, self.active] = points
        return self.medium.laws.from_standard(
            standard if self.warps is None else unwarp(standard, self.warps)
        )

    def distances(self, points: Floats) -> Floats:
        return np.sqrt(points**2 @ self.gaussian)

    def weights(self, points: Floats) -> Floats:
        return np.exp(-(points**2 @ self.gaussian) / (4 * self.spread**2))

    def moves(self) -> Floats:
        """The root mean square change in log kappa when each variable alone goes from 0 to 1."""
        kappa = self.medium.kappa(self.values(np.eye(len(self))))
        return np.sqrt(np.mean(np.log(kappa / self.centre) ** 2, axis=1))

    def fresh_points(self, count: int) -> Floats:
        """A Latin hypercube sample of the laws."""
        shares, laws = _latin_hypercube(count, len(self)), self.medium.laws
        normal = ndtri(shares).clip(laws.lowest[self.active], laws.highest[self.active])
        return np.where(self.gaussian, normal, 2 * shares - 1)

    def rim_points(self, count: int, radius: float) -> Floats:
        points = self.fresh_points(count)
        return np.where(self.gaussian, points * (radius / self.distances(points))[:, None], points)

    def scale(self, problem: LocalProblem) -> Floats | None:
        """`PolynomialForm.scale` for the mean of beta, where kappa mostly moves as a whole."""
        medium = self.medium
        if not len(self) or not problem.scales_with_kappa:
            return None
        cells = problem.block_cells if isinstance(problem, ExtensionProblem) else np.arange(len(medium.base))
        scale = np.concatenate([[medium.base[cells].mean()], medium.modes[:, cells].mean(axis=1)])
        values = self.values(np.concatenate([np.zeros((1, len(self))), self.fresh_points(8)]))
        moves = np.log(medium.kappa(values[1:])[:, cells] / self.centre[cells])
        factors = np.log(scale_factors(medium, scale, values))
        left = moves - (factors[1:] - factors[0])[:, None]
        # Dividing an affine kappa makes it rational, which must be worth it.
        gain = 0.4 if medium.transform.name == "none" else 0.95
        return scale if np.linalg.norm(left) < gain * np.linalg.norm(moves) else None

    def pole_warps(self) -> Floats | None:
        """1/t at which kappa would vanish, for the bounded variables whose range ends just short of that."""
        medium, laws = self.medium, self.medium.laws
        if medium.transform.name != "none" or not len(self):
            return None
        reach = np.where(laws.gaussian, self.radius, 1.0)
        low, high = laws.from_standard(np.array([-reach, reach]))
        least = medium.base + low @ np.maximum(medium.modes, 0) + high @ np.minimum(medium.modes, 0)
        slopes = medium.modes / least
        with np.errstate(divide="ignore", invalid="ignore"):
            poles = [low - 1 / slopes.max(axis=1).clip(min=0), high + 1 / abs(slopes.min(axis=1).clip(max=0))]
            below, above = np.nan_to_num(1 / laws.to_standard(np.array(poles)))
        warps = np.where(-below > above, below, above).clip(-1 + 1e-14, 1 - 1e-14)
        warps[laws.gaussian | (abs(warps) < _NEAR_POLE)] = 0
        return warps if warps.any() else None

    def _radius(self) -> float:
        """Of the ball that Gaussian variables seldom leave, unless a law or all reason ends within it."""
        if not self.gaussian.any():
            return float(np.inf)
        laws = self.medium.laws
        radius = float(np.sqrt(chdtri(np.sum(laws.gaussian & (laws.width > 0)), FALLBACK_PROBABILITY)))
        radius = min(radius, float(np.minimum(-laws.lowest, laws.highest)[self.active].min()))
        directions = np.eye(len(self))[self.gaussian]
        for _ in range(60):
            with np.errstate(all="ignore"):
                values = self.values(radius * np.concatenate([directions, -directions]))
                kappa = self.medium.transform(self.medium.base + values @ self.medium.modes)
                if abs(np.log(kappa / self.centre)).max() < _LARGEST_LOG_CHANGE:
                    return radius
            radius *= 0.9
        raise InputError("kappa is not positive and finite near the centre of its variables' laws", "medium")


def scale_factors(medium: LocalMedium, scale: Floats | None, values: Floats) -> Floats:
    return np.ones(len(values)) if scale is None else medium.transform(scale[0] + values @ scale[1:])


def warp(standard: Floats, warps: Floats) -> Floats:
    """Map [-1, 1] onto itself by the logarithm of the distance to the pole at 1/warps; 0 means none."""
    low, high = np.log1p(warps), np.log1p(-warps)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(warps == 0, standard, (2 * np.log1p(-warps * standard) - low - high) / (high - low))


def unwarp(warped: Floats, warps: Floats) -> Floats:
    low, high = np.log1p(warps), np.log1p(-warps)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(warps == 0, warped, -np.expm1((warped * (high - low) + low + high) / 2) / warps)


@lru_cache(maxsize=64)
def _latin_hypercube(count: int, variables: int) -> Floats:
    generator = np.random.default_rng([count, variables])
    strata = generator.permuted(np.tile(np.arange(count), (variables, 1)), axis=1).T
    return (strata + generator.uniform(0.01, 0.99, strata.shape)) / count
