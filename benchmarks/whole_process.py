"""``stomsfem run`` as a user times it: a whole process, from its start to its last file."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases import Case
from stomsfem_fx.arrays import Floats


class Run(NamedTuple):
    seconds: float
    summary: dict[str, Any]
    table: Floats | None

    def outputs(self) -> list[dict[str, Any]]:
        return [own for load in self.summary["loads"].values() for own in load.values()]


def command(verb: str, case: Case, *flags: str) -> tuple[float, str]:
    """Its seconds, and what it printed."""
    settings = [word for override in case.overrides for word in ("--set", override)]
    words = [
        str(Path(sys.executable).with_name("stomsfem")),
        verb,
        str(case.file),
        "--quiet",
        *settings,
        *flags,
    ]
    start = perf_counter()
    printed = subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout
    return perf_counter() - start, printed


def run(case: Case, *flags: str, built_for: Case | None = None) -> Run:
    """``built_for`` is a case whose model is built first, for the run to reuse. Both are timed."""
    with tempfile.TemporaryDirectory() as out:
        seconds = command("build", built_for, "--out", out)[0] if built_for else 0.0
        seconds += command("run", case, "--out", out, *flags)[0]
        samples = Path(out, "samples.csv")
        table = np.loadtxt(samples, delimiter=",", skiprows=1, ndmin=2) if samples.exists() else None
        return Run(seconds, json.loads(Path(out, "summary.json").read_text()), table)


def petsc_solve(case: Case, samples: int) -> float:
    """Seconds for a draw's fine solve by PETSc: the best of some, with the set-up reused."""
    tiny = case.changed(
        "sampler={samples=1}", f"check.samples={samples}", "results={fields=false, report=false}"
    )
    return float(run(tiny).summary["check"]["seconds_per_sample"]["fine"])
