"""How often each output's interval holds the truth, for every sampler and many seeds."""

import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.calibration_media import Calibrated
from stomsfem_fx import Study

SAMPLERS = "monte-carlo", "quasi-monte-carlo", "multilevel", "auto", "collocation", "points"
SEEDS = 100
_POINTS = 200
_ROUND_OFF = 1e-8


def applies(medium: Calibrated, sampler: str) -> bool:
    """A random field has too many variables for a grid, and no formula gives its outputs at chosen points."""
    return bool(medium.modes) or sampler not in ("collocation", "points")


def _run(medium: Calibrated, sampler: str, seed: int, folder: Path) -> tuple[float, dict[str, Any]]:
    table: dict[str, Any] = {"name": sampler, "seed": seed}
    truth, case = medium.truth, medium.case()
    if sampler == "collocation" and case.get("upscaler") == {"name": "averaging"}:
        case["upscaler"] = {"name": "msfem"}  # averaging takes no grid
    if sampler == "points":
        values = medium.random_values(_POINTS, seed)
        np.savetxt(folder / "points.txt", values)
        table, truth = (
            {"name": sampler, "file": str(folder / "points.txt")},
            float(medium.outputs(values).mean()),
        )
    elif sampler in ("multilevel", "auto"):
        table["tolerance"] = medium.tolerance
    elif sampler == "quasi-monte-carlo":
        table["samples"] = 1024
    return truth, Study(case | {"sampler": table}).run(folder / "out").summary


def calibrate(medium: Calibrated, sampler: str, seeds: int = SEEDS) -> dict[str, float]:
    """Shares of the seeds, and the median width over that which the mean's own scatter and bias call for."""
    log, rows = logging.getLogger("stomsfem"), []
    log.addHandler(quiet := logging.NullHandler())
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(seeds):
            truth, summary = _run(medium, sampler, seed, Path(folder))
            own = summary["loads"]["default"]["q"]
            warned = any("cannot say" in warning for warning in summary["warnings"])
            solves = summary["sampler"].get("fine_solves") or (summary["check"] or {}).get(
                "statistics", {}
            ).get("fine_solves", 0)
            rows.append(
                [
                    own["mean"] - truth,
                    *np.subtract(own["interval"], truth),
                    warned,
                    summary["samples"],
                    solves,
                ]
            )
    log.removeHandler(quiet)
    errors, low, high, warned, samples, solves = np.array(rows).T
    covered = (low <= 0) & (high >= 0)
    # A grid's mean is the same for every seed; what scatters then is the check's correction of it.
    scatter = max(errors.std(ddof=1), ((low + high) / 2).std(ddof=1))
    size = abs(medium.truth - medium.sides[1]) or 1
    called_for = 2 * (abs(errors.mean()) + 1.96 * scatter + _ROUND_OFF * size)
    return {
        "covered": covered.mean(),
        "warned": warned.mean(),
        "covered_or_warned": (covered | (warned > 0)).mean(),
        "width": np.median(high - low) / called_for,
        "relative_width": np.median(high - low) / size,
        "samples": np.median(samples),
        "fine_solves": np.median(solves),
    }
