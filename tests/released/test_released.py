"""Models and checkpoints that a release wrote, with write_files.py, must serve every later one."""

import json
import logging
import shutil
from pathlib import Path

import numpy as np
import pytest

from stomsfem_fx import Study
from tests.released.list_names import public_names

HERE = Path(__file__).parent


@pytest.mark.parametrize("method", ["gmsfem_interpolation", "msfem_reduced_basis"])
def test_a_run_of_format_1_resumes_to_the_same_result(method, tmp_path, caplog):
    out = shutil.copytree(HERE / "format_1" / method, tmp_path / "out")
    expected = json.loads((out / "expected.json").read_text())
    with caplog.at_level(logging.INFO, "stomsfem"):
        result = Study(HERE / "case.toml", expected["overrides"]).run(out)
    assert "resuming with 32 samples" in caplog.text
    fits = result.summary["surrogate"]
    assert fits["reused_blocks"] == fits["distinct_blocks"] == 4
    assert result.summary["warnings"] == []
    found, stored = result.estimate, expected["estimate"]
    np.testing.assert_allclose(found.table, stored["table"], rtol=0, atol=1e-12)
    np.testing.assert_allclose(found.field_mean, stored["field_mean"], rtol=0, atol=1e-12)
    # At Dirichlet nodes the variance is round-off, which its root would magnify.
    np.testing.assert_allclose(found.field_std**2, np.square(stored["field_std"]), rtol=0, atol=1e-14)


def test_released_names_members_and_arguments_remain():
    today = public_names()
    released = [line.split() for line in (HERE / "names.txt").read_text().splitlines()]
    assert released
    assert [
        path for path, *names in released if path not in today or today[path][: len(names)] != names
    ] == []
