"""Sparse-grid collocation against Monte Carlo on the high-contrast case: section 5.2 of Hou, Li and Zhang.

This is the section's second experiment; high_contrast_study.py has the other two.
The error is that of the mean of u at the fine nodes, relative to the finest Clenshaw-Curtis grid.

    mpirun -n 2 python examples/sampler_comparison.py --out sampler_comparison.png
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from stomsfem_fx import Study
from stomsfem_fx.interfaces import Estimate

CASE = Path(__file__).with_name("high_contrast.toml")
QUIET = ["check.samples=0", "results.report=false"]
SMALL = ["mesh.cells=[100, 100]", "coarse.blocks=[10, 10]", "upscaler.oversampling=2"]


def compare(settings: list[str], highest: int, folder: str) -> dict[str, dict[int, float]]:
    """Each sampler's error by number of points, on rank 0. The runs share the model in ``folder``."""

    def run(options: str) -> Estimate:
        return Study(CASE, [*settings, f"sampler={{{options}}}"]).run(folder).estimate

    def collocate(rule: str, level: int) -> Estimate:
        return run(f"name='collocation', rule='{rule}', level={level}")

    runs = {
        name: [collocate(name.lower(), level) for level in range(1, highest + 1)]
        for name in ("Clenshaw-Curtis", "Trapezoidal")
    }
    counts = [estimate.samples for estimate in runs["Trapezoidal"]]
    runs["Monte Carlo, one run"] = [run(f"name='monte-carlo', samples={n}, seed={n}") for n in counts]
    finest = runs["Clenshaw-Curtis"].pop()
    if finest.field_mean is None:
        return {}
    size = np.linalg.norm(finest.field_mean)
    curves = {
        name: {each.samples: np.linalg.norm(each.field_mean - finest.field_mean) / size for each in estimates}
        for name, estimates in runs.items()
    }
    spread = np.linalg.norm(finest.field_std) / size
    return curves | {"Monte Carlo, root mean square": {count: spread / count**0.5 for count in counts}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--out", type=Path, default=Path("sampler_comparison.png"), help="the figure to write"
    )
    parser.add_argument("--small", action="store_true", help="a coarser mesh and one level less")
    options = parser.parse_args()
    with TemporaryDirectory(dir=options.out.parent) as own:
        settings, highest = ([*QUIET, *SMALL], 3) if options.small else (QUIET, 4)
        curves = compare(settings, highest, MPI.COMM_WORLD.bcast(own))
    if not curves:
        return
    figure = Figure(figsize=(6.5, 4.8), layout="constrained")
    panel = figure.subplots()
    for name, curve in curves.items():
        counts, errors = list(curve), list(curve.values())
        rate = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
        panel.loglog(counts, errors, "o-", label=f"{name}, rate {rate:.2f}")
        print(f"{name}: rate {rate:.2f}, error {errors[-1]:.1e} at {counts[-1]:,} points")
    print(f"\n{'sampler':<32}{'points':>8}{'error':>10}")
    for name, curve in curves.items():
        for count, error in curve.items():
            print(f"{name:<32}{count:8,}{error:10.1e}")
    panel.set(xlabel="points", ylabel="relative error of the mean of u")
    panel.grid(alpha=0.3)
    panel.legend()
    figure.savefig(options.out, dpi=100)
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
