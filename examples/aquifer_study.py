"""How likely a well field is to drain a wetland, with and without six pumping tests.

It runs the case aquifer.toml twice, and maps the drawdown.

    python examples/aquifer_study.py --out aquifer.png
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from stomsfem_fx import Result, Study
from stomsfem_fx.media import Draws

CASE = Path(__file__).with_name("aquifer.toml")
SMALL = ["mesh.cells=[32, 16]", "sampler.samples=400"]
PERMITTED = 1.3
"""The most drawdown that the wetland's permit allows, in metres."""
WELL_FIELD, WETLAND = (2500, 1000), (1600, 1300)


def drawdowns(result: Result) -> np.ndarray:
    """At the wetland, one for each sample."""
    return result.estimate.table[:, result.columns.index("pumping.wetland")]


def print_risks(results: dict[str, Result]) -> None:
    print(f"\n{'drawdown, m':<16}{'mean':>7}{'5%':>7}{'95%':>7}   chance of over {PERMITTED} m")
    for name, result in results.items():
        values = drawdowns(result)
        low, high = np.quantile(values, [0.05, 0.95])
        chance = np.mean(values > PERMITTED)
        error = np.sqrt(chance * (1 - chance) / len(values))
        print(f"{name:<16}{values.mean():7.2f}{low:7.2f}{high:7.2f}   {chance:.1%} +- {error:.1%}")


def draw(study: Study, results: dict[str, Result]) -> Figure:
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    nx, ny = study.mesh.grid
    x, y = study.mesh.points.T.reshape(2, ny + 1, nx + 1)
    parametrization, estimate = study.parametrization, results["with the tests"].estimate
    transmissivity = 250 * parametrization.kappa(Draws.random(parametrization.laws, 0, 0, 1))
    images = [
        panels[0].pcolormesh(x, y, transmissivity.reshape(ny, nx), norm="log", cmap="cividis"),
        panels[1].contourf(x, y, estimate.field_mean.reshape(x.shape), 10, cmap="Blues"),
        panels[2].contourf(x, y, estimate.field_std.reshape(x.shape), 10, cmap="Oranges"),
    ]
    titles = "One draw of the transmissivity, m²/d", "Mean drawdown, m", "Its standard deviation, m"
    for panel, image, title in zip(panels[:3], images, titles, strict=True):
        figure.colorbar(image, ax=panel, shrink=0.9)
        panel.set(title=title, aspect="equal", xlabel="x, m (river at 0, lake at 4000)", ylabel="y, m")
        for name, place in ("wells", WELL_FIELD), ("wetland", WETLAND):
            panel.plot(*place, "o", color="white", markeredgecolor="black")
            box = {"boxstyle": "round", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
            panel.annotate(name, place, (0, 11), textcoords="offset points", ha="center", bbox=box)
    for name, result in results.items():
        panels[3].hist(drawdowns(result), np.linspace(0, 3, 61), density=True, alpha=0.6, label=name)
    panels[3].axvline(PERMITTED, color="black", linestyle="--", label="permitted")
    panels[3].set(title="Drawdown at the wetland", xlabel="m", ylabel="probability density")
    panels[3].legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("aquifer.png"), help="the figure to write")
    parser.add_argument("--small", action="store_true", help="a coarser mesh and fewer samples")
    options = parser.parse_args()
    settings = SMALL if options.small else []
    study = Study(CASE, settings)
    results = {
        "without tests": Study(CASE, [*settings, "medium.measurements=[]"]).run(),
        "with the tests": study.run(),
    }
    if results["with the tests"].estimate.table is None:  # Under mpirun, rank 0 has the samples.
        return
    print(results["with the tests"])
    print_risks(results)
    draw(study, results).savefig(options.out, dpi=100)
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
