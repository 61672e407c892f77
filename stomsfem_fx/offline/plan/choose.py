"""From a case to its plan: the cheapest model that meets the wanted accuracy.

The candidates are the fine model, multiscale models and averaged models. Costs are counted, and errors are
measured on seeded draws, so neither the clock nor the number of ranks enters a plan.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stomsfem_fx.fem import work
from stomsfem_fx.offline.plan.averaged import AveragedModels
from stomsfem_fx.offline.plan.brief import Brief
from stomsfem_fx.offline.plan.costs import BlockCounts
from stomsfem_fx.offline.plan.hierarchy import Hierarchies
from stomsfem_fx.offline.plan.multiscale import MultiscaleModels
from stomsfem_fx.offline.plan.plan import Plan
from stomsfem_fx.offline.plan.trials import Trials
from stomsfem_fx.offline.treated import require_treated
from stomsfem_fx.parallel import together
from stomsfem_fx.parallel.reporting import duration, log

LONG_RUN = 100_000
"""The samples that a model is planned for when it is built for its own sake."""
_OUT_OF_SCALE = "a Robin coefficient or the reaction is out of scale with kappa by over 1e9"
_LEAST_GAIN = 0.7
"""Counted seconds are rough, so an approximate model must promise this share of the exact one's, or less."""
_LEAST_SAVING = 2.0
"""Seconds. For less, an exact answer is better."""
_MOST_WASTE, _HARMLESS_SECONDS = 0.3, 10.0
"""Trials and training may come to nothing. They get this share of the time of ``--fine``, plus this much."""
_SHARE_FOR_TRIALS = 0.2
"""Of the best time so far: the most that trials of averaged models may waste."""
_TOO_SHORT_FOR_TRIALS = 3.0
"""Seconds. Starting up and reporting take as long."""
_PREVIEW_TRAINING = 4.0
"""Counted seconds. A trained space can be twice the expected size, and its samples five times as dear."""
_WORTH_LOOSENING, _LEAST_GAIN_OF_LOOSENING = 60.0, 3.0
"""The default accuracy is given up only for a run of over a minute, and a clear gain."""
_SHARE_OF_SPREAD, _LOOSEST_DEFAULT = 0.1, 5e-3
"""An error of a tenth of the spread, if it is independent of u, changes that spread by half a percent."""


def choose(brief: Brief, at_least: int = 0, is_preview: bool = False) -> Plan:
    """Collective. ``at_least`` plans a model that stands alone, for so many samples or more.

    A preview makes a coarse space only if that is quick; else a multiscale plan rests on its expected size.
    """
    with together(brief.problem.comm):
        require_treated(brief.problem)
    search = _Comparison(brief, is_preview)
    if brief.is_out_of_scale and brief.names_a_method:
        log.warning(
            "%s, so round-off may spoil an upscaled model; name no method, or use --fine", _OUT_OF_SCALE
        )
    if brief.is_out_of_scale and not brief.names_a_method:
        plan = replace(brief.exact_plan(), uses_fine=True).because("model", _OUT_OF_SCALE)
    elif brief.has_open_levels and not at_least and not brief.population:
        plan = search.hierarchy()
    elif brief.is_settled or (samples := brief.methods.sampler.expected_samples(search.variation)) is None:
        plan = brief.fixed_plan()
    else:
        plan = search.single(max(min(samples, brief.population or samples), at_least))
    return brief.finished(replace(plan, variation=search.measured_variation, solved=search.trials.solved))


def fine_plan(brief: Brief) -> Plan:
    """For ``--fine``: the case's own solver, on the draws that any other plan would have."""
    is_open = brief.has_open_truncation or brief.is_affine or not brief.can_be_fitted
    plan = brief.exact_plan() if is_open and not brief.case.parametrizer else brief.fixed_plan()
    return replace(brief.finished(plan), uses_fine=True, fine_solver=None)


class _Comparison:
    def __init__(self, brief: Brief, is_preview: bool) -> None:
        self._brief, self._is_preview, self.trials = brief, is_preview, Trials(brief)
        self._multiscale = MultiscaleModels(brief, self.trials)
        self._averaged = AveragedModels(brief, self.trials)
        self.measured_variation = 1.0

    def variation(self) -> float:
        self.measured_variation = self.trials.variation()
        return self.measured_variation

    def single(self, samples: int) -> Plan:
        """One model for all the samples."""
        brief, mesh = self._brief, self._brief.problem.mesh
        if brief.names_a_method:
            best = self._cheapest(brief.accuracy, samples, np.inf)
            return self._confirmed(self._loosened(best, samples) or best or brief.fixed_plan(), [])
        fine = self._fine(samples)
        self.trials.allowance = _HARMLESS_SECONDS + _MOST_WASTE * samples * work.fine_solve(mesh, "auto")
        checking = work.check(mesh) if brief.problem.fastest_solver == "auto" else 0.0
        best = (
            self._cheapest(brief.accuracy, samples, _LEAST_GAIN * fine.total - checking - _LEAST_SAVING)
            or fine
        )
        if loosened := self._loosened(best, samples):
            return self._confirmed(loosened, [fine, best])
        return self._confirmed(best, [fine])

    def hierarchy(self) -> Plan:
        """The lowest level of a multilevel estimate, with the others as the sampler's ``levels``."""
        brief, hierarchies = self._brief, Hierarchies(self._brief, self.trials)
        is_free = brief.methods.sampler.checks_itself and not brief.names_a_method
        options = [self._fine(hierarchies.samples)] if is_free else []
        if brief.may_average and not (options and options[0].total < _TOO_SHORT_FOR_TRIALS):
            options += filter(None, [hierarchies.averaged(self._averaged)])
        best = min(options, key=lambda own: own.total, default=None)
        correcting, multiscale = hierarchies.corrections_of(brief.accuracy), None
        if not (brief.wants_mean_form or brief.is_settled):
            budget = _LEAST_GAIN * best.total - correcting + brief.patience if best else np.inf
            multiscale = self._multiscale.cheapest(brief.accuracy, hierarchies.samples, budget)
        if multiscale is None:
            return self._confirmed(best or brief.fixed_plan(), [])
        why = "the model is accurate enough for a few fine solves to correct it"
        return self._confirmed(multiscale.adding("sampler", {"levels": []}, why), options, correcting)

    def _fine(self, samples: int) -> Plan:
        why = f"no upscaling pays for {samples:,} sample{'s' * (samples != 1)} at this accuracy"
        plan = replace(self._brief.exact_plan(), uses_fine=True, accuracy=self._brief.accuracy)
        return replace(plan, samples=samples, sample=self.trials.fine_seconds).because("model", why)

    def _cheapest(self, accuracy: float, samples: int, budget: float) -> Plan | None:
        brief, trials, best = self._brief, self.trials, None
        if not brief.wants_mean_form:
            best = self._multiscale.cheapest(accuracy, samples, budget + brief.patience)
        # A multiscale model usually does far better than its tolerance, so averaging must be clearly cheaper.
        limit = min(budget, best.ranking(brief.patience) / 2) if best else budget
        cost = trials.seconds_left + self._averaged.set_up
        if brief.may_average and limit > max(_TOO_SHORT_FOR_TRIALS, cost / _SHARE_FOR_TRIALS):
            averaged = self._averaged.cheapest(accuracy, samples, limit)
            best = averaged if averaged and averaged.total < limit else best
        return best

    def _loosened(self, strict: Plan | None, samples: int) -> Plan | None:
        """A rough field makes the default accuracy dear, and its spread hides a larger error."""
        brief, is_met = self._brief, strict is not None and not strict.misses
        seconds = strict.total if strict and is_met else np.inf
        if not brief.may_loosen or seconds < _WORTH_LOOSENING:
            return None
        accuracy = float(f"{min(_SHARE_OF_SPREAD * self.trials.spread(), _LOOSEST_DEFAULT):.1g}")
        if accuracy <= brief.accuracy:
            return None
        found = self._cheapest(accuracy, samples, seconds / _LEAST_GAIN_OF_LOOSENING)
        if found is None or found.misses:
            return None
        verdict = f"would take {duration(seconds)}" if is_met else "is out of reach"
        return found.because("accuracy", f"{brief.accuracy:g} {verdict}, and this is small beside u's spread")

    def _confirmed(self, plan: Plan, others: Sequence[Plan], extra: float = 0.0) -> Plan:
        """A trained space may turn out so large that the best of the others is better after all."""
        plan = replace(plan, fine=self.trials.fine_seconds if plan.samples else 0.0)
        if not plan.prepared:
            return plan
        problem, media, *_ = plan.prepared[0]
        if not problem.methods.upscaler.expected_training(problem.mesh):
            return plan
        if not (BlockCounts(problem, media).training < _PREVIEW_TRAINING if self._is_preview else others):
            return plan
        left, other = self._multiscale.trained(plan), min(others, key=lambda own: own.total, default=None)
        if other is None or left.total + extra <= other.total + self._brief.patience:
            return replace(left, offline=plan.offline)
        why = f"a multiscale space came out so large that it would take {duration(left.total)}"
        return self._confirmed(other.because("model", why), [own for own in others if own is not other])
