"""The cases that are measured, as example files with overrides."""

import json
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
EXAMPLES = HERE.parent / "examples"


@dataclass(frozen=True)
class Case:
    file: Path
    overrides: tuple[str, ...] = ()
    check_samples: int = 8

    def changed(self, *overrides: str) -> "Case":
        return Case(self.file, self.overrides + overrides, self.check_samples)


FITTED = "surrogate.name=interpolation"
"""These cases time one model, so the planner may not swap it for another in a short run."""
FITTED_FIELD = FITTED, "parametrizer.energy=0.99"

MSFEM = Case(EXAMPLES / "high_contrast.toml")
GMSFEM = MSFEM.changed('upscaler={name="gmsfem"}', "surrogate={}", FITTED)
COOKIES = Case(EXAMPLES / "cookies.toml", (FITTED,))
PLATE = Case(EXAMPLES / "perforated_plate.toml", ("mesh.refine=3", FITTED))
CUBE = Case(EXAMPLES / "cube.toml", (FITTED,), check_samples=3)
INCLUSIONS = Case(EXAMPLES / "inclusions.toml", (FITTED,))


def standard_cases(data: Path | None) -> dict[str, Case]:
    """The SPE10 layer is left out without the folder of public data."""
    cases = {
        "high-contrast-msfem": MSFEM,
        "high-contrast-msfem-rb": MSFEM.changed('surrogate={name="reduced-basis", tolerance=1e-6}'),
        "high-contrast-gmsfem": GMSFEM,
        "short-correlation": Case(EXAMPLES / "short_correlation.toml", check_samples=2),
        "inclusions": INCLUSIONS,
        "cookies": COOKIES,
        "perforated-plate": PLATE,
        "cube": CUBE,
    }
    if data:
        grid = json.dumps(str(data / "grids" / "spe10_layer85.csv"))
        cases["spe10-layer"] = Case(HERE / "spe10_layer.toml", (f"medium.scale.file={grid}", *FITTED_FIELD))
    return cases


def growing(blocks: int, ratio: int) -> Case:
    """One medium for any size, with two variables or fewer in each of blocks x blocks, at H/h = ratio."""
    column = f"floor({blocks / 2}*x + 0.25) + {blocks}*floor({blocks / 2}*y)"
    cells = blocks * ratio
    overrides = f"mesh.cells=[{cells}, {cells}]", f"coarse.blocks=[{blocks}, {blocks}]", FITTED
    wave = f"1.5 + sin({7.3 * blocks}*x + 5*y*y)*cos({6.1 * blocks}*y + 3*x*x)"
    return Case(
        HERE / "growth.toml", (*overrides, f"medium.modes.tiles.per={column}", f"medium.scale={wave}"), 3
    )
