"""What makes the conductivity of a carbon-fibre ply scatter: the resin or the fibres.

It runs the case composite.toml, calls its model as a function, and compares that with Rayleigh's formula.

    python examples/composite_study.py --out composite.png
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from stomsfem_fx import Model, Study
from stomsfem_fx.media import Draws

CASE = Path(__file__).with_name("composite.toml")
SMALL = ["mesh.cells=[40, 40]", "mesh.size=[20, 20]", "sampler.samples=500"]
RESIN = 0.2
"""The resin's mean conductivity, in W/(m K). It is variable 0, and the fibres follow."""
FIBRE_SHARE = np.pi * 4**2 / 10**2


def rayleigh(fibre: np.ndarray) -> np.ndarray:
    """The conductivity across a square array of equal cylinders in the resin."""
    contrast = (fibre + RESIN) / (fibre - RESIN)
    return RESIN * (1 + 2 * FIBRE_SHARE / (contrast - FIBRE_SHARE - 0.3058 * FIBRE_SHARE**4 / contrast))


def with_equal_fibres(model: Model, fibre: np.ndarray) -> np.ndarray:
    values = np.repeat(fibre[:, None], len(model.variables), axis=1)
    values[:, 0] = RESIN
    return model(values)[:, 0]


def by_cause(model: Model, count: int) -> dict[str, np.ndarray]:
    """The conductivity when all variables vary, and when only some do."""
    values = model.draw(count)
    only_resin, only_fibres = values.copy(), values.copy()
    only_resin[:, 1:] = np.median(values[:, 1:])
    only_fibres[:, 0] = RESIN
    draws = {"resin and fibres": values, "only the resin": only_resin, "only the fibres": only_fibres}
    return {name: model(rows)[:, 0] for name, rows in draws.items()}


def draw(study: Study, model: Model, causes: dict[str, np.ndarray], fibre: np.ndarray) -> Figure:
    figure = Figure(figsize=(11.5, 3.5), layout="constrained")
    ply, spread, formula = figure.subplots(1, 3)
    nx, ny = study.mesh.grid
    x, y = study.mesh.points.T.reshape(2, ny + 1, nx + 1)
    values = model.draw(1)
    kappa = study.parametrization.kappa(Draws(values)).reshape(ny, nx)
    image = ply.pcolormesh(x, y, kappa, norm="log", cmap="cividis")
    figure.colorbar(image, ax=ply, label="W/(m K)", ticks=[0.2, 0.5, 1, 2, 5], format="%g").minorticks_off()
    ply.contour(x, y, model.solutions(values).reshape(x.shape), 20, colors="white", linewidths=0.5)
    ply.set(title="One draw, with its isotherms", xlabel="x, µm", ylabel="y, µm", aspect="equal")
    for name, conductivity in causes.items():
        spread.hist(conductivity, 30, density=True, histtype="step", linewidth=1.5, label=name)
    spread.set(title="Scatter by cause", xlabel="the ply's conductivity, W/(m K)", ylabel="density")
    spread.margins(y=0.4)
    spread.legend()
    dense = np.geomspace(fibre[0], fibre[-1], 100)
    formula.semilogx(dense, rayleigh(dense), color="black", label="Rayleigh's formula")
    formula.semilogx(fibre, with_equal_fibres(model, fibre), "o", label="the model")
    formula.set(title="All fibres equal", xlabel="their conductivity, W/(m K)", ylabel="the ply's, W/(m K)")
    formula.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("composite.png"), help="the figure to write")
    parser.add_argument("--small", action="store_true", help="four fibres, on a coarser mesh")
    options = parser.parse_args()
    study = Study(CASE, SMALL if options.small else [])
    result = study.run()
    model = study.build()
    if result.estimate.table is None:  # Under mpirun, rank 0 goes on alone.
        return
    print(result)

    causes = by_cause(model, result.estimate.samples // 4)
    print(f"\n{'what varies':<18}{'mean':>8}{'std':>8}")
    for name, conductivity in causes.items():
        print(f"{name:<18}{conductivity.mean():8.4f}{conductivity.std(ddof=1):8.4f}")

    fibre = np.array([0.5, 1, 2, 5, 10])
    print(f"\n{'equal fibres':<18}{'model':>8}{'Rayleigh':>10}")
    for row in zip(fibre, with_equal_fibres(model, fibre), rayleigh(fibre), strict=True):
        print("{:<18g}{:8.4f}{:10.4f}".format(*row))
    draw(study, model, causes, fibre).savefig(options.out, dpi=100)
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
