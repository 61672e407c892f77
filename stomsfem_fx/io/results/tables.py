"""The plain text tables that commands end with."""

from collections.abc import Mapping, Sequence
from math import ceil, log10
from typing import Any

from stomsfem_fx.parallel.reporting import duration


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Rows of words as lines of text, in columns that are aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _number(value: float | None, form: str = ".1e") -> str:
    return "-" if value is None else format(value, form)


def _fresh(check: Mapping[str, Any]) -> str:
    return f"{check['samples']} fresh draw{'s' * (check['samples'] != 1)}"


def interval_text(limits: Sequence[float] | None) -> str:
    """With enough digits to show two of its width."""
    if limits is None or None in limits:
        return "-"
    low, high = limits
    digits = 2 + ceil(log10(max(abs(low), abs(high)) / (high - low))) if high > low else 7
    return " to ".join(f"{limit:.{min(max(digits, 3), 11)}g}" for limit in limits)


def statistics_lines(check: Mapping[str, Any]) -> list[str]:
    """What the fine solves of the run's own draws found."""
    if not (found := check.get("statistics")):
        return []
    strata = f", from {found['strata']} strata" * (found["strata"] > 1)
    counts = f"{found['fine_solves']:,} of {found['draws']:,} draws{strata}"
    line = f"The model errors are from fine solves of {counts}."
    if not found["fields"]:
        return [line]
    mean, std = (max(own[name] for own in found["fields"].values()) for name in ("mean", "std"))
    return [
        line,
        f"On those, the relative L2 error of the mean field is {mean:.1e}, and of the std {std:.1e}.",
    ]


def outputs_table(summary: Mapping[str, Any]) -> str:
    """What a run prints: each output with its errors and its interval."""
    has_mesh = bool(summary.get("mesh_check"))
    rows = [
        ["output", "mean", "std", "sampling error", "model error", "95% interval", *["mesh error"] * has_mesh]
    ]
    for load, outputs in summary["loads"].items():
        for name, own in outputs.items():
            moments = [_number(own[key], ".7g") for key in ("mean", "std")]
            errors = [_number(own[key]) for key in ("standard_error", "model_error")]
            rows.append([f"{load}.{name}", *moments, *errors, interval_text(own.get("interval"))])
            rows[-1] += [_number(own.get("mesh_error"))] * has_mesh
    seconds, check = summary["seconds"], summary["check"]
    offline = f"offline {duration(seconds['offline'])}" + " (model reused)" * summary["model_reused"]
    online = f"online {duration(seconds['online'])}"
    lines = [f"{summary['samples']:,} sample{'s' * (summary['samples'] != 1)}; {offline}, {online}."]
    if summary["fallbacks"]:
        lines.append(
            f"{summary['fallbacks']:,} local systems lay outside the surrogate and were solved directly."
        )
    if check and (summary.get("plan") or {}).get("model") == "fine":
        error = check["errors"]["total"]["l2"]
        lines.append(f"The fine model ran; on {_fresh(check)} it is within {error:.1e} of PETSc's.")
    elif check:
        times = check["seconds_per_sample"]
        lines.append(
            f"Relative L2 error of u {check['errors']['total']['l2']:.1e} on {_fresh(check)}, "
            f"at {duration(times['surrogate'])} a sample against {duration(times['fine'])} for a fine solve."
        )
        lines += statistics_lines(check)
    if summary["unbiased"]:
        lines.append("The estimates are those of the fine model, so they carry no model error.")
    if len(rows) > 1:
        note = "." if has_mesh else "; check.mesh = true estimates that."
        lines.append(f"The interval is for the fine model's mean, and leaves out the mesh's own error{note}")
    if look_alike := summary.get("look_alike"):
        lines.append(
            "The samples are Gaussian look-alikes of the ensemble. No error above covers that assumption."
        )
        for column, own in look_alike["outputs"].items():
            mean = (
                f"{own['mean']:.4g} +- {own['standard_error']:.1g}"
                + ", which contradicts it" * own["contradicts"]
            )
            lines.append(
                f"  {look_alike['realisations_solved']} true realisations give {column} a mean of {mean}."
            )
    return "\n".join([aligned(rows), *lines] if len(rows) > 1 else lines)


def check_table(check: Mapping[str, Any]) -> str:
    """What ``stomsfem check`` prints: the errors, and the time for a sample in each model."""
    errors = [
        [part, _number(norms["l2"]), _number(norms["energy"])] for part, norms in check["errors"].items()
    ]
    times = check["seconds_per_sample"]
    costs = [[model, duration(time), f"{times['fine'] / time:,.1f}"] for model, time in times.items()]
    outputs = [
        [name, _number(own["rms"]), _number(own["relative"])] for name, own in check["outputs"].items()
    ]
    tables = [
        [["relative error", "L2", "energy"], *errors],
        [["output", "model error", "relative"], *outputs],
        [["model", "time a sample", "samples a fine solve"], *costs],
    ]
    if mesh := check.get("mesh_check"):
        tables.append(
            [
                ["output", "mesh error"],
                *([name, _number(own["error"])] for name, own in mesh["outputs"].items()),
            ]
        )
    parts = [*(aligned(table) for table in tables if len(table) > 1), "\n".join(statistics_lines(check))]
    return "\n\n".join(filter(None, parts))
