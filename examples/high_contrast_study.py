"""Surrogates against direct MsFEM, and square waves across channels: section 5.2 of Hou, Li and Zhang.

These are the section's first and third experiments. The second is sampler_comparison.py.

    python examples/high_contrast_study.py --out high_contrast_study.png
"""

import argparse
from pathlib import Path
from time import process_time
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from stomsfem_fx import Result, Study
from stomsfem_fx.media import Draws

CASE = Path(__file__).with_name("high_contrast.toml")
WAVES = Path(__file__).with_name("square_waves.toml")
SMALL = ["mesh={cells=[30, 30], origin=[0.4, 0.4], size=[0.15, 0.15]}", "coarse.blocks=[3, 3]"]
"""Nine blocks from the middle of the medium."""
SMALL_WAVES = ["mesh.cells=[100, 100]", "coarse={}", "sampler.samples=8"]
TOLERANCE = 1e-6
"""The error of a local matrix that the paper's surrogates reach."""


class Trial(NamedTuple):
    solutions: np.ndarray
    """u for the same few draws: (draws, nodes)"""
    offline: float
    sample: float
    """Processor seconds"""


def trial(study: Study, timed_draws: int) -> Trial:
    start = process_time()
    model = study.build()
    offline = process_time() - start
    solutions = model.solutions(model.draw(8))[:, 0]
    values, start = model.draw(timed_draws), process_time()
    model(values)
    return Trial(solutions, offline, (process_time() - start) / timed_draws)


def print_dimensions(study: Study) -> None:
    parametrization = study.parametrization
    counts = np.bincount([len(parametrization.variables(block)) for block in range(len(study.blocks))])
    print(f"{'variables in a patch':<22}" + "".join(f"{size:6}" for size in np.flatnonzero(counts)))
    print(f"{'blocks':<22}" + "".join(f"{count:6}" for count in counts[counts > 0]))


def print_trials(trials: dict[str, Trial]) -> None:
    direct = trials["direct"]
    print(f"\n{'surrogate':<15}{'offline, s':>11}{'sample, ms':>12}{'x direct':>10}{'error of u':>12}")
    for name, own in trials.items():
        error = abs(own.solutions - direct.solutions).max() / abs(direct.solutions).max()
        print(
            f"{name:<15}{own.offline:11.1f}{1e3 * own.sample:12.3f}"
            f"{direct.sample / own.sample:10,.0f}{error:12.1e}"
        )


def print_waves(waves: Result) -> None:
    print(f"\n{'wave':<15}{'mean amplitude between the lines':>34}")
    for axis in "yx":
        column = waves.columns.index(f"wave_in_{axis}.amplitude_in_{axis}")
        print(f"{f'in {axis}':<15}{waves.estimate.mean[column]:34.3f}")


def draw(study: Study, trials: dict[str, Trial], waves: Result) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    parametrization, exact = study.parametrization, trials["direct"].solutions[0]
    kappa = parametrization.kappa(Draws.random(parametrization.laws, 0, 0, 1))[0]
    corners = study.mesh.points[[0, -1]].T.ravel()
    wave = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1, "extent": (0, 1, 0, 1)}
    maps = [
        ("One draw of kappa", kappa, {"norm": "log", "cmap": "cividis"}),
        ("Mean under a wave in y", waves.estimate.field_mean[0], wave),
        ("Mean under a wave in x", waves.estimate.field_mean[1], wave),
        ("u by direct MsFEM", exact, {}),
        *(
            (f"Error of {name}", abs(trials[name].solutions[0] - exact), {"cmap": "Oranges"})
            for name in ("interpolation", "reduced-basis")
        ),
    ]
    for panel, (title, values, style) in zip(figure.subplots(2, 3).ravel(), maps, strict=True):
        side = round(len(values) ** 0.5)
        image = panel.imshow(values.reshape(side, side), origin="lower", **{"extent": corners} | style)
        panel.set(title=title)
        figure.colorbar(image, ax=panel)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("high_contrast_study.png"), help="the figure")
    parser.add_argument("--small", action="store_true", help="a part of the medium, and few samples")
    options = parser.parse_args()
    settings, wave_settings = (SMALL, SMALL_WAVES) if options.small else ([], [])
    study = Study(CASE, [*settings, "surrogate={name='direct'}"])
    trials = {"direct": trial(study, 8)}
    for name in "interpolation", "reduced-basis":
        surrogate = f"surrogate={{name='{name}', tolerance={TOLERANCE}}}"
        trials[name] = trial(Study(CASE, [*settings, surrogate]), 64 if options.small else 10_000)
    waves = Study(WAVES, [*wave_settings, "check.samples=0"]).run()
    if waves.estimate.field_mean is None:  # Under mpirun, rank 0 has the fields.
        return
    print_dimensions(study)
    print_trials(trials)
    print_waves(waves)
    draw(study, trials, waves).savefig(options.out, dpi=100)
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
