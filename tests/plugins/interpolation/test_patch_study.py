import runpy

import numpy as np
import pytest


@pytest.fixture(scope="module")
def curves(root):
    example = runpy.run_path(root / "examples/patch_study.py")
    return example["convergence"](example["studied_patch"](8), example["square_of_values"](7))


@pytest.mark.parametrize(
    ("label", "size", "least_factor"),
    [("Chebyshev nodes a variable", 9, 3), ("reduced functions", 16, 1.5)],
)
def test_errors_fall_exponentially_and_reach_the_papers_figure(curves, label, size, least_factor):
    sizes, errors = np.array([pair for pair in curves[label].items() if pair[1] > 1e-11]).T
    assert len(sizes) >= 6
    assert np.exp(-np.polyfit(sizes, np.log(errors), 1)[0]) > least_factor
    assert np.corrcoef(sizes, np.log(errors))[0, 1] < -0.98
    assert curves[label][size] < 3e-6


def test_the_script_draws_its_figure(root, launch, tmp_path):
    done = launch("python", root / "examples/patch_study.py", "--small", "--out", tmp_path / "study.png")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")
