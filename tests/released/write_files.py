"""Run this with a release, to keep what it stores: ``python write_files.py FOLDER``."""

import json
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path
from unittest import mock

from stomsfem_fx import Study
from stomsfem_fx.media import Draws

CASE = Path(__file__).with_name("case.toml")
METHODS = {
    "gmsfem_interpolation": [],
    "msfem_reduced_basis": ['upscaler={name="msfem", oversampling=2}', 'surrogate={name="reduced-basis"}'],
}


def write(overrides, out):
    """The model, the checkpoints of a run that stopped halfway, and what the whole run gave."""
    estimate = Study(CASE, overrides).run(out).estimate
    for path in out.iterdir():
        if path.name != "model.h5":
            path.unlink()
    batches, random = count(), Draws.random

    def until_halfway(*arguments):
        if next(batches) == 2:
            raise KeyboardInterrupt
        return random(*arguments)

    with mock.patch.object(Draws, "random", until_halfway), suppress(KeyboardInterrupt):
        Study(CASE, overrides).run(out)
    (out / ".lock").unlink()
    expected = {name: getattr(estimate, name).tolist() for name in ("table", "field_mean", "field_std")}
    (out / "expected.json").write_text(json.dumps({"overrides": overrides, "estimate": expected}) + "\n")


if __name__ == "__main__":
    for name, overrides in METHODS.items():
        write(overrides, Path(sys.argv[1], name))
