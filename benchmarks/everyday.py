"""Everyday cases on the defaults, beside ``--fine`` on the same draws."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import EXAMPLES, HERE, Case
from benchmarks.whole_process import Run, extrapolated, run

SAMPLES = (10, 1_000, 100_000)
_SAMPLING_SECONDS = 4
"""A run that would sample for longer is extrapolated from one of about this length."""
_FEWEST_TAKEN = 500
_OPEN = "coarse={}", "parametrizer={}", "upscaler={}", "surrogate={}", "sampler={}"
_FLOW = Case(EXAMPLES / "rough.toml")


def _field(cells: Sequence[int], covariance: str, length: float, *more: str) -> Case:
    centre = [0.5] * len(cells)
    return _FLOW.changed(
        f"mesh.cells={list(cells)}",
        f"medium.covariance={covariance}",
        f"medium.lengths={[length] * len(cells)}",
        f"outputs.centre.point={centre}",
        *more,
    )


def _tiles(cells: int, count: int, law: str) -> Case:
    tiles = f'shape=1, per="floor({count}*x) + {count}*floor({count}*y)", {law}'
    return _FLOW.changed(f"mesh.cells=[{cells}, {cells}]", f"medium={{modes={{tiles={{{tiles}}}}}}}")


def _example(name: str, *more: str) -> Case:
    return Case(EXAMPLES / f"{name}.toml", (*_OPEN, *more))


def gallery_cases(data: Path | None) -> dict[str, Case]:
    wells = ", ".join(
        f"{{at=[{x}, {y}], value={k}}}" for x, y, k in ((0.2, 0.3, 4), (0.5, 0.7, 0.3), (0.8, 0.4, 1))
    )
    rough = 'medium={kind="gaussian", covariance="exponential", lengths=%g, transform="exp"}'
    cases = {
        "exponential": _FLOW,
        "exponential, variance 4": _field((128, 128), "exponential", 0.1, "medium.variance=4"),
        "exponential, 5,000 cells": _field((100, 50), "exponential", 0.1),
        "exponential, 64 cells": _field((8, 8), "exponential", 0.3),
        "exponential, source": _field(
            (128, 128), "exponential", 0.2, 'loads.default={source=1, dirichlet=[{on="boundary", value=0}]}'
        ),
        "exponential, conditioned": _field((128, 128), "exponential", 0.2, f"medium.measurements=[{wells}]"),
        "exponential, 3D": _field((16, 16, 16), "exponential", 0.3),
        "Matern 1, variance 2": _field((256, 256), "matern", 0.1, "medium.smoothness=1", "medium.variance=2"),
        "spherical, turned, nugget": _field(
            (96, 96), "spherical", 0.1, "medium.lengths=[0.5, 0.1]", "medium.angles=30", "medium.nugget=0.1"
        ),
        "smooth": _example("lognormal"),
        "smooth, variance 4": _field((128, 128), "squared-exponential", 0.1, "medium.variance=4"),
        "smooth, 3D": _field((32, 32, 32), "squared-exponential", 0.4),
        "facies": _example("facies", "mesh.cells=[64, 64]"),
        "3 x 3 tiles": _tiles(128, 3, "loguniform=[0.01, 100]"),
        "7 x 7 tiles": _tiles(200, 7, "loguniform=[0.1, 10]"),
        "40 x 40 tiles": _tiles(80, 40, "lognormal=[0, 1]"),
        "2 x 2 tiles, 16 cells": _tiles(4, 2, "uniform=[1, 2]"),
        "high contrast": _example("high_contrast"),
        "cookies": _example("cookies"),
        "cube, 32^3 cells": _example("cube", "mesh.cells=[32, 32, 32]"),
        "plate, triangles": _example("perforated_plate"),
        "L-shape, exponential": _example("l_shape_fault", "mesh.refine=1", rough % 0.3),
        "bracket, tetrahedra": _example("bracket"),
    }
    if data:
        egg = json.dumps(str(data / "grids" / "egg.npz"))
        cases["Egg reservoir"] = Case(HERE / "egg.toml", (f"medium.files={egg}", f"mesh.active.file={egg}"))
    return cases


def measure(case: Case, counts: Sequence[int]) -> Iterator[dict[str, Any]]:
    """The error is the root mean square, over the draws that both have, of the worst output's."""
    first = run(case.changed(f"sampler.samples={SAMPLES[0]}"), "--fine")
    solved = int(np.clip(_SAMPLING_SECONDS * SAMPLES[0] / first.summary["seconds"]["online"], 24, SAMPLES[1]))
    fine = run(case.changed(f"sampler.samples={solved}"), "--fine")
    each = (fine.summary["seconds"]["online"] - first.summary["seconds"]["online"]) / (solved - SAMPLES[0])
    affordable = SAMPLES[1]
    for samples in counts:
        if samples <= affordable:
            ours = run(case.changed(f"sampler.samples={samples}"))
        else:
            ours = extrapolated(case, samples, affordable)
        if samples >= SAMPLES[1]:
            affordable = max(_FEWEST_TAKEN, int(_SAMPLING_SECONDS / ours.sample_seconds))
        plan = ours.summary["plan"]
        yield {
            "samples": samples,
            "model": "fine" if plan["model"] == "fine" else plan["upscaler"]["name"],
            "seconds": ours.seconds,
            "fine_seconds": first.seconds + (samples - SAMPLES[0]) * each,
            "plan": plan,
            "stages": ours.summary["seconds"],
            "warnings": ours.summary["warnings"],
            **_errors(ours, fine),
        }


def _errors(ours: Run, fine: Run) -> dict[str, float]:
    assert ours.table is not None and fine.table is not None
    both = min(len(ours.table), len(fine.table))
    changes, sizes = ours.table[:both] - fine.table[:both], np.sqrt(np.mean(fine.table**2, axis=0))
    stated = np.array([own["model_error"] or 0 for own in ours.outputs()])
    return {
        "accuracy": ours.summary["plan"]["accuracy"],
        "error": float((np.sqrt(np.mean(changes**2, axis=0)) / sizes).max()),
        "stated_error": float((stated / sizes).max()),
        "bias": float((abs(changes.mean(axis=0)) / sizes).max()),
    }
