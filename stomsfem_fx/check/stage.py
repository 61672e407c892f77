"""The check: what the model, the sampling and the fine mesh each add to the error of the statistics."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.check.advice import warn_of_model, warn_of_rare_draws
from stomsfem_fx.check.audit import Audit, audit
from stomsfem_fx.check.causes import Causes
from stomsfem_fx.check.intervals import Intervals, intervals
from stomsfem_fx.check.look_alike import compare_look_alike
from stomsfem_fx.check.mesh_error import mesh_errors, warn_of_mesh
from stomsfem_fx.interfaces import Estimate
from stomsfem_fx.media import EnsembleMedium
from stomsfem_fx.offline.assemble import fine_level
from stomsfem_fx.offline.build import build
from stomsfem_fx.offline.built import Built
from stomsfem_fx.offline.plan.check_budget import DEFAULT_CHECK_SAMPLES, Budget, check_solver
from stomsfem_fx.parallel import on_root
from stomsfem_fx.sampling.context import StudyContext
from stomsfem_fx.sampling.random_sampler import DEFAULT_SAMPLES


@dataclass(frozen=True, eq=False)
class Verdict:
    """A part is None where it was not asked for, or has nothing to measure."""

    errors: dict[str, Any] | None
    """The contents of check.json."""
    limits: Floats | None
    """(2, columns): 95% intervals for the fine model's means."""
    mesh: dict[str, Any] | None
    look_alike: dict[str, Any] | None
    seconds: dict[str, float]


def check(model: Built, estimate: Estimate) -> Verdict:
    """Collective. It warns of each error that is too large or not known."""
    problem, seconds = model.problem, dict[str, float]()
    errors = audited = mesh = None
    with problem.fine_teams():
        if _needs_check(model):
            start = perf_counter()
            errors, audited = _model_errors(model, problem.case.check.samples, estimate)
            seconds["check"] = perf_counter() - start
        if found := _intervals(model, estimate, audited):
            warn_of_rare_draws(found, problem.columns, estimate)
        look_alike = _look_alike(model, estimate)
    if problem.case.check.mesh:
        start = perf_counter()
        mesh = mesh_errors(problem, model.media.parametrization)
        others = 0 * estimate.mean if estimate.standard_error is None else estimate.standard_error
        warn_of_mesh(mesh, problem, np.ptp(found.limits, axis=0) / 2 if found else others)
        seconds["mesh_check"] = perf_counter() - start
    return Verdict(errors, found.limits if found else None, mesh, look_alike, seconds)


def check_alone(model: Built, samples: int | None) -> dict[str, Any]:
    """Collective. check.json, of a model that no run has sampled."""
    problem = model.problem
    with problem.fine_teams():
        found = _model_errors(model, samples, None)[0]
    if problem.case.check.mesh:
        found["mesh_check"] = mesh = mesh_errors(problem, model.media.parametrization)
        warn_of_mesh(mesh, problem, np.array([own["rms"] for own in found["outputs"].values()]))
    return found | {"case": problem.case.resolved() | problem.methods.resolved()}


def _needs_check(model: Built) -> bool:
    """None is made where nothing was approximated, or nothing would be learnt."""
    problem, plan = model.problem, model.plan
    if plan.is_forced_fine or not (plan.uses_fine or model.is_upscaled):
        return False
    if problem.case.check.samples is not None:
        return problem.case.check.samples > 0
    is_own_reference = plan.uses_fine and model.fine.solves.solver == problem.case.fine.solver
    return not (is_own_reference or problem.methods.sampler.checks_itself)


def _model_errors(
    model: Built, samples: int | None, estimate: Estimate | None
) -> tuple[dict[str, Any], Audit | None]:
    """Gives check.json, and the audit if the model's error is in the statistics."""
    model = build(model) if model.plan.uses_fine else model
    problem, seed = model.problem, getattr(model.problem.methods.sampler, "seed", 0)
    causes = Causes(model, seed)
    sample = getattr(causes.model, "work", None)
    online = (sample or 0) * (estimate.samples if estimate else DEFAULT_SAMPLES)
    budget = Budget(problem, model.counted_seconds if model.spaces else model.plan.offline, online, samples)
    found = causes.measure(budget.fresh_draws if estimate or samples else DEFAULT_CHECK_SAMPLES)
    if estimate and estimate.unbiased:
        return found, None
    audited = None
    if not model.plan.uses_fine:
        context, fine = StudyContext(model), fine_level(problem, model.media, check_solver(problem))
        context.directory = None
        audited = own = audit(context, problem, [causes.model, fine], estimate, budget.effort(sample), seed)
        found["outputs"] = on_root(problem.comm, lambda: causes.outputs_of(own))
        found["statistics"] = own.summary(problem.columns)
    warn_of_model(found, audited, model, estimate)
    return found, audited


def _intervals(model: Built, estimate: Estimate, audit: Audit | None) -> Intervals | None:
    problem, drawn = model.problem, estimate.drawn
    if problem.case.check.samples == 0 or not (audit or estimate.unbiased or not model.is_upscaled):
        return None
    has_no_seed = on_root(problem.comm, lambda: drawn is not None and drawn.draws(0, 1).seed is None)
    is_chosen = has_no_seed and estimate.standard_error is None
    unseen: Floats = np.zeros((2, len(problem.columns)))
    # A multilevel estimate has these in its standard error, and a grid reaches into the tails itself.
    if problem.comm.bcast(drawn is not None) and not is_chosen and (far := StudyContext(model).far_tails):
        unseen = far.reach(estimate.samples)
    return intervals(estimate, audit, problem.scales, is_chosen, unseen)


def _look_alike(model: Built, estimate: Estimate) -> dict[str, Any] | None:
    problem = model.problem
    if not (isinstance(problem.medium, EnsembleMedium) and problem.medium.is_resampled):
        return None
    if not problem.columns or problem.case.check.samples == 0:
        return {"realisations_solved": 0, "outputs": {}}
    return compare_look_alike(problem, problem.medium, model.fine, estimate)
