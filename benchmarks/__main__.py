"""Run the benchmarks and print Markdown tables. Leave the machine otherwise idle."""

import argparse
import json
from pathlib import Path

from benchmarks import cases, local_forms, parts
from benchmarks.calibration import SEEDS
from benchmarks.everyday import SAMPLES
from benchmarks.further_terms import further_terms
from benchmarks.measure import in_new_process

PARTS = parts.PARTS | {"forms": local_forms.forms, "spectral": local_forms.spectral, "terms": further_terms}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--case", action="append", help="only this case of a part (repeatable)")
    parser.add_argument("--samples", type=int, nargs="+", default=SAMPLES, help="run lengths in the gallery")
    parser.add_argument(
        "--data",
        type=lambda text: Path(text).resolve(),
        help="folder whose grids/ holds the SPE10 and Egg files",
    )
    parser.add_argument(
        "--layers", type=int, nargs="+", default=[17], help="SPE10 layers for the reservoir, up to 85"
    )
    parser.add_argument("--seeds", type=int, default=SEEDS, help="for each row of the calibration")
    parser.add_argument("--json", type=Path, help="also append each row's raw figures to this file")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"no part is called {min(unknown)}")
    # Kernels and forms are compiled on first use, which no figure should include.
    in_new_process(cases.COOKIES.changed("mesh.cells=[40, 40]", "coarse.blocks=[4, 4]"), samples=8)
    for part in options.parts or PARTS:
        for number, (name, figures, cells) in enumerate(PARTS[part](options)):
            if not number:
                print(f"\n| {part} | {' | '.join(cells)} |\n{'| --- ' * (len(cells) + 1)}|")
            print(f"| {name} | {' | '.join(cells.values())} |", flush=True)
            if options.json:
                with options.json.open("a") as file:
                    print(json.dumps({"part": part, "name": name, **figures}), file=file)


if __name__ == "__main__":
    main()
