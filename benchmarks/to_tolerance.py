"""The ``auto`` sampler against plain sampling of the fine model, and against classical multilevel."""

from statistics import median
from typing import Any, NamedTuple

from benchmarks.cases import EXAMPLES, Case
from benchmarks.whole_process import petsc_solve, run

_COARSEST = 16
_RATIOS = (2, 4)
"""Between the block sizes of neighbouring levels. The classical method gets the better of them."""


class Problem(NamedTuple):
    case: Case
    cells: int
    tolerance: float
    rounds: int


PROBLEMS = {
    "rough": Problem(Case(EXAMPLES / "rough.toml"), 256, 1e-3, 3),
    "rough, 1024^2": Problem(Case(EXAMPLES / "rough.toml"), 1024, 1e-3, 1),
    "facies": Problem(Case(EXAMPLES / "facies.toml"), 256, 1e-2, 3),
}


def _classical(case: Case, problem: Problem, ratio: int) -> Case:
    """Geometric means on nested grids with random points. It has the same cheap draws and fine solver."""
    sizes = [size for step in range(1, 10) if (size := _COARSEST * ratio**step) < problem.cells]
    levels = ", ".join(f"{{coarse={{blocks=[{size}, {size}]}}}}" for size in sizes)
    return case.changed(
        f"coarse.blocks=[{_COARSEST}, {_COARSEST}]",
        'upscaler={name="averaging"}',
        f'sampler={{name="multilevel", sobol=false, tolerance={problem.tolerance}, levels=[{levels}]}}',
        "check.samples=0",
    )


def measure(problem: Problem) -> dict[str, Any]:
    """Medians over rounds, each with a seed of its own and each timing all four in turn."""
    case = problem.case.changed(f"mesh.cells=[{problem.cells}, {problem.cells}]")
    ways = [case.changed(f'sampler={{name="auto", tolerance={problem.tolerance}}}')]
    ways += [_classical(case, problem, ratio) for ratio in _RATIOS]
    rounds = [
        (petsc_solve(case, 3), [run(way.changed(f"sampler.seed={seed}")) for way in ways])
        for seed in range(problem.rounds)
    ]
    auto, *classical = (median(runs[way].seconds for _, runs in rounds) for way in range(len(ways)))
    outputs = rounds[0][1][0].outputs()
    return {
        "mean": outputs[0]["mean"],
        "standard_error": outputs[0]["standard_error"],
        "plain_samples": max(own["std"] / abs(own["mean"]) / problem.tolerance for own in outputs) ** 2,
        "fine": median(fine for fine, _ in rounds),
        "auto": auto,
        "classical": min(classical),
        "runs": [[own.seconds for own in runs] for _, runs in rounds],
        "levels": [[level["samples"] for level in own.summary["sampler"]["levels"]] for own in rounds[0][1]],
    }
