"""``stomsfem run`` as a user times it: a whole process, from its start to its last file."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases import HERE, Case
from stomsfem_fx.arrays import Floats

_COMMAND = (str(Path(sys.executable).with_name("stomsfem")),)


class Run(NamedTuple):
    seconds: float
    summary: dict[str, Any]
    table: Floats | None
    peak_bytes: float

    @property
    def sample_seconds(self) -> float:
        return float(self.summary["seconds"]["online"] / self.summary["samples"])

    def outputs(self) -> list[dict[str, Any]]:
        return [own for load in self.summary["loads"].values() for own in load.values()]


def run(case: Case, *flags: str, program: Sequence[str] = _COMMAND) -> Run:
    with tempfile.TemporaryDirectory() as out:
        start = perf_counter()
        command = [*program, "run", str(case.file), "--out", out, "--quiet", *_settings(case), *flags]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=HERE.parent) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise subprocess.CalledProcessError(status, command)
        seconds, samples = perf_counter() - start, Path(out, "samples.csv")
        table = np.loadtxt(samples, delimiter=",", skiprows=1, ndmin=2) if samples.exists() else None
        return Run(seconds, json.loads(Path(out, "summary.json").read_text()), table, 1024 * usage.ru_maxrss)


def info(case: Case) -> str:
    command = [*_COMMAND, "info", str(case.file), "--quiet", *_settings(case)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def _settings(case: Case) -> list[str]:
    return [word for override in case.overrides for word in ("--set", override)]


def extrapolated(case: Case, samples: int, taken: int) -> Run:
    """A run that is planned and built for all its samples, and takes only the first."""
    shortened = case.changed(
        "sampler.name=shortened", f"sampler.planned={samples}", f"sampler.samples={taken}"
    )
    found = run(shortened, program=(sys.executable, "-m", "benchmarks.shortened"))
    return found._replace(seconds=found.seconds + (samples - taken) * found.sample_seconds)


def petsc_solve(case: Case, samples: int) -> float:
    """Seconds for a draw's fine solve by PETSc: the best of some, with the set-up reused."""
    tiny = case.changed(
        "sampler={samples=1}", f"check.samples={samples}", "results={fields=false, report=false}"
    )
    return float(run(tiny).summary["check"]["seconds_per_sample"]["fine"])
