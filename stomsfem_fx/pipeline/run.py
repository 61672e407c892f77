"""One run: sampling, with whatever offline work it asks for, then the check and the summary."""

from time import perf_counter
from typing import Any

from stomsfem_fx.interfaces import Estimate
from stomsfem_fx.media import EnsembleMedium
from stomsfem_fx.parallel import Comm
from stomsfem_fx.pipeline.advice import warn_of_bias, warn_of_tolerances
from stomsfem_fx.pipeline.check import Check
from stomsfem_fx.pipeline.context import Context
from stomsfem_fx.pipeline.levels import Levels
from stomsfem_fx.pipeline.realisations import compare_look_alike
from stomsfem_fx.planning.explain import plan_summary
from stomsfem_fx.results import summary

DEFAULT_CHECK_SAMPLES = 3


def run_check(levels: Levels, samples: int, warn: bool = True) -> dict[str, Any]:
    check = Check(levels, getattr(levels.methods.sampler, "seed", 0))
    found = levels.with_fine_teams(lambda comm: check.measure(comm, samples))
    if warn:
        warn_of_tolerances(found, levels.methods, levels.plan, levels.reused)
    return found


def _check_samples(levels: Levels) -> int:
    """None are spent where nothing was approximated, or nothing would be learnt."""
    given = levels.given_case.check.samples
    if not (levels.plan.uses_fine or levels.built or levels.has_records):
        return 0
    if given is not None:
        return given
    is_own_reference = levels.plan.uses_fine and levels.fine is levels.reference
    return 0 if is_own_reference or levels.methods.sampler.checks_itself else DEFAULT_CHECK_SAMPLES


def _unknowns(levels: Levels) -> int | None:
    if levels.has_records:
        return max(group.system.unknowns for group in levels.offline.groups)
    model = levels.fine if levels.plan.uses_fine else levels.built
    return model.unknowns if model else None


def run_study(levels: Levels, fine: bool, seconds: dict[str, float]) -> tuple[Estimate, dict[str, Any]]:
    """Gives the estimate and summary.json. ``seconds`` holds the time of the stages before."""
    setting, sampler, plan = levels.upscaling.setting, levels.methods.sampler, levels.plan

    def sample(comm: Comm) -> Estimate:
        return sampler.sample(Context(comm, levels, fine))

    start, before = perf_counter(), levels.seconds
    estimate = (
        levels.with_fine_teams(sample) if plan.uses_fine or sampler.needs_fine else sample(setting.comm)
    )
    online = perf_counter() - start - (levels.seconds - before)
    seconds = seconds | {"offline": levels.seconds, "online": online}

    check, start = None, perf_counter()
    if samples := 0 if fine else _check_samples(levels):
        if plan.uses_fine:
            levels.surrogate()
        check = run_check(levels, samples, warn=not estimate.unbiased)
        if levels.built is None:
            # The samples were looked up, which fresh draws cannot be: report the run's own time.
            check["seconds_per_sample"]["surrogate"] = online * setting.comm.size / estimate.samples
        warn_of_bias(check, levels.methods, plan, levels.reused, setting.columns, estimate)
        seconds["check"] = perf_counter() - start
    look_alike = None
    if is_look_alike := isinstance(setting.medium, EnsembleMedium) and setting.medium.is_resampled:
        assert isinstance(setting.medium, EnsembleMedium)
        look_alike = {"realisations_solved": 0, "outputs": {}}
        if setting.columns and setting.case.check.samples != 0:
            look_alike = compare_look_alike(
                setting.comm, setting.medium, levels.fine, estimate, setting.columns
            )
    unbiased = plan.uses_fine or estimate.unbiased

    dimensions = levels.upscaling.local_dimensions
    return estimate, {
        "format": summary.FORMAT,
        "samples": estimate.samples,
        "coarse_dofs": None if fine else _unknowns(levels),
        "fallbacks": estimate.fallbacks,
        "local_dimensions": {"min": dimensions.min(), "mean": dimensions.mean(), "max": dimensions.max()},
        "seconds": seconds,
        "model_reused": levels.reused,
        "loads": summary.statistics(setting.loads, estimate, None if unbiased and is_look_alike else check),
        "unbiased": unbiased and not is_look_alike,
        "look_alike": look_alike,
        "fine": fine,
        "ranks": setting.comm.size,
        "cells": len(setting.mesh.cells),
        "blocks": len(setting.blocks),
        "variables": len(levels.upscaling.parametrization.laws),
        "surrogate": levels.offline.fit_summary if levels.has_records else None,
        "sampler": estimate.details,
        "check": check,
        "plan": plan_summary(plan, levels.given_case, setting),
        "case": setting.case.resolved() | levels.methods.resolved(),
        "versions": summary.versions(),
    }
