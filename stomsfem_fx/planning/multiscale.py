"""Multiscale models: their blocks, truncation and surrogate, as far as the case leaves those open."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from stomsfem_fx import work
from stomsfem_fx.pipeline.methods import Methods, tolerance_of
from stomsfem_fx.pipeline.records import Records
from stomsfem_fx.pipeline.setting import Setting, Tables
from stomsfem_fx.pipeline.upscaling import Upscaling
from stomsfem_fx.planning.block_sizes import block_tables
from stomsfem_fx.planning.brief import DEFAULT_ACCURACY, Brief
from stomsfem_fx.planning.costs import BlockCounts, Costs
from stomsfem_fx.planning.fit_trials import FitTrials
from stomsfem_fx.planning.plan import Plan
from stomsfem_fx.planning.trials import Trials
from stomsfem_fx.planning.truncation import TERMS, TruncationTrials

_SHARE_FOR_TRIALS = 0.3
"""Of the best time so far."""
_WORTH_IMPROVING = 3.0
"""Counted seconds. A run that is shorter is not worth more trials."""
_MOST_POINTS = (2000, 500, 125)
"""For one block's fit. They are few, so that runs of other lengths mostly find the same model."""


class MultiscaleModels:
    """All methods are collective."""

    def __init__(self, brief: Brief, trials: Trials) -> None:
        self._brief, self._trials, self._case = brief, trials, brief.case
        self._truncations: dict[str, TruncationTrials] = {}
        self._fits: dict[Upscaling, FitTrials] = {}

    def cheapest(self, accuracy: float, samples: int, budget: float) -> Plan | None:
        """Within this many counted seconds. With an infinite budget there is always one."""
        best = None
        for number, tables in enumerate(self._spaces(accuracy)):
            limit = min(budget, best.total) if best else budget
            setting = self._setting(tables)
            if self._least_seconds(setting, samples) > limit or (number and limit < _WORTH_IMPROVING):
                break
            for plan in self._on_blocks(Plan(tables, samples=samples, accuracy=accuracy), setting, limit):
                if plan.ranking(self._brief.patience) < (
                    best.ranking(self._brief.patience) if best else budget
                ):
                    best = plan
            if best and self._brief.is_affine and best.prepared[0].local_dimensions.max() <= 1:
                break
        return best

    def trained(self, plan: Plan) -> Plan:
        """The plan with its coarse space made, and with the costs that are then left."""
        upscaling = plan.prepared[0]
        upscaling.trained = upscaling.upscale(Records(upscaling.setting.comm, "", None, None))
        counts = BlockCounts(upscaling, upscaling.trained)
        surrogate = Methods.of(self._setting(plan.tables).case).surrogate
        if "max_points" in plan.tables.get("surrogate", {}) or "fallback" in plan.tables.get("surrogate", {}):
            costs = counts.costs(
                *self._fits[upscaling].solves(plan.tables["surrogate"].get("max_points", _MOST_POINTS[0]))
            )
        else:
            costs = counts.costs(counts.solves_by(surrogate))
        return replace(plan, offline=costs.fitting, sample=costs.sample)

    def _setting(self, tables: Tables) -> Setting:
        return self._brief.setting.changed(Plan(tables).tables_for(self._case))

    def _spaces(self, accuracy: float) -> Iterator[dict[str, dict[str, Any]]]:
        """Only an upscaler that meets a tolerance on any blocks leaves them free to follow the cost."""
        brief, tables = self._brief, {}
        has_tolerance = tolerance_of(brief.methods.upscaler) is not None
        if has_tolerance and "tolerance" not in self._case.upscaler and accuracy != DEFAULT_ACCURACY:
            tables["upscaler"] = {"tolerance": accuracy}
        if self._case.coarse.is_given or brief.has_own_draws or brief.methods.upscaler.name != "gmsfem":
            yield tables
        else:
            yield from ({"coarse": coarse, **tables} for coarse in block_tables(brief.setting.medium))

    def _least_seconds(self, setting: Setting, samples: int) -> float:
        """Training and the coarse solves, which no surrogate saves."""
        mesh, upscaler = setting.mesh, Methods.of(setting.case).upscaler
        coarse = work.on_blocks(mesh, len(setting.blocks), upscaler.expected_columns(mesh.dim))
        return upscaler.expected_training(mesh) * work.training_solve(mesh) + samples * coarse

    def _on_blocks(self, plan: Plan, setting: Setting, limit: float) -> Iterator[Plan]:
        brief, given = self._brief, self._case.parametrizer
        if not brief.has_open_truncation:
            yield from self._with_surrogates(plan.adding("parametrizer", brief.draw), limit)
            return
        is_fitted = bool(self._case.surrogate and brief.methods.surrogate.expected_solves(1))
        if not given and not is_fitted:
            why = "cell problems that are solved for each sample need no truncation"
            exact = plan.adding("parametrizer", brief.exact_parametrizer, why)
            yield from (cheap := list(self._with_surrogates(exact, limit)))
            limit = min(limit, cheap[0].total)
            if self._case.surrogate or not brief.can_be_fitted:
                return
        found, must = None, bool(given) or is_fitted
        truncation = self._truncations.setdefault(
            repr(plan.tables.get("coarse")), TruncationTrials(setting, self._trials)
        )
        cost = self._trials.seconds_left + truncation.seconds
        if brief.can_be_fitted and (
            cost < _SHARE_FOR_TRIALS * limit or (self._case.coarse.is_given and cost < _WORTH_IMPROVING)
        ):
            assert plan.accuracy is not None
            found = truncation.fewest_terms(plan.accuracy, plan.samples)
        if found:
            why = f"the fewest terms that u needs: they leave {found[1]:.1e} on {self._trials.count} trial draws"
            chosen = plan.adding("parametrizer", {"terms": found[0], **brief.draw}, why)
            yield from self._with_surrogates(replace(chosen, is_measured=True), limit)
        elif must:
            table = {"terms": TERMS[-1]} if is_fitted else {}
            why = f"{TERMS[-1]} terms miss the accuracy" + (
                ", and more are too many to fit" if is_fitted else ""
            )
            # It ranks behind any blocks on which the accuracy can be met.
            chosen = replace(plan.adding("parametrizer", table | brief.draw, why), misses=True)
            yield from self._with_surrogates(chosen, limit)

    def _with_surrogates(self, plan: Plan, limit: float) -> Iterator[Plan]:
        setting = self._setting(plan.tables)
        upscaling = Upscaling.of(setting)
        counts, surrogate = BlockCounts(upscaling), Methods.of(setting.case).surrogate

        def costing(plan: Plan, costs: Costs) -> Plan:
            return replace(plan, offline=costs.offline, sample=costs.sample, prepared=[upscaling])

        if self._case.surrogate or not upscaling.is_reduced:
            yield costing(plan, counts.costs(counts.solves_by(surrogate)))
            return
        why = "fitting the blocks would cost more than it saves"
        direct = costing(
            plan.adding("surrogate", {"name": "direct"}, why), counts.costs(0 * counts.cell_solves)
        )
        yield direct
        if not self._brief.can_be_fitted:
            return
        # If every fit fails, the attempts must still cost less than the best that is known.
        allowed = max(min(limit, direct.total), self._brief.patience)
        hard = counts.distinct[upscaling.local_dimensions[counts.distinct] > 1]
        affordable = [most for most in _MOST_POINTS if counts.fit_seconds(most)[hard].sum() < 4 * allowed]
        most = affordable[0] if affordable else _MOST_POINTS[-1]
        self._fits[upscaling] = fits = FitTrials(upscaling, surrogate)
        solves, is_fitted = fits.solves(most)
        table = {"fallback": True} | ({} if most == _MOST_POINTS[0] else {"max_points": most})
        why = f"a fit takes about {np.median(solves):,.0f} cell solves, and then serves every sample"
        if failing := int((~is_fitted).sum()):
            why += f"; about {failing:,} blocks are too hard to fit, and are solved for each"
        if is_fitted.any():
            fitted = replace(plan.adding("surrogate", table, why), is_kept=True)
            yield costing(fitted, counts.costs(solves, is_fitted))
