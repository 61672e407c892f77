"""The ``collocation`` sampler and its options."""

from collections.abc import Callable
from contextlib import closing
from math import log10
from typing import Literal

import numpy as np
from pydantic import Field

from stomsfem_fx.interfaces import Estimate, Floats, InputError, Sampler, SamplingContext, log
from stomsfem_fx.polynomials import RuleName, highest_level
from stomsfem_fx.sampling import MAX_GRID_POINTS
from stomsfem_plugins.samplers.collocation.refinement import (
    AdaptiveQuadrature,
    GridSequence,
    Quadrature,
    final_weights,
    settled,
)
from stomsfem_plugins.samplers.collocation.solutions import Solutions
from stomsfem_plugins.samplers.collocation.truncated import grid_for

DEFAULT_TOLERANCE = 1e-4
"""A tenth of the default upscaler's, so that quadrature adds little to the error."""
DEFAULT_CAP = 50_000
"""A case that needs more points is usually better served by quasi-Monte Carlo."""
_LEVEL_WITHOUT_OUTPUTS = 2
"""The lowest level that sees how variables interact."""
_MOST_COORDINATES = 2**27
"""Points times variables: 1 GB."""


class Collocation(Sampler):
    """Integrates on a sparse or tensor grid, for smooth dependence on a few independent variables.

        E[f] = sum over the points of w_i f(xi_i),

    as in Hou, Li and Zhang, section 4.1.2 and equation (39). A nested grid has few distinct projections on a
    block's own variables, so with ``lookup`` each block is solved at just those, and no surrogate is needed.
    Dependent variables are weighted by the ratio of their density to that of the laws.

    The grid has the given ``level``, or grows until the estimated error of every mean is within
    ``tolerance``. That estimate is the change from the level below, or the one of `AdaptiveQuadrature`.
    """

    name = "collocation"

    level: int | None = Field(None, ge=0, description="The grid's level; with a tolerance, the highest")
    tolerance: float | None = Field(
        None,
        gt=0,
        lt=1,
        description=f"Wanted relative error of every output's mean; {DEFAULT_TOLERANCE:g} without a level",
    )
    grid: Literal["smolyak", "tensor", "adaptive"] | None = Field(
        None, description="Default: smolyak if there is a level, else adaptive"
    )
    rule: RuleName = Field("clenshaw-curtis", description="In each variable; gauss is not nested")
    lookup: bool | None = Field(
        None, description="Solve blocks at the points instead of using the surrogate; default: if nested"
    )
    density: Callable[[Floats], Floats] | None = Field(
        None, description="From Python: the joint density of dependent variables at (points, variables)"
    )
    samples: int | None = Field(
        None, ge=1, description=f"The most points to spend on a tolerance, by default {DEFAULT_CAP:,}"
    )
    max_points: int = Field(1_000_000, ge=1, le=MAX_GRID_POINTS, description="Larger grids are refused")
    seed: int = Field(0, ge=0, description="Fixes the draws of the check")

    def validate_for(self, context: SamplingContext) -> None:
        if not context.supports_collocation:
            raise InputError(
                "collocation needs a few globally independent variables, which this parametrizer does not "
                'give; use parametrizer.name = "ismd", "sparse-pca" or "global-kl", or sampler.name = '
                '"quasi-monte-carlo", "monte-carlo" or "multilevel"',
                "sampler.name",
            )
        levels = self._levels(context)
        if self.level is not None and self.level > (highest := self._highest_level(context)):
            size = (
                f" (this grid would have {_count(levels.size(self.level))} points)" if self.level < 50 else ""
            )
            cause = f"the {self.rule} rule goes up to level {highest} for these laws{size}"
            raise InputError(cause, "sampler.level")
        first = (
            self.level or 0 if self._tolerance is None else min(1, self._highest_level(context), self._top)
        )
        if (points := levels.size(first)) > (cap := self._cap(context)):
            limit = "sampler.samples" if cap == self.samples else "sampler.max_points, or memory"
            raise InputError(
                f"the {self._grid} grid of level {first} in {len(levels.variables):,} variables has "
                f"{_count(points)} points, and the limit is {cap:,} ({limit}); use a lower level, "
                'grid = "adaptive" or sampler.name = "quasi-monte-carlo"',
                "sampler.level",
            )

    @property
    def needs_model(self) -> bool:  # type: ignore[override]
        return self.rule == "gauss" if self.lookup is None else not self.lookup

    def sample(self, context: SamplingContext) -> Estimate:
        lookup = not self.needs_model
        grid = grid_for(self.rule, context.laws)
        with closing(Solutions(context, grid, lookup, self.density)) as solutions:
            quadrature = self._refine(context, solutions)
            weights = final_weights(solutions, quadrature.factors)
            expansion = grid.expansion(quadrature.factors)
            fields = solutions.fields(weights, expansion)
        _, mean, error = quadrature.history[-1]
        roots = np.sqrt(solutions.ratios)[:, None]
        squares = (expansion(np.hstack([roots, roots * (solutions.outputs - mean)])) ** 2).sum(axis=0)
        details: dict[str, object] = {"grid": self._grid, "rule": self.rule, "level": quadrature.level}
        details["lookup"] = lookup
        if (tolerance := self._tolerance) is not None and context.columns:
            details["tolerance_met"] = settled(solutions, quadrature, tolerance)
            if not details["tolerance_met"]:
                log.warning(
                    "sampler.tolerance = %g is not met: the grid stopped at %s points and level %d. "
                    "Its limits are %s points (sampler.samples) and level %d",
                    *(tolerance, f"{len(grid):,}", quadrature.level, f"{self._cap(context):,}"),
                    min(self._top, self._highest_level(context)),
                )
        return Estimate(
            samples=len(grid),
            mean=mean,
            std=np.sqrt(squares[1:] / squares[0]) if len(grid) > 1 or error is not None else None,
            standard_error=error,
            field_mean=fields[0] if fields else None,
            field_std=fields[1] if fields and (len(grid) > 1 or error is not None) else None,
            fallbacks=solutions.fallbacks,
            history=quadrature.history,
            details=details,
        )

    @property
    def _grid(self) -> str:
        return self.grid or ("adaptive" if self.level is None else "smolyak")

    @property
    def _tolerance(self) -> float | None:
        fixed = self.level is not None and self._grid != "adaptive"
        return self.tolerance or (None if fixed else DEFAULT_TOLERANCE)

    @property
    def _top(self) -> int:
        return 1000 if self.level is None else self.level

    def _levels(self, context: SamplingContext) -> GridSequence:
        return GridSequence(
            self.rule, np.flatnonzero(context.laws.width > 0).tolist(), self._grid == "tensor"
        )

    def _highest_level(self, context: SamplingContext) -> int:
        return highest_level(self.rule, bool(context.laws.gaussian[context.laws.width > 0].any()))

    def _cap(self, context: SamplingContext) -> int:
        cap = min(self.max_points, _MOST_COORDINATES // max(1, len(context.laws)))
        return cap if self._tolerance is None else min(cap, self.samples or DEFAULT_CAP)

    def _refine(self, context: SamplingContext, solutions: Solutions) -> Quadrature:
        levels, cap, tolerance = self._levels(context), self._cap(context), self._tolerance
        top = self._top
        if tolerance is not None and not context.columns:
            tolerance, top = None, _LEVEL_WITHOUT_OUTPUTS if self.level is None else self.level
            log.warning("Collocation has no outputs to measure its error by, so it stops at level %d", top)
        if self._grid == "adaptive" and tolerance is not None and levels.variables and top > 0:
            return AdaptiveQuadrature(solutions, levels.variables, self.level, cap).run(tolerance)
        highest, limit = 0, min(top, self._highest_level(context)) if levels.variables else 0
        while highest < limit and levels.size(highest + 1) <= cap:
            highest += 1
        return levels.run(solutions, highest, tolerance)


def _count(points: int) -> str:
    return f"{points:,}" if points < 10**18 else f"more than 1e{int(log10(points))}"
