"""How fast one block's surrogates converge: section 5.1 of Hou, Li and Zhang, on a geometry of our own.

Twenty channels and inclusions have conductivities uniform on [0, 1], over a smooth background.
The oversampled patch of block (9, 9) sees two of them.

    python examples/patch_study.py --out patch_study.png
"""

import argparse
import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from stomsfem_fx import Study
from stomsfem_fx.interfaces import Floats, Ints, LocalMedium, LocalProblem, Surrogate, UpscalingContext
from stomsfem_plugins.surrogates import Interpolation, ReducedBasis
from stomsfem_plugins.upscalers import MsFEM

BLOCKS = 16
STUDIED = 8 + 8 * BLOCKS


class Patch(NamedTuple):
    problem: LocalProblem
    medium: LocalMedium
    local_dimensions: Ints
    """Of every block"""


def case(cells_per_block: int) -> dict[str, Any]:
    channels = [
        f"abs(y - {0.07 + 0.11 * k:.2f} - 0.015*sin({7 + k}*x + {k})) < 0.008 and {0.3 * (k % 2) + 0.05} < x"
        f" < {0.3 * (k % 2) + 0.65:.2f}"
        for k in range(9)
    ]
    centres = [(0.55, 0.555), *((0.86 - 0.71 * (k % 2), 0.06 + 0.095 * k) for k in range(10))]
    inclusions = [f"(x - {x:.3f})**2 + (y - {y:.3f})**2 < 0.015**2" for x, y in centres]
    modes = {
        f"xi_{k + 1}": {"shape": shape, "uniform": [0, 1]} for k, shape in enumerate(channels + inclusions)
    }
    return {
        "mesh": {"cells": [BLOCKS * cells_per_block] * 2},
        "coarse": {"blocks": [BLOCKS, BLOCKS]},
        "medium": {"kind": "affine", "base": "0.2 + 0.2*sin(pi*x)*sin(pi*y)", "modes": modes},
        "upscaler": {"name": "msfem", "oversampling": 2},
        "loads": {"default": {"source": 1, "dirichlet": [{"on": "boundary", "value": 0}]}},
    }


def studied_patch(cells_per_block: int) -> Patch:
    study = Study(case(cells_per_block), comm=MPI.COMM_SELF)
    upscaler, parametrization = MsFEM(oversampling=2), study.parametrization
    patches = upscaler.patches(study.blocks)
    context = UpscalingContext(
        MPI.COMM_SELF, study.fem, study.blocks, patches, study.loads, lambda _: study.medium.base, str
    )
    return Patch(
        upscaler.upscale(context).block(STUDIED).problem,
        parametrization.local_medium(STUDIED),
        np.array([len(parametrization.variables(block)) for block in range(len(patches))]),
    )


def matrix_errors(patch: Patch, surrogate: Surrogate, values: Floats) -> Floats:
    """The relative error of the local matrix at each of these values, in the Frobenius norm."""
    exact = patch.problem.solve(patch.medium.kappa(values)).matrix
    fitted = surrogate.fit(patch.problem, patch.medium).evaluate(values).matrix
    return np.linalg.norm(fitted - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))


def square_of_values(side: int) -> Floats:
    return np.indices((side, side))[::-1].reshape(2, -1).T / (side - 1)


def convergence(patch: Patch, values: Floats) -> dict[str, dict[int, float]]:
    """The largest error for each size of each surrogate."""
    surrogates = {
        "Chebyshev nodes a variable": {n: Interpolation(grid="chebyshev", nodes=n) for n in range(2, 14)},
        "reduced functions": {n: ReducedBasis(modes=n) for n in range(4, 41, 4)},
    }
    return {
        label: {
            size: float(matrix_errors(patch, surrogate, values).max()) for size, surrogate in sized.items()
        }
        for label, sized in surrogates.items()
    }


def draw(patch: Patch, maps: dict[str, Floats], curves: dict[str, dict[int, float]]) -> Figure:
    figure = Figure(figsize=(11.5, 6.4), layout="constrained")
    panels = figure.subplots(2, 3)

    def show(panel: Any, values: Floats, title: str, scale: str, axes: tuple[str, str], width: float) -> None:
        side = round(len(values) ** 0.5)
        image = panel.imshow(values.reshape(side, side), origin="lower", extent=(0, width, 0, width))
        panel.set(title=title, xlabel=axes[0], ylabel=axes[1])
        figure.colorbar(image, ax=panel, label=scale)

    show(panels[0, 0], patch.local_dimensions, "Local dimensions", "variables", ("x", "y"), 1)
    kappa = patch.medium.kappa(np.array([[0.5, 1.0]]))[0]
    show(panels[1, 0], kappa, "The patch of block (9, 9)", "kappa", ("x / H", "y / H"), 2)
    for panel, (title, errors) in zip(panels[0, 1:], maps.items(), strict=True):
        show(panel, errors, title, "relative error of the local matrix", ("channel", "inclusion"), 1)
    for panel, (label, errors) in zip(panels[1, 1:], curves.items(), strict=True):
        panel.semilogy(list(errors), list(errors.values()), "o-")
        panel.set(xlabel=label, ylabel="largest relative error")
        panel.grid(alpha=0.3)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("patch_study.png"), help="the figure to write")
    parser.add_argument("--small", action="store_true", help="a coarser mesh and fewer test points")
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    patch, values = studied_patch(8 if options.small else 32), square_of_values(7 if options.small else 21)
    maps = {
        "9 x 9 Chebyshev nodes": matrix_errors(patch, Interpolation(grid="chebyshev", nodes=9), values),
        "15 reduced functions": matrix_errors(patch, ReducedBasis(modes=15), values),
    }
    for title, errors in maps.items():
        print(f"{title}: largest relative error of the local matrix {errors.max():.1e}")
    curves = convergence(patch, values)
    for label, curve in curves.items():
        print(f"\n{label:<28}{'largest error':>14}")
        for size, error in curve.items():
            print(f"{size:<28}{error:14.1e}")
    draw(patch, maps, curves).savefig(options.out, dpi=100)
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
