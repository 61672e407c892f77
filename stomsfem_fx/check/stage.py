"""One run: sampling, with whatever offline work it asks for, then the check and the summary."""

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.check.advice import warn_of_model, warn_of_rare_draws
from stomsfem_fx.check.audit import Audit, audit
from stomsfem_fx.check.causes import Check
from stomsfem_fx.check.intervals import Intervals, intervals
from stomsfem_fx.check.mesh_error import mesh_errors, warn_of_mesh
from stomsfem_fx.interfaces import Estimate
from stomsfem_fx.io.results import summary
from stomsfem_fx.media import EnsembleMedium
from stomsfem_fx.offline.plan.check_budget import DEFAULT_CHECK_SAMPLES, Budget, work_of
from stomsfem_fx.offline.plan.explain import plan_summary
from stomsfem_fx.offline.realisations import compare_look_alike
from stomsfem_fx.parallel import Comm, on_root
from stomsfem_fx.sampling.context import Context
from stomsfem_fx.sampling.levels import Levels
from stomsfem_fx.sampling.random_sampler import DEFAULT_SAMPLES


def _checked(
    levels: Levels, samples: int | None, estimate: Estimate | None = None
) -> tuple[dict[str, Any], Audit | None]:
    """Gives check.json, and the audit if the model's error is in the statistics. Either way it warns."""
    problem, seed = levels.upscaling.problem, getattr(levels.methods.sampler, "seed", 0)
    check = Check(levels, seed)
    sample = work_of(check.model)
    online = (sample or 0) * (estimate.samples if estimate else DEFAULT_SAMPLES)
    offline = levels.offline.counted_seconds if levels.has_records else levels.plan.offline
    budget = Budget(problem, offline, online, samples)
    has_bias = not (levels.plan.uses_fine or (estimate and estimate.unbiased))

    def measure(comm: Comm) -> tuple[dict[str, Any], Audit | None]:
        found = check.measure(comm, budget.fresh_draws if estimate or samples else DEFAULT_CHECK_SAMPLES)
        if not has_bias:
            return found, None
        context = Context(comm, levels, fine_only=False)
        context.directory = None
        own = audit(context, problem, [check.model, levels.quick], estimate, budget.effort(sample), seed)
        outputs = on_root(comm, lambda: check.outputs_of(own))
        return found | {"outputs": outputs, "statistics": own.summary(problem.columns)}, own

    found, own = levels.with_fine_teams(measure)
    if not (estimate and estimate.unbiased):
        warn_of_model(found, own, levels, estimate)
    return found, own


def check_alone(levels: Levels, samples: int | None) -> dict[str, Any]:
    """check.json, of a model that no run has sampled."""
    problem, found = levels.upscaling.problem, _checked(levels, samples)[0]
    if problem.case.check.mesh:
        found["mesh_check"] = mesh = mesh_errors(problem, levels.upscaling.parametrization)
        warn_of_mesh(mesh, problem, np.array([own["rms"] for own in found["outputs"].values()]))
    return found | {"case": problem.case.resolved() | levels.methods.resolved()}


def _needs_check(levels: Levels) -> bool:
    """None is made where nothing was approximated, or nothing would be learnt."""
    given = levels.given_case.check.samples
    if not (levels.plan.uses_fine or levels.built or levels.has_records):
        return False
    if given is not None:
        return given > 0
    is_own_reference = levels.plan.uses_fine and levels.fine is levels.reference
    return not (is_own_reference or levels.methods.sampler.checks_itself)


def _unknowns(levels: Levels) -> int | None:
    if levels.has_records:
        return max(group.system.unknowns for group in levels.offline.groups)
    model = levels.fine if levels.plan.uses_fine else levels.built
    return model.unknowns if model else None


def _sampled(levels: Levels, fine: bool) -> Estimate:
    sampler, drawn = levels.methods.sampler, []

    def sample(comm: Comm) -> Estimate:
        estimate = sampler.sample(Context(comm, levels, fine))
        drawn.append(estimate.drawn)  # it cannot pass between ranks, and only those that sampled need it
        return replace(estimate, drawn=None)

    needs_teams = levels.plan.uses_fine or sampler.needs_fine
    estimate = levels.with_fine_teams(sample) if needs_teams else sample(levels.upscaling.problem.comm)
    return replace(estimate, drawn=drawn[0] if drawn else None)


def _intervals(levels: Levels, estimate: Estimate, audit: Audit | None) -> Intervals | None:
    """Collective."""
    problem, drawn = levels.upscaling.problem, estimate.drawn
    is_exact = levels.plan.uses_fine or estimate.unbiased or not (levels.built or levels.has_records)
    if problem.case.check.samples == 0 or not (audit or is_exact):
        return None
    is_chosen = on_root(problem.comm, lambda: drawn is not None and drawn.draws(0, 1).seed is None)
    unseen: Floats = np.zeros((2, len(problem.columns)))
    # A multilevel estimate has these in its standard error, and a grid reaches into the tails itself.
    if problem.comm.bcast(drawn is not None) and not is_chosen:
        far = levels.with_fine_teams(levels.far_tails)
        unseen = far.reach(estimate.samples) if far else unseen
    return intervals(estimate, audit, problem.scales, is_chosen, unseen)


def _look_alike(levels: Levels, estimate: Estimate) -> dict[str, Any] | None:
    problem = levels.upscaling.problem
    if not (isinstance(problem.medium, EnsembleMedium) and problem.medium.is_resampled):
        return None
    if not problem.columns or problem.case.check.samples == 0:
        return {"realisations_solved": 0, "outputs": {}}
    return compare_look_alike(problem, problem.medium, levels.fine, estimate)


def run_study(levels: Levels, fine: bool, seconds: dict[str, float]) -> tuple[Estimate, dict[str, Any]]:
    """Gives the estimate and summary.json. ``seconds`` holds the time of the stages before."""
    problem, plan = levels.upscaling.problem, levels.plan
    start, before = perf_counter(), levels.seconds
    estimate = _sampled(levels, fine)
    online = perf_counter() - start - (levels.seconds - before)
    seconds = seconds | {"offline": levels.seconds, "online": online}

    check, audited, start = None, None, perf_counter()
    if not fine and _needs_check(levels):
        if plan.uses_fine:
            levels.surrogate()
        check, audited = _checked(levels, problem.case.check.samples, estimate)
        if levels.built is None:
            # The samples were looked up, which fresh draws cannot be: report the run's own time.
            check["seconds_per_sample"]["surrogate"] = online * problem.comm.size / estimate.samples
        seconds["check"] = perf_counter() - start
    found = _intervals(levels, estimate, audited)
    if found:
        warn_of_rare_draws(found, problem.columns, estimate)
    mesh, start = None, perf_counter()
    if problem.case.check.mesh:
        mesh = mesh_errors(problem, levels.upscaling.parametrization)
        others = 0 * estimate.mean if estimate.standard_error is None else estimate.standard_error
        warn_of_mesh(mesh, problem, np.ptp(found.limits, axis=0) / 2 if found else others)
        seconds["mesh_check"] = perf_counter() - start
    look_alike = _look_alike(levels, estimate)
    unbiased = plan.uses_fine or estimate.unbiased
    errors = None if unbiased and look_alike else check

    dimensions = levels.upscaling.local_dimensions
    return replace(estimate, drawn=None), {
        "format": summary.FORMAT,
        "samples": estimate.samples,
        "coarse_dofs": None if fine else _unknowns(levels),
        "fallbacks": estimate.fallbacks,
        "local_dimensions": {"min": dimensions.min(), "mean": dimensions.mean(), "max": dimensions.max()},
        "seconds": seconds,
        "model_reused": levels.reused,
        "loads": summary.statistics(problem.loads, estimate, errors, found.limits if found else None, mesh),
        "unbiased": unbiased and not look_alike,
        "look_alike": look_alike,
        "fine": fine,
        "ranks": problem.comm.size,
        "cells": len(problem.mesh.cells),
        "blocks": len(problem.blocks),
        "variables": len(levels.upscaling.parametrization.laws),
        "surrogate": levels.offline.fit_summary if levels.has_records else None,
        "sampler": estimate.details,
        "check": check,
        "mesh_check": mesh,
        "plan": plan_summary(plan, levels.given_case, problem),
        "case": problem.case.resolved() | levels.methods.resolved(),
        "versions": summary.versions(),
    }
