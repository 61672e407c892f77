"""Writing a run's result files, on rank 0."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.io.results.result import Result
from stomsfem_fx.io.results.samples_csv import write_samples
from stomsfem_fx.io.results.summary import write_json
from stomsfem_fx.io.results.xdmf import write_fields
from stomsfem_fx.io.stores.files import atomic_path
from stomsfem_fx.io.stores.staging import staged_results
from stomsfem_fx.media import Draws
from stomsfem_fx.offline import streams
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.problem import Problem

_PICTURE_VALUES = 30_000_000
"""Of kappa, drawn for the report's pictures: a fraction of a second."""


def publish_check(directory: Path, check: Mapping[str, Any]) -> None:
    """Write check.json alone."""
    with atomic_path(directory / "check.json") as path:
        write_json(path, check)


def publish(directory: Path, result: Result, problem: Problem, media: LocalMedia) -> None:
    """Write all result files. They replace those of an earlier run together, or not at all."""
    estimate, summary = result.estimate, result.summary
    with staged_results(directory) as stage:
        write_json(stage / "summary.json", summary)
        if summary["check"]:
            write_json(stage / "check.json", summary["check"])
        if estimate.table is not None:
            write_samples(stage / "samples.csv", result.columns, estimate.table)
        if estimate.field_mean is not None:
            loads = list(summary["loads"])
            write_fields(stage / "fields.xdmf", result.mesh, loads, estimate.field_mean, estimate.field_std)
        if problem.case.results.report:
            _write_report(stage / "report.html", result, problem, media)


def _write_report(path: Path, result: Result, problem: Problem, media: LocalMedia) -> None:
    from stomsfem_fx.io.report import ReportData, write_report

    count = int(np.clip(_PICTURE_VALUES // len(result.mesh.cells), 16, 100))
    draw, mean, std = _medium_pictures(problem, media, count)
    data = ReportData(
        mesh=problem.mesh,
        labels=problem.blocks.labels,
        local_dimensions=None if result.summary["plan"]["model"] == "fine" else media.dimensions,
        kappa_draw=draw,
        kappa_mean=mean,
        kappa_std=std,
        medium_note=f"The mean and spread are those of {count} draws.",
        load_names=list(result.summary["loads"]),
        wells=[[well.at for well in load.wells] for load in problem.case.loads.values()],
        columns=result.columns,
        estimate=result.estimate,
        summary=result.summary,
        check=result.summary["check"],
        title=problem.case.path.stem if problem.case.path else "study",
    )
    write_report(path, data)


def _medium_pictures(problem: Problem, media: LocalMedia, count: int) -> tuple[Floats, Floats, Floats]:
    """A draw of kappa, with its mean and spread over ``count`` draws.

    A tensor scale enters by the mean of its diagonal.
    """
    parametrization, scale = media.parametrization, problem.medium.scale
    if scale.ndim > 1:
        scale = (scale if scale.ndim == 2 else np.einsum("cii->ci", scale)).mean(axis=1)

    def kappa(index: int) -> Floats:
        return (
            scale
            * parametrization.kappa(Draws.random(parametrization.laws, 0, index, 1, streams.PICTURES))[0]
        )

    first = kappa(0)
    total, squares = np.zeros_like(first), np.zeros_like(first)
    for index in range(1, count):
        shifted = kappa(index) - first
        total += shifted
        squares += shifted**2
    return first, first + total / count, np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))
