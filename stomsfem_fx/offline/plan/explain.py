"""A plan in words, and as it stands in summary.json."""

from typing import Any

from stomsfem_fx.case import Case
from stomsfem_fx.interfaces.registry import KINDS
from stomsfem_fx.io.results.tables import aligned
from stomsfem_fx.offline.plan.plan import Plan
from stomsfem_fx.parallel.reporting import duration
from stomsfem_fx.problem import Problem

_DEFAULT = "the default"
_MODEL_TABLES = "coarse", "parametrizer", "upscaler", "surrogate"


def plan_summary(plan: Plan, planned: Problem) -> dict[str, Any]:
    """The methods and options that run, and under ``reasons`` why, for each that the case leaves open."""
    tables: dict[str, Any] = {
        "coarse": planned.case.tables()["coarse"],
        **planned.methods.resolved(),
    }
    if plan.uses_fine:
        tables |= dict.fromkeys(_MODEL_TABLES)
    return {
        "model": "fine" if plan.uses_fine else "upscaled",
        **tables,
        "fine": {"solver": plan.fine_solver or planned.given.fine.solver},
        "accuracy": plan.accuracy,
        "samples": plan.samples or None,
        "counted_seconds": {"offline": plan.offline, "sample": plan.sample, "fine": plan.fine}
        if plan.fine
        else None,
        "reasons": _reasons(plan, planned.given),
    }


def _reasons(plan: Plan, given: Case) -> dict[str, str]:
    """The planner's own reason for a table, or else the usual one."""
    tables = given.tables()
    found = (
        {}
        if plan.uses_fine
        else {name: why for name, why in _usual_reasons(plan).items() if not tables[name]}
    )
    found |= {name: why for name, why in plan.reasons.items() if name != "coarse" or not tables[name]}
    if plan.uses_fine and "model" in found:
        found |= dict.fromkeys(_MODEL_TABLES, "not needed")
    if "name" not in given.sampler:
        found.setdefault("sampler", _DEFAULT)
    if plan.fine_solver and "solver" not in given.fine.model_fields_set:
        found["fine"] = "the fastest for this mesh"
    return found


def _usual_reasons(plan: Plan) -> dict[str, str]:
    parametrizer, has_blocks = plan.tables.get("parametrizer", {}).get("name"), "coarse" in plan.tables
    return {
        "coarse": "the cheapest of the sizes counted" if has_blocks else "they suit the mesh and the medium",
        "parametrizer": "it truncates nothing" if parametrizer else _DEFAULT,
        "upscaler": "it meets the accuracy on any blocks",
        "surrogate": "there is nothing to fit" if parametrizer == "cells" else _DEFAULT,
    }


def plan_text(plan: Plan, planned: Problem) -> str:
    """What was chosen and why, with the keys that would choose it again."""
    reasons = _reasons(plan, planned.given)
    if plan.uses_fine:
        chosen = {"model": "the fine one", "sampler": _method(planned, "sampler")}
    else:
        chosen = {"coarse": planned.blocks.description} | {kind: _method(planned, kind) for kind in KINDS}
    if plan.fine_solver:
        chosen["fine"] = f"solver {plan.fine_solver}"
    if "accuracy" in reasons:
        chosen["accuracy"] = f"{plan.accuracy:g}"
    if "model" in reasons:
        chosen.setdefault("model", "upscaled")
    rows = [
        [f"  {name}", f"{what}: {reasons[name]}" if name in reasons else what]
        for name, what in chosen.items()
    ]
    return f"{_headline(plan)}:\n{aligned(rows)}"


def _headline(plan: Plan) -> str:
    if not plan.fine:
        return "Plan"
    aim = f" at an accuracy of {plan.accuracy:g}" if plan.accuracy else ""
    text = f"Plan for {plan.samples:,} sample{'s' * (plan.samples != 1)}{aim}, about {duration(plan.total)}"
    return (
        text
        if plan.uses_fine
        else f"{text}, where the fine model would take {duration(plan.samples * plan.fine)}"
    )


def _method(planned: Problem, kind: str) -> str:
    table = planned.case.tables()[kind]
    options = ", ".join(f"{key} = {_as_toml(value)}" for key, value in table.items() if key != "name")
    return getattr(planned.methods, kind).name + (f" ({options})" if options else "")


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f'"{value}"' if isinstance(value, str) else str(value)
