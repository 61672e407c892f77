"""The ``interpolation`` surrogate and its options."""

from math import exp, lgamma, log, log10
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stomsfem_fx.fem import ExtensionProblem
from stomsfem_fx.interfaces import Arrays, Fit, LocalMedium, LocalProblem, Surrogate
from stomsfem_fx.polynomials import smolyak_size
from stomsfem_plugins.surrogates.direct import DirectFit
from stomsfem_plugins.surrogates.interpolation.adaptive import AdaptiveGrid
from stomsfem_plugins.surrogates.interpolation.corners import (
    TIGHTENING,
    CornerFit,
    corner_arrays,
    nears_pole,
    without_corners,
)
from stomsfem_plugins.surrogates.interpolation.domain import Domain
from stomsfem_plugins.surrogates.interpolation.fit import InterpolationFit
from stomsfem_plugins.surrogates.interpolation.fitting import fit_arrays
from stomsfem_plugins.surrogates.interpolation.grids import InterpolationGrid, LevelGrid, TensorGrid
from stomsfem_plugins.surrogates.interpolation.snapshots import CellSolutions

_POINTS_TO_START = 20
"""For each variable. With fewer points than this, a fit that may fall back is not tried."""


class Interpolation(Surrogate):
    """Interpolates each block's local matrix and basis in the block's own variables.

    This is the random interpolation method of Hou, Li and Zhang, section 3.1. Offline (Algorithm 1), the cell
    problems are solved at the nodes of a grid in the local variables xi. Online (Algorithm 2),

        S(xi) = sum over j of S_j p_j(xi),

    with products p_j of one-dimensional polynomials, and likewise for the basis. S is analytic in xi, so the
    error falls exponentially with the degree (section 3.1.1).

    The grid grows until the error at fresh points, relative to the block's energy, is within ``tolerance``,
    or until it has ``max_points`` nodes. Terms that the tolerance does not need are then dropped, and the
    basis is compressed to a few reduced functions by `POD`.
    """

    name: ClassVar[str] = "interpolation"
    assumes_scaling = False

    grid: Literal["adaptive", "chebyshev", "legendre", "smolyak", "piecewise-linear"] = Field(
        "adaptive", description="The nodes; chebyshev and legendre are tensor grids, the others sparse."
    )
    tolerance: float = Field(1e-4, gt=0, lt=1, description="Error relative to each block's energy.")
    max_points: int = Field(2000, ge=1, le=10_000, description="The most nodes for one block.")
    nodes: int | None = Field(
        None, ge=1, le=65, description="Fixes the nodes per variable of a chebyshev or legendre grid."
    )
    level: int | None = Field(
        None, ge=0, le=10, description="Fixes the level of a smolyak or piecewise-linear grid."
    )
    fallback: bool = Field(False, description="Solve a block that misses the tolerance for every sample.")

    @model_validator(mode="after")
    def _size_suits_grid(self) -> Self:
        if self.nodes is not None and self.grid not in ("chebyshev", "legendre"):
            raise ValueError('nodes needs grid = "chebyshev" or "legendre"')
        if self.level is not None and self.grid not in ("smolyak", "piecewise-linear"):
            raise ValueError('level needs grid = "smolyak" or "piecewise-linear"')
        return self

    def fit(self, problem: LocalProblem, medium: LocalMedium) -> Fit:
        if not self.fallback:
            return self._interpolated(problem, medium)
        direct = DirectFit(problem, medium)
        if len(medium.laws) * _POINTS_TO_START > self.max_points:
            return direct
        fit = self._interpolated(problem, medium)
        direct.solves = fit.solves
        return fit if fit.error <= self.tolerance else direct

    def _interpolated(self, problem: LocalProblem, medium: LocalMedium) -> Fit:
        problem = problem.affine() or problem
        snapshots = CellSolutions(problem, Domain(medium, self.tolerance), self.tolerance)
        if not isinstance(problem, ExtensionProblem) or problem.corners is None or self._fixed:
            return InterpolationFit(medium, self._fit(snapshots))
        attempts = [] if nears_pole(problem, snapshots) else [self._fit(snapshots)]
        if not attempts or attempts[0]["error"] > 10 * max(self.tolerance, 10 * snapshots.noise):
            tight = self.model_copy(update={"tolerance": TIGHTENING * self.tolerance})
            domain = Domain(medium, tight.tolerance)
            smooth = tight._fit(CellSolutions(without_corners(problem), domain, tight.tolerance))
            attempts.append(corner_arrays(problem, smooth, snapshots, self.tolerance))
        return self.restore(problem, medium, min(attempts, key=lambda arrays: arrays["error"].item()))

    def restore(self, problem: LocalProblem, medium: LocalMedium, arrays: Arrays) -> Fit:
        if not arrays:
            return DirectFit(problem, medium)
        return (CornerFit if "corner_modes" in arrays else InterpolationFit)(medium, arrays)

    def expected_solves(self, variables: int) -> float:
        return 2.0 if variables == 0 else 10 + min(self._points_needed(variables), self.max_points)

    def advice(self, variables: int) -> str | None:
        if self.fallback or self._points_needed(variables) <= self.max_points / (1 if self._fixed else 2):
            return None
        return (
            f"{variables} variables in a block are too many to interpolate well within {self.max_points:,} "
            'points. Use surrogate.name = "reduced-basis", smaller blocks, or a lower parametrizer.energy '
            'with sampler.name = "multilevel"'
        )

    @property
    def _fixed(self) -> bool:
        return self.nodes is not None or self.level is not None

    def _points_needed(self, variables: int) -> float:
        if self.level is not None:
            return min(smolyak_size("clenshaw-curtis", variables, self.level), 1e30)
        degree = 2 + 0.7 * -log10(self.tolerance)
        if self.grid in ("chebyshev", "legendre"):
            return exp(min(variables * log(self.nodes or degree + 1), 70))
        total_degree = lgamma(variables + degree + 1) - lgamma(variables + 1) - lgamma(degree + 1)
        waste = {"adaptive": 1, "smolyak": 3, "piecewise-linear": 0.1 / self.tolerance**0.5 + 1}[self.grid]
        return waste * exp(min(total_degree, 70))

    def _fit(self, snapshots: CellSolutions) -> Arrays:
        """Where kappa nearly vanishes and a plain fit fails, try again in warped variables."""
        arrays, domain = self._fit_once(snapshots), snapshots.domain
        if arrays["error"] <= self.tolerance or self._fixed or (warps := domain.pole_warps()) is None:
            return arrays
        domain = Domain(domain.medium, self.tolerance, warps)
        warped = self._fit_once(CellSolutions(snapshots.problem, domain, self.tolerance))
        solves = np.array(arrays["solves"] + warped["solves"])
        return (warped if warped["error"] < arrays["error"] else arrays) | {"solves": solves}

    def _fit_once(self, snapshots: CellSolutions) -> Arrays:
        domain = snapshots.domain
        arrays = fit_arrays(snapshots, self._grid(snapshots), self.tolerance, self._fixed)
        snapshots.forget()
        if self.grid == "piecewise-linear" and len(domain):
            arrays["hat_reach"] = np.where(domain.medium.laws.gaussian, domain.radius, 1.0)
        return arrays

    def _grid(self, snapshots: CellSolutions) -> InterpolationGrid:
        if self.grid == "adaptive":
            return AdaptiveGrid(snapshots, self.max_points)
        if self.grid in ("chebyshev", "legendre"):
            return TensorGrid(snapshots, self.max_points, self.grid, self.nodes)
        return LevelGrid(snapshots, self.max_points, self.grid == "piecewise-linear", self.level)
