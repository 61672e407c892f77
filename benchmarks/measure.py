"""One case in one process, so that its peak memory is its own. Prints its figures as JSON."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from benchmarks.cases import Case
from stomsfem_fx import Study
from stomsfem_fx.media import Draws
from stomsfem_fx.offline.assemble import direct_level
from stomsfem_fx.parallel import on_root

_ONLINE_SECONDS = 3
_QUIET = "results.report=false", "check.samples=0"


def in_new_process(case: Case, ranks: int = 1, samples: int = 0) -> dict[str, Any]:
    """``samples`` fixes the length of the online runs; 0 sizes them by time."""
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] if ranks > 1 else []
    words = [str(case.file), str(case.check_samples), str(samples), *case.overrides]
    command = [*launcher, sys.executable, "-m", "benchmarks.measure", *words]
    return json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=Path(__file__).parent.parent).stdout
    )


def _peak_bytes() -> int:
    """From Linux's own count: that of getrusage is inherited from the parent process."""
    kilobytes = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return MPI.COMM_WORLD.allreduce(1024 * int(kilobytes), MPI.MAX)


def _samples_for_time(study: Study, out: Path) -> int:
    model, count, seconds = study.build(out), 8, 0.0
    while seconds < 0.2:
        count, start = 2 * count, perf_counter()
        model(model.draw(count))
        seconds = perf_counter() - start
    return MPI.COMM_WORLD.bcast(round(_ONLINE_SECONDS * count / seconds))


def _direct_singly(study: Study, out: Path) -> float:
    """Direct upscaling of one draw at a time, as a code without batches would do it."""
    study.build(out)
    model = study._last
    assert model is not None
    direct, seconds = direct_level(model.problem, model.media, model.spaces), []
    for index in range(3):
        start = perf_counter()
        direct.evaluate(Draws.random(study.parametrization.laws, 0, index, 1))
        seconds.append(perf_counter() - start)
    return min(seconds)


def measure(
    file: Path, overrides: Sequence[str], check_samples: int, samples: int, out: Path
) -> dict[str, Any]:
    def study(*more: str) -> Study:
        return Study(file, [*overrides, *_QUIET, *more])

    first = study("sampler={samples=8}", "results.fields=false").run(out).summary
    samples = samples or _samples_for_time(study(), out)
    figures = {key: first[key] for key in ("cells", "blocks", "variables", "coarse_dofs", "local_dimensions")}
    figures |= {"offline": first["seconds"]["offline"], "samples": samples, "surrogate": first["surrogate"]}
    for name, fields in (("run", "false"), ("run_with_fields", "true")):
        summary = study(f"sampler={{samples={samples}}}", f"results.fields={fields}").run(out).summary
        figures[name] = summary["seconds"]["online"] / samples
        figures["fallbacks"] = summary["fallbacks"]
    figures["peak_bytes"] = _peak_bytes()

    if check_samples:
        check = study().check(check_samples, out)
        figures |= {"best": check["seconds_per_sample"]}
        figures |= {"errors": check["errors"], "peak_bytes_with_check": _peak_bytes()}

        figures["direct_singly"] = _direct_singly(study(), out)

    load, width = next(iter(first["loads"])), float(np.ptp(study().mesh.bounds, axis=0).max())
    again = (
        study(f"loads.{load}.source=1 + sin((x + y)/{width})", "sampler={samples=8}", "results.fields=false")
        .run(out)
        .summary
    )
    figures["restart"] = (
        again["seconds"]["setup"] + again["seconds"]["offline"] if again["model_reused"] else None
    )
    return figures


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        shared = Path(on_root(MPI.COMM_WORLD, lambda: folder))
        found = measure(Path(sys.argv[1]), sys.argv[4:], int(sys.argv[2]), int(sys.argv[3]), shared)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
