"""The plan behind a stored model or an unfinished run, which a later run takes up without new trials."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from stomsfem_fx.arrays import digest
from stomsfem_fx.errors import RunError
from stomsfem_fx.io.stores.array_file import read_attributes, write_arrays
from stomsfem_fx.io.stores.checkpoints import has_journal
from stomsfem_fx.offline.plan.brief import Brief
from stomsfem_fx.offline.plan.plan import Plan
from stomsfem_fx.offline.store import (
    CHECKPOINTS,
    MODEL_FILE,
    OFFLINE_CHECKPOINTS,
    ONLINE_CHECKPOINTS,
)
from stomsfem_fx.problem import Problem

PLAN_FILE = f"{CHECKPOINTS}/plan.h5"
_MOST_GROWTH = 10
"""A run that is this many times longer than a stored model's may be worth a dearer model."""


def _run_key(brief: Brief, fine: bool) -> str:
    case = brief.case
    return digest(brief.question, brief.problem.loads_key, sorted(case.sampler.items()), case.fine, fine)


def keep_plan(folder: Path, brief: Brief, plan: Plan) -> None:
    write_arrays(folder / PLAN_FILE, {}, {"key": _run_key(brief, plan.is_forced_fine), "plan": plan.stored()})


def stored_plan(folder: Path, brief: Brief, fine: bool, reuse: bool) -> Plan | None:
    """On one rank. That of the run that was interrupted here, or else of the model, if it suits the case."""
    unfinished = _attributes(folder / PLAN_FILE)
    if unfinished.get("key") == _run_key(brief, fine):
        return Plan(**unfinished["plan"])
    model = _attributes(folder / MODEL_FILE) if reuse else {}
    description = json.loads(model.get("description", "{}"))
    if "plan" in description:
        return None if fine else _for_this_run(Plan(**description["plan"]), brief)
    if not unfinished and _is_unplanned_work(folder, brief.problem, model.get("key"), fine):
        return Plan(
            {},
            {"model": "the stored work was made with the fixed defaults"},
            uses_fine=fine,
            question=brief.question,
        )
    return None


def _attributes(path: Path) -> dict[str, Any]:
    """Whoever reads the whole file reports what is wrong with it."""
    with suppress(RunError):
        return read_attributes(path) if path.exists() else {}
    return {}


def _for_this_run(plan: Plan, brief: Brief) -> Plan | None:
    samples = brief.methods.sampler.expected_samples(lambda: plan.variation) or 0
    if plan.question != brief.question or (plan.samples and samples > _MOST_GROWTH * plan.samples):
        return None
    tables = {name: table for name, table in plan.tables.items() if name != "sampler"}
    reasons = dict.fromkeys(plan.reasons, "as in the stored model, which saves the offline stage")
    return brief.finished(replace(plan, tables=tables, reasons=reasons))


def _is_unplanned_work(folder: Path, problem: Problem, stored_key: str | None, fine: bool) -> bool:
    """Files that hold no plan are of the first release, whose defaults were all fixed."""
    if fine:
        return any((folder / ONLINE_CHECKPOINTS).glob("*.h5"))
    if stored_key is None and not (folder / OFFLINE_CHECKPOINTS).is_dir():
        return False
    key = problem.model_key
    return key == stored_key or has_journal(folder / OFFLINE_CHECKPOINTS, key)
