"""The parts of the page that show outputs, errors, timings and settings."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from stomsfem_fx.io.grids.readings import in_words
from stomsfem_fx.io.report import charts
from stomsfem_fx.io.report.canvas import short
from stomsfem_fx.io.report.data import ReportData
from stomsfem_fx.io.report.markup import Markup, gallery, note, picture, table, tag
from stomsfem_fx.io.results import tables
from stomsfem_fx.parallel import reporting

_ABSENT = "\N{EN DASH}"
_MOST_CHARTS = 18
"""Each chart is drawn and embedded, so a case with many outputs shows only the first."""


def at(nested: Any, *keys: str) -> Any:
    """A value deep in JSON tables, or None."""
    for key in keys:
        nested = nested.get(key) if isinstance(nested, Mapping) else None
    return nested


def is_fine(data: ReportData) -> bool:
    """Whether the run sampled the fine model."""
    return bool(at(data.summary, "plan", "model") == "fine")


def duration(seconds: float) -> str:
    """A time with a suitable unit, as the page shows it."""
    return reporting.duration(seconds).replace("us", "\N{MICRO SIGN}s")


def _number(value: float | None, digits: int = 2) -> str:
    return short(value, digits) if value is not None and np.isfinite(value) else _ABSENT


def _finite(values: Mapping[str, Any]) -> dict[str, float]:
    return {
        name: value for name, value in values.items() if isinstance(value, int | float) and np.isfinite(value)
    }


def headlines(data: ReportData) -> Markup:
    """The tiles at the top of the page, with the run's main figures."""
    tiles: dict[str, str] = {}
    for title, count in (
        ("Samples", data.estimate.samples if data.estimate else at(data.summary, "samples")),
        ("Fine cells", len(data.mesh.cells) if data.mesh else None),
        ("Blocks", None if data.local_dimensions is None else len(data.local_dimensions)),
        ("Coarse unknowns", None if is_fine(data) else at(data.summary, "coarse_dofs")),
    ):
        if count is not None:
            tiles[title] = f"{count:,}"
    if (error := at(data.check, "errors", "total", "l2")) is not None:
        tiles["Relative L2 error of u"] = _number(error)
    fine, surrogate = (at(data.check, "seconds_per_sample", name) for name in ("fine", "surrogate"))
    if fine and surrogate:
        ratio = float(f"{fine / surrogate:.2g}")
        tiles["Speed-up per sample"] = (
            f"{ratio:,.{0 if ratio >= 10 else 2 if ratio < 1 else 1}f}\N{MULTIPLICATION SIGN}"
        )
    return tag(
        "dl", *(tag("div", tag("dt", title), tag("dd", tiles[title])) for title in tiles), kind="tiles"
    )


def warnings(data: ReportData) -> list[Markup]:
    """The section that lists the run's warnings."""
    messages = at(data.summary, "warnings")
    return [tag("ul", *(tag("li", str(message)) for message in messages))] if messages else []


def outputs(data: ReportData) -> list[Markup]:
    """The section with the table of each output's statistics and errors."""
    estimate = data.estimate
    if estimate is None or not data.columns:
        return []
    model_errors = [at(data.check, "outputs", column, "rms") for column in data.columns]
    loads = at(data.summary, "loads") or {}
    by_column = {f"{load}.{name}": own for load in loads for name, own in loads[load].items()}
    stated = [by_column.get(column) for column in data.columns]
    mesh_errors = [at(own, "mesh_error") for own in stated]
    statistics: dict[str, tuple[Any, int]] = {
        "Mean": (estimate.mean, 6),
        "Standard error": (estimate.standard_error, 2),
        "Model error": (model_errors if data.check else None, 2),
        "Mesh error": (mesh_errors if at(data.summary, "mesh_check") else None, 2),
        "Standard deviation": (estimate.std, 4),
        **{f"{100 * level:g}% quantile": (values, 5) for level, values in (estimate.quantiles or {}).items()},
    }
    given = {name: pair for name, pair in statistics.items() if pair[0] is not None}
    rows = [
        [column, *(_number(values[index], digits) for values, digits in given.values())]
        for index, column in enumerate(data.columns)
    ]
    text = "The standard error is the sampling error of the mean. " * ("Standard error" in given)
    if data.check:
        text += "The model error is one sample's root mean square difference from the fine model. "
    header = ["Output", *given]
    if any(intervals := [at(own, "interval") for own in stated]):
        header.insert(2, "95% interval")
        for row, limits in zip(rows, intervals, strict=True):
            row.insert(2, tables.interval_text(limits))
        text += "The interval is for the fine model's mean, and leaves out the mesh's own error. "
    if at(data.summary, "look_alike"):
        text += "The samples are Gaussian look-alikes of the ensemble. No error here covers that assumption."
    elif estimate.unbiased:
        text += "These estimates are corrected to the fine model, so no model error is left in them."
    return [table(header, rows), note(text)]


def plan(data: ReportData) -> list[Markup]:
    """The section with the reason for each choice that the program made."""
    reasons = at(data.summary, "plan", "reasons")
    return [table(["Choice", "Reason"], list(reasons.items()), kind="settings")] if reasons else []


def _more_outputs(data: ReportData) -> Markup:
    count = len(data.columns)
    return note(f"The first {_MOST_CHARTS} of {count:,} outputs." if count > _MOST_CHARTS else "")


def distributions(data: ReportData) -> list[Markup]:
    """The section with a chart of each output's distribution."""
    if data.estimate is None or data.estimate.table is None:
        return []
    pictures = []
    for column, values, mean in zip(
        data.columns[:_MOST_CHARTS], data.estimate.table.T, data.estimate.mean, strict=False
    ):
        if np.isfinite(values).any():
            pictures.append(picture(charts.histogram(values[np.isfinite(values)], mean), column))
    return [gallery(pictures), _more_outputs(data)] if pictures else []


def convergence(data: ReportData) -> list[Markup]:
    """The section that shows each output's mean as the samples grow in number."""
    if data.estimate is None or not data.estimate.history or not data.columns:
        return []
    # The wide bands of the first few samples would flatten the rest of the curve.
    later = [step for step in data.estimate.history if step[0] >= 10]
    history = later if len(later) > 2 else data.estimate.history
    counts = np.array([count for count, _, _ in history], dtype=float)
    means = np.array([mean for _, mean, _ in history])
    errors = np.array([np.full(len(mean), np.nan) if error is None else error for _, mean, error in history])
    pictures = [
        picture(charts.convergence(counts, means[:, index], errors[:, index]), column)
        for index, column in enumerate(data.columns[:_MOST_CHARTS])
    ]
    return [gallery(pictures), _more_outputs(data)]


def errors(data: ReportData) -> list[Markup]:
    """The section with the errors that the check measured."""
    parts = at(data.check, "errors") or {}
    pictures = []
    for norm, name in (("l2", "L2"), ("energy", "energy")):
        if values := _finite({part: at(parts, part, norm) for part in parts}):
            drawn = charts.bars(values, f"relative {name} error of u", "total", _number)
            pictures.append(picture(drawn, f"In the {name} norm"))
    if not pictures:
        return []
    count = at(data.check, "samples")
    draws = f"{count:,} fresh draw{'s' * (count > 1)}" if count else "fresh draws"
    rows = [[part, _number(at(parts, part, "l2")), _number(at(parts, part, "energy"))] for part in parts]
    text = (
        f"Root mean square over {draws}, on the fine mesh. The surrogate's error is against solving "
        "every cell problem, the parametrization's comes from truncating the medium, and the upscaling's "
        "from the coarse space."
    )
    return [note(text), gallery([*pictures, table(["Source", "L2", "Energy"], rows)])]


def timings(data: ReportData) -> list[Markup]:
    """The section with the time of each stage, and of one sample in each model."""
    stages = _finite(at(data.summary, "seconds") or {})
    per_sample = _finite(at(data.check, "seconds_per_sample") or {})
    parts = []
    if stages:
        parts.append(picture(charts.bars(stages, "seconds", "online", duration), "This run"))
    if per_sample:
        parts.append(
            picture(charts.bars(per_sample, "seconds per sample", "surrogate", duration), "One sample")
        )
    rows = [[name, duration(seconds)] for name, seconds in stages.items()]
    rows += [[f"one sample, {name}", duration(seconds)] for name, seconds in per_sample.items()]
    text = "The offline model of an earlier run was reused. " * bool(at(data.summary, "model_reused"))
    if fallbacks := at(data.summary, "fallbacks"):
        text += f"Local systems outside their surrogate's range, and so solved directly: {fallbacks:,}."
    return [note(text), gallery([*parts, table(["Stage", "Time"], rows)])] if rows else []


def files(data: ReportData) -> list[Markup]:
    """The section that says how each file was read."""
    rows = [[key, in_words(reading)] for key, reading in (at(data.summary, "files") or {}).items()]
    return [table([], rows, "settings")] if rows else []


def settings(data: ReportData) -> list[Markup]:
    """The section with the resolved case, the sampler's own figures and the versions."""
    groups = {
        "Case": at(data.summary, "case"),
        "Sampler": data.estimate.details if data.estimate else None,
        "Versions": at(data.summary, "versions"),
    }
    return [
        tag("details", tag("summary", title), table([], list(_flattened(group, "")), "settings"))
        for title, group in groups.items()
        if group
    ]


def _flattened(value: Any, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flattened(item, f"{key}.{name}" if key else str(name))
    else:
        yield (
            key,
            (value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str))[:2000],
        )
