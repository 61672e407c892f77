"""Finding a medium's channels from its covariance alone: section 2.1.2 of Hou, Li and Zhang.

The covariance is the sum of g(x) g(y) over eight crossing channels g. The global KL expansion mixes them,
so that every patch on a channel sees all eight variables. The intrinsic sparse mode decomposition (ISMD)
minimises the sum of the patches' dimensions, equation (7), and so gives the channels back.

    python examples/ismd_study.py --out ismd_study.png
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from stomsfem_fx import Study

BLOCKS = 8
CHANNELS = 8


class Decomposition(NamedTuple):
    modes: np.ndarray
    """(variables, cells)"""
    dimensions: np.ndarray
    """The number of variables that each block sees."""


def channels(x: np.ndarray) -> np.ndarray:
    """(channels, points) for points of shape (2, n). Four run along x, and four along y."""
    shapes = []
    for k in range(CHANNELS):
        along, across = x if k % 2 else x[::-1]
        middle = 0.14 + 0.24 * (k // 2) + 0.07 * np.sin((4 + k / 2) * along + k)
        shapes.append((1 + 0.02 * k) * (abs(across - middle) < 0.03))
    return np.array(shapes)


def study_with(parametrizer: dict[str, object], cells: int) -> Study:
    case = {
        "mesh": {"cells": [cells, cells]},
        "coarse": {"blocks": [BLOCKS, BLOCKS]},
        "medium": {
            "kind": "gaussian",
            "covariance": lambda x, y: (channels(x) * channels(y)).sum(axis=0),
            "transform": "exp",
        },
        "parametrizer": parametrizer,
        "upscaler": {"name": "msfem"},  # Without oversampling, each patch is its block.
        "surrogate": {"name": "direct"},
        "loads": {"default": {"source": 1, "dirichlet": [{"on": "boundary", "value": 0}]}},
    }
    return Study(case, comm=MPI.COMM_SELF)


def decomposition(study: Study) -> Decomposition:
    """Put each global variable's mode together from its pieces on the blocks."""
    parametrization, blocks = study.parametrization, study.blocks
    modes = np.zeros((len(parametrization.laws), len(study.mesh.cells)))
    variables = [parametrization.variables(block) for block in range(len(blocks))]
    for block, own in enumerate(variables):
        modes[np.ix_(own, blocks.cells(block))] = parametrization.local_medium(block).modes
    return Decomposition(modes, np.array([len(own) for own in variables]))


def distance(modes: np.ndarray, truth: np.ndarray) -> float:
    """From the worst-matched channel to its nearest mode of either sign, relative to the channel."""
    gaps = np.linalg.norm(truth[:, None] - np.vstack([modes, -modes]), axis=2)
    return float((gaps.min(axis=1) / np.linalg.norm(truth, axis=1)).max())


def draw(found: dict[str, Decomposition], cells: int) -> Figure:
    figure = Figure(figsize=(11, 6.6), layout="constrained")
    panels = figure.subplots(len(found), 5, subplot_kw={"xticks": [], "yticks": []})
    for row, (name, own) in zip(panels, found.items(), strict=True):
        for number, (panel, mode) in enumerate(zip(row[:4], own.modes, strict=False), 1):
            panel.imshow(mode.reshape(cells, cells), origin="lower", cmap="RdBu_r", vmin=-1.3, vmax=1.3)
            panel.set(title=f"{name}, mode {number}")
        counts = own.dimensions.reshape(BLOCKS, BLOCKS)
        row[4].imshow(counts, origin="lower", cmap="Greens", vmin=0, vmax=1.5 * CHANNELS)
        row[4].set(title="variables in each block")
        for (j, i), count in np.ndenumerate(counts):
            row[4].text(i, j, count, ha="center", va="center")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("ismd_study.png"), help="the figure to write")
    parser.add_argument("--small", action="store_true", help="a coarser mesh")
    options = parser.parse_args()
    cells = 40 if options.small else 128
    studies = {
        "global-kl": study_with({"name": "global-kl", "terms": CHANNELS}, cells),
        "sparse-pca": study_with({"name": "sparse-pca", "terms": CHANNELS}, cells),
        "ismd": study_with({"name": "ismd"}, cells),
    }
    found = {name: decomposition(study) for name, study in studies.items()}
    blocks, truth = studies["ismd"].blocks, channels(studies["ismd"].mesh.midpoints.T)
    dimensions = np.array([truth[:, blocks.cells(block)].any(axis=1).sum() for block in range(len(blocks))])
    if MPI.COMM_WORLD.rank:
        return
    print(f"{'modes':<14}{'count':>6}{'sum of dimensions':>19}{'largest':>9}{'distance from channels':>24}")
    for name, own in (found | {"the channels": Decomposition(truth, dimensions)}).items():
        sizes = f"{len(own.modes):6}{own.dimensions.sum():19}{own.dimensions.max():9}"
        print(f"{name:<14}{sizes}{distance(own.modes, truth):24.1e}")
    draw(found, cells).savefig(options.out, dpi=100)
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
