"""A run's summary.json, from what its stages returned."""

from collections.abc import Mapping
from typing import Any

from stomsfem_fx.check.stage import Verdict
from stomsfem_fx.interfaces import Estimate
from stomsfem_fx.io.results import summary
from stomsfem_fx.offline.built import Built
from stomsfem_fx.offline.plan.explain import plan_summary


def run_summary(
    model: Built, estimate: Estimate, verdict: Verdict, seconds: Mapping[str, float]
) -> dict[str, Any]:
    """``seconds`` holds the time of the stages before the check."""
    problem, plan, dimensions = model.problem, model.plan, model.media.dimensions
    check, unbiased = verdict.errors, plan.uses_fine or estimate.unbiased
    if check and model.spaces and not model.level:
        # The samples were looked up, which fresh draws cannot be: report the run's own time.
        each = seconds["online"] * problem.comm.size / estimate.samples
        check = check | {"seconds_per_sample": check["seconds_per_sample"] | {"surrogate": each}}
    errors = None if unbiased and verdict.look_alike else check
    return {
        "format": summary.FORMAT,
        "samples": estimate.samples,
        "coarse_dofs": None if plan.is_forced_fine else model.unknowns,
        "fallbacks": estimate.fallbacks,
        "local_dimensions": {"min": dimensions.min(), "mean": dimensions.mean(), "max": dimensions.max()},
        "seconds": {**seconds, **verdict.seconds},
        "model_reused": model.store.was_reused,
        "loads": summary.statistics(problem.loads, estimate, errors, verdict.limits, verdict.mesh),
        "unbiased": unbiased and not verdict.look_alike,
        "look_alike": verdict.look_alike,
        "fine": plan.is_forced_fine,
        "ranks": problem.comm.size,
        "cells": len(problem.mesh.cells),
        "blocks": len(problem.blocks),
        "variables": len(model.media.parametrization.laws),
        "surrogate": model.fits.summary if model.fits else None,
        "sampler": estimate.details,
        "check": check,
        "mesh_check": verdict.mesh,
        "plan": plan_summary(plan, problem),
        "files": problem.files.readings,
        "case": problem.case.resolved() | problem.methods.resolved(),
        "versions": summary.versions(),
    }
