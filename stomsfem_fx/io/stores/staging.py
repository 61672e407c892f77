"""Replacing a set of result files only once all the new ones are on disk."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stomsfem_fx.errors import RunError
from stomsfem_fx.io.stores.files import reason

RESULT_FILES = "samples.csv", "fields.h5", "fields.xdmf", "check.json", "report.html", "summary.json"
"""In the order of replacement: summary.json comes last, so it never announces files that are not there."""


@contextmanager
def staged_results(directory: Path) -> Iterator[Path]:
    """Give a folder to write in. Afterwards its files replace the results, and stale ones are removed."""
    stage = directory / ".staging"
    try:
        shutil.rmtree(stage, ignore_errors=True)
        stage.mkdir()
        yield stage
        for path in stage.iterdir():
            with path.open("rb") as file:
                os.fsync(file.fileno())
        for name in RESULT_FILES:
            if (stage / name).exists():
                os.replace(stage / name, directory / name)
            else:
                (directory / name).unlink(missing_ok=True)
    except OSError as error:
        raise RunError(
            f"cannot write the results in {directory}: {reason(error)}; earlier files are unchanged"
        ) from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)
