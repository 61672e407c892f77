"""The plain text tables that commands end with."""

from collections.abc import Mapping, Sequence
from typing import Any


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def duration(seconds: float) -> str:
    for limit, unit, name in ((1e-3, 1e-6, "us"), (1, 1e-3, "ms"), (120, 1, "s"), (7200, 60, "min")):
        if seconds < 0.9995 * limit:
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds / 3600:,.1f} h"


def _number(value: float | None, form: str = ".1e") -> str:
    return "-" if value is None else format(value, form)


def outputs_table(summary: Mapping[str, Any]) -> str:
    rows = [["output", "mean", "std", "sampling error", "model error"]]
    for load, outputs in summary["loads"].items():
        for name, own in outputs.items():
            moments = [_number(own[key], ".7g") for key in ("mean", "std")]
            rows.append(
                [f"{load}.{name}", *moments, _number(own["standard_error"]), _number(own["model_error"])]
            )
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
        lines.append(
            f"The fine model ran; on {check['samples']} fresh draws it is within {error:.1e} of PETSc's."
        )
    elif check:
        times = check["seconds_per_sample"]
        lines.append(
            f"Relative L2 error of u {check['errors']['total']['l2']:.1e} on {check['samples']} fresh draws, "
            f"at {duration(times['surrogate'])} a sample against {duration(times['fine'])} for a fine solve."
        )
    if summary["unbiased"]:
        lines.append("The estimates are those of the fine model, so they carry no model error.")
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
    return "\n\n".join(aligned(table) for table in tables if len(table) > 1)
