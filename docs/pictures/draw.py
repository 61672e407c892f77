"""Draw the pictures of the manual.

python docs/pictures/draw.py             # those of the method, in some seconds
python docs/pictures/draw.py --studies   # also those of the scripts in examples/, in some minutes
"""

import argparse
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Rectangle
from mpi4py import MPI
from PIL import Image

from stomsfem_fx import Study
from stomsfem_fx.interfaces import UpscalingContext
from stomsfem_fx.media import Draws, Truncation, global_expansion, local_expansions
from stomsfem_plugins.surrogates import Interpolation
from stomsfem_plugins.upscalers import MsFEM

HERE = Path(__file__).parent
BLOCKS, CELLS = 8, 256
"""Along each side of the unit square."""
SHOWN = 3 + 4 * BLOCKS
"""The block that the pictures follow."""
BLOCK_COLOUR, PATCH_COLOUR = "#e6391e", "#ff9d00"
KAPPA = {"cmap": "bone_r", "norm": "log", "vmin": np.exp(-1.5), "vmax": np.exp(4.5)}


def study_of(medium: dict[str, Any], oversampling: float, **tables: Any) -> Study:
    case = {
        "mesh": {"cells": [CELLS, CELLS]},
        "coarse": {"blocks": [BLOCKS, BLOCKS]},
        "medium": medium,
        "upscaler": {"name": "msfem", "oversampling": oversampling},
        "loads": {"default": {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}},
    }
    return Study(case | tables, comm=MPI.COMM_SELF)


def discs(oversampling: float, **tables: Any) -> Study:
    """Discs at random places, each with a conductivity of its own."""
    random, centres = np.random.default_rng(3), [np.array([0.44, 0.565])]
    for point in random.uniform(0.05, 0.95, (3000, 2)):
        if min(np.linalg.norm(point - other) for other in centres) > 0.135:
            centres.append(point)
    modes = {
        f"disc_{k}": {"shape": f"hypot(x - {x}, y - {y}) < 0.042", "uniform": [-1.5, 4.5]}
        for k, (x, y) in enumerate(centres)
    }
    return study_of({"kind": "affine", "transform": "exp", "modes": modes}, oversampling, **tables)


def one_kappa(study: Study, seed: int = 0) -> np.ndarray:
    return study.parametrization.kappa(Draws.random(study.parametrization.laws, seed, 0, 1))[0]


def coarse_space(study: Study, upscaler: MsFEM) -> Any:
    patches = upscaler.patches(study.blocks)
    context = UpscalingContext(
        MPI.COMM_SELF, study.fem, study.blocks, patches, study.loads, lambda _: one_kappa(study), str
    )
    return upscaler.upscale(context)


def show(panel: Any, values: np.ndarray, title: str, **style: Any) -> Any:
    side = round(values.size**0.5)
    panel.set(title=title, xticks=[], yticks=[])
    return panel.imshow(values.reshape(side, side), origin="lower", extent=(0, 1, 0, 1), **style)


def rule_blocks(panel: Any, colour: str = "0.45") -> None:
    lines = np.arange(1, BLOCKS) / BLOCKS
    panel.hlines(lines, 0, 1, colour, linewidth=0.6)
    panel.vlines(lines, 0, 1, colour, linewidth=0.6)


def outline(panel: Any, oversampling: float, colour: str) -> None:
    width = oversampling / BLOCKS
    corner = (np.array([SHOWN % BLOCKS, SHOWN // BLOCKS]) + 0.5) / BLOCKS - width / 2
    panel.add_patch(Rectangle(corner, width, width, fill=False, edgecolor=colour, linewidth=2.2, zorder=5))


def overview() -> Figure:
    study = discs(1, upscaler={"name": "gmsfem"}, check={"samples": 0}, sampler={"samples": 4000})
    estimate, model = study.run().estimate, study.build()
    figure = Figure(figsize=(10, 2.75), layout="constrained")
    medium, solution, mean, spread = figure.subplots(1, 4)
    show(medium, one_kappa(study), "A random medium, in blocks", **KAPPA)
    rule_blocks(medium)
    levels = {"extent": (0, 1, 0, 1), "levels": np.linspace(0, 1, 21)[1:-1], "colors": "k", "linewidths": 0.4}
    for panel, u, title in (
        (solution, model.solutions(model.draw(1))[0, 0], "u for that draw"),
        (mean, estimate.field_mean[0], f"Mean of {estimate.samples:,} draws"),
    ):
        show(panel, u, title, cmap="RdYlBu_r")
        panel.contour(u.reshape(CELLS + 1, -1), **levels)
    show(spread, estimate.field_std[0], "Standard deviation", cmap="magma_r")
    return figure


def blocks_and_patches() -> Figure:
    study = discs(2)
    parametrization, kappa = study.parametrization, one_kappa(study)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    whole, near, counts = figure.subplots(1, 3)
    show(whole, kappa, f"{len(parametrization.laws)} variables, {len(study.blocks)} blocks", **KAPPA)
    show(near, kappa, f"This patch sees {len(parametrization.variables(SHOWN))} of them", **KAPPA)
    for panel in whole, near:
        rule_blocks(panel)
        outline(panel, 1, BLOCK_COLOUR)
        outline(panel, 2, PATCH_COLOUR)
    near.set(xlim=(0.28, 0.595), ylim=(0.405, 0.72))
    label = {"weight": "bold", "size": 12, "bbox": {"facecolor": "white", "linewidth": 0, "pad": 1.5}}
    near.text(0.38, 0.506, "block", color=BLOCK_COLOUR, **label)
    near.text(0.318, 0.444, "patch", color=PATCH_COLOUR, **label)
    sizes = np.array([len(parametrization.variables(block)) for block in range(len(study.blocks))])
    show(counts, sizes, "Variables in each block's patch", cmap="Greens", vmin=0, vmax=1.6 * sizes.max())
    for block, size in enumerate(sizes):
        x, y = (block % BLOCKS + 0.5) / BLOCKS, (block // BLOCKS + 0.5) / BLOCKS
        counts.text(x, y, size, ha="center", va="center")
    outline(counts, 1, BLOCK_COLOUR)
    return figure


def basis_function() -> Figure:
    """That of the shown block's upper right vertex, put together from the four blocks around it."""
    study = discs(1)
    space, kappa = coarse_space(study, MsFEM()), one_kappa(study, seed=2)
    around = [space.block(SHOWN + step) for step in (0, 1, BLOCKS, BLOCKS + 1)]
    (vertex,) = set.intersection(*(set(block.columns) for block in around))
    side, first = 2 * CELLS // BLOCKS, np.array([SHOWN // BLOCKS, SHOWN % BLOCKS]) * CELLS // BLOCKS

    def window(values: np.ndarray, size: int) -> np.ndarray:
        return values.reshape(round(values.size**0.5), -1)[first[0] :, first[1] :][:size, :size]

    def function(kappa: np.ndarray) -> np.ndarray:
        values = np.zeros(len(study.mesh.points))
        for step, block in zip((0, 1, BLOCKS, BLOCKS + 1), around, strict=True):
            basis = block.problem.solve(kappa[None, study.blocks.cells(SHOWN + step)]).basis[0]
            values[block.nodes] = basis[:, list(block.columns).index(vertex)]
        return window(values, side + 1)

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    panels = figure.subplots(1, 3)
    show(panels[0], window(kappa, side), "kappa on four blocks", **KAPPA)
    titles = "A hat function ignores it", "The basis function follows it"
    for panel, medium, title in zip(panels[1:], (np.ones_like(kappa), kappa), titles, strict=True):
        show(panel, function(medium), title, cmap="YlOrRd", vmin=0, vmax=1.1)
        panel.contour(
            function(medium), np.arange(1, 20) / 20, extent=(0, 1, 0, 1), colors="k", linewidths=0.5
        )
    for panel in panels:
        panel.axhline(0.5, color="0.45", linewidth=0.6)
        panel.axvline(0.5, color="0.45", linewidth=0.6)
        panel.plot(0.5, 0.5, "ko")
    return figure


def local_expansion() -> Figure:
    field = {"kind": "gaussian", "covariance": "squared-exponential", "lengths": 0.14, "transform": "exp"}
    study = study_of(field, 1, parametrizer={"energy": 0.99})
    patch, beta = study.blocks.cells(SHOWN), np.log(one_kappa(study, seed=5))
    (local,) = local_expansions(MPI.COMM_SELF, study.medium, [patch], Truncation(0.99))
    count = len(global_expansion(study.medium, Truncation(0.99))[0])
    weights, terms = local.coefficients(beta[patch]), len(local.eigenvalues)
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[1, 2])
    whole = left.subplots()
    show(whole, beta, f"The whole field needs {count} terms", cmap="RdBu_r", vmin=-3, vmax=3)
    rule_blocks(whole)
    outline(whole, 1, "black")
    right.suptitle(f"One patch needs {terms}, for the same 99% of the variance")
    above, below = right.subplots(2, terms)
    for k, (panel, shape) in enumerate(zip(above, local.modes, strict=True), 1):
        largest = abs(shape).max()
        show(panel, shape, f"KL function {k}", cmap="PuOr_r", vmin=-largest, vmax=largest)
    own = {"cmap": "RdBu_r", "vmin": beta[patch].min(), "vmax": beta[patch].max()}
    sums = {f"{k} term{'s' * (k > 1)}": weights[:k] @ local.modes[:k] for k in (*range(1, terms - 1), terms)}
    for panel, (title, values) in zip(below, (sums | {"the field": beta[patch]}).items(), strict=True):
        show(panel, values, title, **own)
    for panel in (*above, *below):
        panel.title.set_size(10)
    return figure


def fit() -> Figure:
    """An entry of the shown block's matrix, as its disc's variable changes."""
    study = discs(1)
    problem = coarse_space(study, MsFEM()).block(SHOWN).problem
    medium = study.parametrization.local_medium(SHOWN)
    dense = np.tile(medium.laws.mean, (200, 1))
    dense[:, 0] = np.linspace(-1.5, 4.5, len(dense))
    exact = problem.solve(medium.kappa(dense)).matrix
    fits = {n: Interpolation(grid="chebyshev", nodes=n).fit(problem, medium) for n in range(2, 13)}
    fitted = {n: own.evaluate(dense).matrix for n, own in fits.items()}
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    entry, error = figure.subplots(1, 2)
    entry.plot(dense[:, 0], exact[:, 0, 0], color="0.75", linewidth=6, label="200 cell solves")
    entry.plot(dense[:, 0], fitted[3][:, 0, 0], "--", color=PATCH_COLOUR, label="fit on 3 nodes")
    entry.plot(dense[:, 0], fitted[6][:, 0, 0], color=BLOCK_COLOUR, label="fit on 6 nodes")
    entry.set(title="One entry of a block's matrix", xlabel="log kappa of the block's disc")
    entry.legend()
    errors = [abs(own - exact).max() / abs(exact).max() for own in fitted.values()]
    error.semilogy(list(fitted), errors, "o-", color=BLOCK_COLOUR)
    error.set(title="Largest relative error of the matrix", xlabel="nodes for each variable")
    error.grid(alpha=0.3)
    return figure


def stages() -> Figure:
    figure = Figure(figsize=(10, 3.2))
    panel = figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(0, 3.2))
    panel.set_axis_off()
    offline = [
        ("Cut", "the fine mesh\ninto blocks"),
        ("Parametrize", "kappa on each patch\nin a few variables"),
        ("Upscale", "solve cell problems\nat a few values"),
        ("Fit", "each local system\nin its variables"),
    ]
    online = [
        ("Draw", "all variables, and\nfind each patch's"),
        ("Evaluate", "the fits, for\nthe local systems"),
        ("Solve", "the small\ncoarse system"),
        ("Average", "outputs and fields\nover the draws"),
    ]
    rows = ("Offline", "once", offline, 2.0, "#dbe9f6"), ("Online", "for each\ndraw", online, 0.15, "#fde8d4")
    arrow = {"arrowstyle": "-|>", "color": "0.25", "linewidth": 1.4}
    for name, when, steps, y, colour in rows:
        panel.text(0.6, y + 0.7, name, size=14, weight="bold", ha="center")
        panel.text(0.6, y + 0.58, when, size=11, ha="center", va="top")
        for k, (title, text) in enumerate(steps):
            x = 1.35 + 2.2 * k
            panel.add_patch(
                FancyBboxPatch((x, y), 1.8, 1, "round,pad=0.05", facecolor=colour, edgecolor="0.5")
            )
            panel.text(x + 0.9, y + 0.72, title, size=12, weight="bold", ha="center")
            panel.text(x + 0.9, y + 0.35, text, size=10.5, ha="center", va="center")
            if k:
                panel.annotate("", (x - 0.05, y + 0.5), (x - 0.35, y + 0.5), arrowprops=arrow)
    panel.plot([8.85, 8.85, 4.45], [1.95, 1.55, 1.55], color="0.25", linewidth=1.4)
    panel.annotate("", (4.45, 1.2), (4.45, 1.58), arrowprops=arrow)
    panel.text(6.65, 1.62, "the fits, kept in model.h5", size=10.5, ha="center")
    return figure


def shrink(path: Path) -> None:
    """A palette of 256 colours takes a third of the room."""
    Image.open(path).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)


PICTURES = overview, blocks_and_patches, basis_function, local_expansion, fit, stages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--studies", action="store_true", help="also run the scripts in examples/")
    options = parser.parse_args()
    for picture in PICTURES:
        picture().savefig(path := HERE / f"{picture.__name__}.png", dpi=100, bbox_inches="tight")
        shrink(path)
    for script in sorted(HERE.parents[1].glob("examples/*.py")) if options.studies else ():
        path = HERE / f"{script.stem}.png"
        size = ["--small"] if script.stem == "sampler_comparison" else []  # as docs/studies.md quotes it
        subprocess.run([sys.executable, script, "--out", path, *size], check=True)
        shrink(path)


if __name__ == "__main__":
    main()
