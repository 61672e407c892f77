"""Multiscale models: their blocks, truncation and surrogate, as far as the case leaves those open."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.fem import work
from stomsfem_fx.interfaces.selection import tolerance_of
from stomsfem_fx.offline.parametrize import parametrize
from stomsfem_fx.offline.plan.block_sizes import block_tables
from stomsfem_fx.offline.plan.brief import DEFAULT_ACCURACY, Brief
from stomsfem_fx.offline.plan.costs import BlockCounts
from stomsfem_fx.offline.plan.fit_trials import expected_fits
from stomsfem_fx.offline.plan.plan import Plan, Prepared
from stomsfem_fx.offline.plan.trials import Trials
from stomsfem_fx.offline.plan.truncation import TERMS, TruncationTrials
from stomsfem_fx.offline.records import Records
from stomsfem_fx.offline.upscale import upscale
from stomsfem_fx.problem import Problem, Tables

_SHARE_FOR_TRIALS = 0.3
"""Of the best time so far."""
_WORTH_IMPROVING = 3.0
"""Counted seconds. A run that is shorter is not worth more trials."""
_MOST_WASTE = 2.0
"""Times the best time without fits, if every block failed. The trial fits make that unlikely."""
_MOST_POINTS = (2000, 500, 125)
"""For one block's fit. They are few, so that runs of other lengths mostly find the same model."""


class MultiscaleModels:
    """All methods are collective."""

    def __init__(self, brief: Brief, trials: Trials) -> None:
        self._brief, self._trials, self._case = brief, trials, brief.case
        self._truncations: dict[str, TruncationTrials] = {}

    def cheapest(self, accuracy: float, samples: int, budget: float) -> Plan | None:
        """Within this many counted seconds. With an infinite budget there is always one."""
        best, rank = None, budget
        for tables in self._spaces(accuracy):
            limit, problem = min(budget, best.total if best else np.inf), self._problem_with(tables)
            training, coarse = self._least_seconds(problem)
            if training + samples * coarse > limit or not self._trials.affords(training):
                break
            for plan in self._parametrized(Plan(tables, samples=samples, accuracy=accuracy), problem, limit):
                for option in self._with_surrogates(plan, min(limit, best.total if best else np.inf)):
                    if option.ranking(self._brief.patience) < rank:
                        best, rank = option, option.ranking(self._brief.patience)
            if best and not best.misses:
                is_simplest = self._brief.is_affine and best.prepared[0].media.dimensions.max() <= 1
                if is_simplest or best.total < _WORTH_IMPROVING:
                    break
        return best

    def trained(self, plan: Plan) -> Plan:
        """The plan with its coarse space made, and with the costs that are then left."""
        problem, media, *_ = plan.prepared[0]
        spaces = upscale(problem, media, problem.methods.upscaler, Records(problem.comm))
        assert plan.fits is not None
        costs = BlockCounts(problem, media, spaces).costs(*plan.fits)
        return replace(
            plan, offline=costs.fitting, sample=costs.sample, prepared=[Prepared(problem, media, spaces)]
        )

    def _problem_with(self, tables: Tables) -> Problem:
        return Plan(tables).applied_to(self._brief.problem)

    def _spaces(self, accuracy: float) -> Iterator[dict[str, dict[str, Any]]]:
        """Only an upscaler that meets a tolerance on any blocks leaves them free to follow the cost."""
        brief, tables = self._brief, {}
        has_tolerance = tolerance_of(brief.methods.upscaler) is not None
        if has_tolerance and "tolerance" not in self._case.upscaler and accuracy != DEFAULT_ACCURACY:
            tables["upscaler"] = {"tolerance": accuracy}
        if self._case.coarse.is_given or brief.has_own_draws or brief.methods.upscaler.name != "gmsfem":
            yield tables
        else:
            yield from ({"coarse": coarse, **tables} for coarse in block_tables(brief.problem.medium))

    def _least_seconds(self, problem: Problem) -> tuple[float, float]:
        """Of training, and of a sample's coarse solve: what no surrogate saves."""
        mesh, upscaler = problem.mesh, problem.methods.upscaler
        coarse = work.on_blocks(mesh, len(problem.blocks), upscaler.expected_columns(mesh.dim))
        return upscaler.expected_training(mesh) * work.training_solve(mesh), coarse

    def _parametrized(self, plan: Plan, problem: Problem, limit: float) -> Iterator[Plan]:
        brief, case = self._brief, self._case
        if not brief.has_open_truncation:
            yield plan.adding("parametrizer", brief.draw)
            return
        why = "cell problems that are solved for each sample need no truncation"
        exact = plan.adding("parametrizer", brief.exact_parametrizer, why)
        if not (case.parametrizer or case.surrogate):
            yield exact
        # Any surrogate that the case names gets the same terms, so that two of them can be compared.
        if truncated := self._truncated(plan, problem, limit):
            yield truncated
        elif brief.names_a_fit:
            why = f"even {TERMS[-1]} terms miss the accuracy, and more are too many to fit"
            yield replace(plan.adding("parametrizer", {"terms": TERMS[-1], **brief.draw}, why), misses=True)
        elif case.parametrizer:
            why = "no few terms meet the accuracy, so the default energy holds"
            yield replace(plan.adding("parametrizer", brief.draw, why), misses=True)
        elif case.surrogate:
            yield exact

    def _truncated(self, plan: Plan, problem: Problem, limit: float) -> Plan | None:
        brief, trials, blocks = self._brief, self._trials, repr(plan.tables.get("coarse"))
        if not brief.can_be_fitted:
            return None
        if blocks not in self._truncations:
            truncation = TruncationTrials(problem, trials)
            cost = trials.seconds_left + truncation.seconds
            if cost > max(_SHARE_FOR_TRIALS * limit, brief.patience) or not trials.affords(cost):
                return None
            self._truncations[blocks] = truncation
            trials.spent += truncation.seconds
        assert plan.accuracy is not None
        if (found := self._truncations[blocks].fewest_terms(plan.accuracy, plan.samples)) is None:
            return None
        why = f"the fewest terms that u needs; they leave {found[1]:.1e} on {trials.count} trial draws"
        whole = {"whole_near_wells": True} if self._truncations[blocks].is_whole_near_wells else {}
        keys = {"terms": found[0], **whole, **brief.draw}
        return replace(plan.adding("parametrizer", keys, why), is_measured=True)

    def _with_surrogates(self, plan: Plan, limit: float) -> Iterator[Plan]:
        problem = self._problem_with(plan.tables)
        media = parametrize(problem)
        counts, surrogate = BlockCounts(problem, media), problem.methods.surrogate

        def counted(plan: Plan, solves: Floats, is_fitted: Bools | None = None) -> Plan:
            costs = counts.costs(solves, is_fitted)
            return replace(
                plan,
                offline=costs.offline,
                sample=costs.sample,
                prepared=[Prepared(problem, media)],
                fits=(solves, is_fitted),
            )

        if self._case.surrogate or not media.is_reduced:
            yield counted(plan, counts.solves_by(surrogate))
            return
        why = "fitting the blocks would cost more than it saves"
        yield (direct := counted(plan.adding("surrogate", {"name": "direct"}, why), 0 * counts.cell_solves))
        # The limit on points bounds what the attempts can waste, should the fits fail.
        allowed = _MOST_WASTE * max(min(limit, direct.total), self._brief.patience)
        hard = counts.distinct[media.dimensions[counts.distinct] > 1]
        most = next((most for most in _MOST_POINTS if counts.fit_seconds(most)[hard].sum() < allowed), 0)
        if not (most and self._brief.can_be_fitted):
            return
        solves, is_fitted = expected_fits(problem, media, surrogate, most)
        table = {"fallback": True} | ({} if most == _MOST_POINTS[0] else {"max_points": most})
        why = f"a fit takes about {np.median(solves):,.0f} cell solves, and then serves every sample"
        if failing := int((~is_fitted).sum()):
            why += f"; about {failing:,} blocks are too hard to fit, and are solved for each"
        if is_fitted.any():
            yield counted(replace(plan.adding("surrogate", table, why), is_kept=True), solves, is_fitted)
