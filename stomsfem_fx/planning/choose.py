"""From a case to its plan: the cheapest model that meets the wanted accuracy.

The candidates are the fine model, multiscale models and averaged models. Costs are counted, and errors are
measured on seeded draws, so neither the clock nor the number of ranks enters a plan.
"""

from dataclasses import replace

import numpy as np

from stomsfem_fx import work
from stomsfem_fx.planning.averaged import AveragedModels
from stomsfem_fx.planning.brief import Brief
from stomsfem_fx.planning.hierarchy import Hierarchies
from stomsfem_fx.planning.multiscale import MultiscaleModels
from stomsfem_fx.planning.plan import Plan
from stomsfem_fx.planning.trials import Trials
from stomsfem_fx.results.tables import duration

LONG_RUN = 100_000
"""The samples that a model is planned for when it is built for its own sake."""
_LEAST_GAIN = 0.7
"""Counted seconds are rough, so an approximate model must promise this share of the exact one's, or less."""
_SHARE_FOR_TRIALS = 0.2
_TOO_SHORT_FOR_TRIALS = 3.0
_WORTH_LOOSENING, _LEAST_GAIN_OF_LOOSENING = 30.0, 3.0
_SHARE_OF_SPREAD, _LOOSEST_DEFAULT = 0.1, 5e-3
"""An error of a tenth of the spread, if it is independent of u, changes that spread by half a percent."""


def choose(brief: Brief, at_least: int = 0, train: bool = True) -> Plan:
    """Collective. ``at_least`` plans a model that stands alone, for so many samples or more.

    Without ``train`` no coarse space is made, and a multiscale plan rests on its expected size.
    """
    search = _Search(brief, train)
    samples = brief.methods.sampler.expected_samples(search.variation)
    if brief.has_open_levels and not at_least and not brief.population:
        plan = search.hierarchy()
    elif samples is None or brief.is_settled:
        plan = brief.fixed_plan()
    else:
        plan = search.single(max(min(samples, brief.population or samples), at_least))
    return brief.finished(replace(plan, variation=search.measured_variation))


def fine_plan(brief: Brief) -> Plan:
    """For ``--fine``: the case's own solver, on the draws that any other plan would have."""
    plan = (
        brief.fixed_plan() if brief.case.parametrizer or not brief.has_open_truncation else brief.exact_plan()
    )
    return replace(brief.finished(plan), uses_fine=True, fine_solver=None, reasons={})


class _Search:
    def __init__(self, brief: Brief, train: bool) -> None:
        self._brief, self._train, self._trials = brief, train, Trials(brief)
        self._multiscale = MultiscaleModels(brief, self._trials)
        self._averaged = AveragedModels(brief, self._trials)
        self.measured_variation = 1.0

    def variation(self) -> float:
        self.measured_variation = self._trials.variation()
        return self.measured_variation

    def single(self, samples: int) -> Plan:
        brief = self._brief
        others = [] if brief.names_a_method else [self._fine(samples)]
        best = self._at(brief.accuracy, samples, others)
        if (brief.may_loosen and best.total > _WORTH_LOOSENING) or best.misses:
            looser = float(f"{min(_SHARE_OF_SPREAD * self._trials.spread(), _LOOSEST_DEFAULT):.1g}")
            if brief.may_loosen and looser > brief.accuracy:
                limit = np.inf if best.misses else best.total / _LEAST_GAIN_OF_LOOSENING
                if (found := self._cheapest(looser, samples, limit)) and not found.misses:
                    why = f"{brief.accuracy:g} would take {duration(best.total)}, and this is a tenth of u's spread or less"
                    others, best = [*others, best], replace(found, reasons={**found.reasons, "accuracy": why})
        return self._confirmed(best, others)

    def _at(self, accuracy: float, samples: int, others: list[Plan]) -> Plan:
        if not others:
            found = self._cheapest(accuracy, samples, np.inf)
            return found or self._brief.fixed_plan()
        checking = work.check(self._brief.setting.mesh) if self._brief.fine_solver == "auto" else 0.0
        return self._cheapest(accuracy, samples, _LEAST_GAIN * others[0].total - checking) or others[0]

    def _cheapest(self, accuracy: float, samples: int, budget: float) -> Plan | None:
        brief, best = self._brief, None
        if not brief.wants_mean_form:
            best = self._multiscale.cheapest(accuracy, samples, budget + brief.patience)
        limit = min(budget, best.ranking(brief.patience) / 2) if best else budget
        trying = self._trials.seconds_left + self._averaged.set_up
        if brief.may_average and limit > max(_TOO_SHORT_FOR_TRIALS, trying / _SHARE_FOR_TRIALS):
            averaged = self._averaged.cheapest(accuracy, samples, limit)
            best = averaged if averaged and averaged.total < limit else best
        return best

    def _confirmed(self, plan: Plan, others: list[Plan], extra: float = 0.0) -> Plan:
        """A trained space may turn out so large that the next best plan is better after all."""
        plan = replace(plan, fine=self._trials.fine_seconds)
        if not (
            self._train
            and others
            and plan.prepared
            and plan.prepared[0].upscaler.expected_training(self._brief.setting.mesh)
        ):
            return plan
        left, other = self._multiscale.trained(plan), min(others, key=lambda own: own.total)
        if left.total + extra <= other.total + self._brief.patience:
            return replace(left, offline=plan.offline)
        why = (
            f"a multiscale space was trained, and came out so large that it would take {duration(left.total)}"
        )
        others = [own for own in others if own is not other]
        return self._confirmed(replace(other, reasons={**other.reasons, "model": why}), others)

    def _fine(self, samples: int) -> Plan:
        why = f"no upscaling pays for {samples:,} sample{'s' * (samples != 1)} at this accuracy"
        plan = self._brief.exact_plan()
        return replace(
            plan,
            uses_fine=True,
            samples=samples,
            sample=self._trials.fine_seconds,
            accuracy=self._brief.accuracy,
            reasons={"model": why},
        )

    def hierarchy(self) -> Plan:
        brief, trials = self._brief, self._trials
        hierarchies = Hierarchies(brief, trials)
        others = []
        if not brief.names_a_method and brief.methods.sampler.checks_itself:
            others.append(self._fine(hierarchies.samples))
        if brief.may_average and (not others or others[0].total > _TOO_SHORT_FOR_TRIALS):
            if found := hierarchies.averaged(self._averaged):
                chain, seconds = found
                others.append(replace(chain, offline=seconds - chain.samples * chain.sample))
        best = min(others, key=lambda own: own.total, default=None)
        if brief.wants_mean_form or brief.is_settled:
            return replace(best or brief.fixed_plan(), fine=trials.fine_seconds)
        correcting = hierarchies.corrections_of(brief.accuracy)
        budget = _LEAST_GAIN * best.total - correcting + brief.patience if best else np.inf
        multiscale = self._multiscale.cheapest(brief.accuracy, hierarchies.samples, budget)
        if multiscale is None:
            return replace(best or brief.fixed_plan(), fine=trials.fine_seconds)
        why = "the model is accurate enough for a few fine solves to correct it"
        return self._confirmed(multiscale.adding("sampler", {"levels": []}, why), others, correcting)
