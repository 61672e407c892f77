"""The top layers of SPE10 model 2 in 3D, times a lognormal factor."""

from pathlib import Path

import numpy as np

from benchmarks.cases import FITTED_FIELD, Case

_CASE = """
[mesh]
cells = [60, 220, {layers}]
size = [1200, 2200, {height}]

[coarse]
blocks = [6, 22, {stacked}]

[medium]
kind = "gaussian"
transform = "exp"
covariance = "squared-exponential"
variance = 0.25
lengths = [600, 600, 100]
scale = [{{ file = "kx.npy" }}, {{ file = "kx.npy" }}, {{ file = "kz.npy" }}]

[upscaler]
tolerance = 1e-2

[loads.default]
dirichlet = [{{ on = "bottom", value = 1 }}, {{ on = "top", value = 0 }}]

[outputs]
outflow = {{ flux = "top" }}
"""


def write_case(data: Path, layers: int, folder: Path) -> Case:
    with np.load(data / "grids" / "spe10_model2.npz") as grids:
        for name in ("kx", "kz"):
            np.save(folder / f"{name}.npy", grids[name][:layers])
    path = folder / "spe10_3d.toml"
    path.write_text(_CASE.format(layers=layers, height=2 * layers, stacked=max(1, round(layers / 17))))
    return Case(path, FITTED_FIELD, check_samples=2)
