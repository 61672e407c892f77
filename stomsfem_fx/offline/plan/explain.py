"""A plan in words, and as it stands in summary.json."""

from typing import Any

from stomsfem_fx.case import Case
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
    found, tables = {}, given.tables()
    if not plan.uses_fine:
        usual = {
            "coarse": "the cheapest of the sizes counted"
            if "coarse" in plan.tables
            else "they suit the mesh and the medium",
            "parametrizer": "it truncates nothing"
            if "name" in plan.tables.get("parametrizer", {})
            else _DEFAULT,
            "upscaler": "it meets the accuracy on any blocks",
            "surrogate": "there is nothing to fit"
            if plan.tables.get("parametrizer", {}).get("name") == "cells"
            else _DEFAULT,
        }
        found = {name: why for name, why in usual.items() if not tables[name]}
    found |= {name: why for name, why in plan.reasons.items() if name != "coarse" or not tables[name]}
    if plan.uses_fine and "model" in found:
        found |= dict.fromkeys(_MODEL_TABLES, "not needed")
    if "name" not in given.sampler:
        found.setdefault("sampler", _DEFAULT)
    if plan.fine_solver and "solver" not in given.fine.model_fields_set:
        found["fine"] = "the fastest for this mesh"
    return found


def plan_text(plan: Plan, planned: Problem) -> str:
    """What was chosen, with the keys that would choose it again."""
    reasons, chosen = _reasons(plan, planned.given), planned.case.tables()
    methods = planned.methods

    def keys(name: str) -> str:
        options = ", ".join(
            f"{key} = {_as_toml(value)}" for key, value in chosen[name].items() if key != "name"
        )
        return getattr(methods, name).name + (f" ({options})" if options else "")

    rows = [["model", "the fine one"]] if plan.uses_fine else [["coarse", planned.blocks.description]]
    rows += [[name, keys(name)] for name in ("sampler",) * plan.uses_fine or (*_MODEL_TABLES[1:], "sampler")]
    rows += [["fine", f"solver {plan.fine_solver}"]] if plan.fine_solver else []
    rows += [["accuracy", f"{plan.accuracy:g}"]] if "accuracy" in reasons else []
    rows += [["model", "upscaled"]] if "model" in reasons and not plan.uses_fine else []
    lines = aligned(
        [[f"  {name}", what + (f": {reasons[name]}" if name in reasons else "")] for name, what in rows]
    )
    if not plan.fine:
        return f"Plan:\n{lines}"
    aim = f" at an accuracy of {plan.accuracy:g}" if plan.accuracy else ""
    times = f"about {duration(plan.total)}"
    times += (
        "" if plan.uses_fine else f", where the fine model would take {duration(plan.samples * plan.fine)}"
    )
    return f"Plan for {plan.samples:,} sample{'s' * (plan.samples != 1)}{aim}, {times}:\n{lines}"


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    return (
        f'"{value}"'
        if isinstance(value, str)
        else str(value).lower()
        if isinstance(value, bool)
        else str(value)
    )
