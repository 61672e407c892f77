"""Local against global KL expansions of a layered medium: section 5.3 of Hou, Li and Zhang.

It counts the terms of both, and splits the error of u between truncation, interpolation and upscaling.
The paper's mesh has 2048 x 2048 cells. The default here is 512 x 512, on the same blocks.

    python examples/short_correlation_study.py --out short_correlation_study.png
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from stomsfem_fx import Result, Study
from stomsfem_fx.media import Draws, Truncation, global_expansion, local_expansions

CASE = Path(__file__).with_name("short_correlation.toml")
SMALL = ["mesh.cells=[32, 32]", "coarse.blocks=[8, 8]", "medium.lengths=[8, 0.125]", "sampler.samples=64"]
ENERGIES = 0.95, 0.99, 0.999
CAUSES = "parametrization", "surrogate", "upscaling"


class Spectrum(NamedTuple):
    shares: np.ndarray
    """Each eigenvalue's share of the variance, largest first."""

    def terms(self, energy: float) -> int:
        return Truncation(energy).count(self.shares, 1.0)


def spectra(study: Study) -> dict[str, Spectrum]:
    """Of beta, whose variance is 1: on the oversampled patch of a block in the middle, and everywhere."""
    blocks, nearly_all = study.blocks, Truncation(0.9999)
    patch = blocks.oversampled((len(blocks) + blocks.counts[0]) // 2, 2)
    (local,) = local_expansions(MPI.COMM_SELF, study.medium, [patch], nearly_all)
    eigenvalues, _, total = global_expansion(study.medium, nearly_all)
    return {
        "local": Spectrum(local.eigenvalues / local.volumes.sum()),
        "global": Spectrum(eigenvalues / total),
    }


def errors_by_cause(settings: list[str], energy: float) -> list[float]:
    """The relative L2 error of u from each of `CAUSES`, on two draws."""
    errors = Study(CASE, [*settings, f"parametrizer.energy={energy}"]).check(samples=2)["errors"]
    return [errors[cause]["l2"] for cause in CAUSES]


def draw(study: Study, found: dict[str, Spectrum], errors: np.ndarray, result: Result) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplots(2, 3)
    parametrization = study.parametrization
    draws = Draws.random(parametrization.laws, 0, 0, 1)
    maps = {
        "One draw of kappa": (parametrization.kappa(draws)[0], {"norm": "log", "cmap": "cividis"}),
        "Mean of u": (result.estimate.field_mean[0], {}),
        "Standard deviation of u": (result.estimate.field_std[0], {"cmap": "Oranges"}),
    }
    for panel, (title, (values, style)) in zip(panels[0], maps.items(), strict=True):
        side = round(len(values) ** 0.5)
        image = panel.imshow(values.reshape(side, side), origin="lower", extent=(0, 1, 0, 1), **style)
        panel.set(title=title)
        figure.colorbar(image, ax=panel)
    eigenvalues, causes, centre = panels[1]
    for name, spectrum in found.items():
        eigenvalues.loglog(1 + np.arange(len(spectrum.shares)), spectrum.shares, ".-", label=name)
    eigenvalues.set(title="KL eigenvalues", xlabel="term", ylabel="share of the variance")
    eigenvalues.legend()
    terms = [found["local"].terms(energy) for energy in ENERGIES]
    causes.semilogy(terms, errors, "o-", label=CAUSES)
    causes.set(title="Error of u by cause", xlabel="local terms", ylabel="relative L2 error", xticks=terms)
    causes.legend()
    centre.hist(result.estimate.table[:, 0], 30)
    centre.set(title="u at the centre", ylabel="samples")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("short_correlation_study.png"), help="the figure")
    parser.add_argument("--cells", type=int, default=512, help="along each side; the paper has 2048")
    parser.add_argument("--small", action="store_true", help="8 x 8 blocks, with the lengths scaled to them")
    options = parser.parse_args()
    settings = SMALL if options.small else [f"mesh.cells=[{options.cells}, {options.cells}]"]
    errors = np.array([errors_by_cause(settings, energy) for energy in ENERGIES])
    study = Study(CASE, settings)
    result = study.run()
    if result.estimate.table is None:  # Under mpirun, rank 0 has the samples.
        return
    found = spectra(study)
    print(result)
    print(f"\n{'variance':<9}{'local':>6}{'global':>7}" + "".join(f"{cause:>17}" for cause in CAUSES))
    for energy, row in zip(ENERGIES, errors, strict=True):
        terms = f"{found['local'].terms(energy):6}{found['global'].terms(energy):7}"
        print(f"{energy:<9.1%}{terms}" + "".join(f"{error:17.1e}" for error in row))
    draw(study, found, errors, result).savefig(options.out, dpi=100)
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
