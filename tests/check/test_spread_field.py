"""The field of standard deviations, where it is far smaller than u."""

import numpy as np
import pytest

from stomsfem_fx import Study

WALL = "abs(x - 0.42 - 0.1*y) < 0.02"
RING = "abs(((x - 0.55)**2 + (y - 0.5)**2)**0.5 - 0.25) < 0.02"
LENS = {"shape": "(x - 0.6)**2 + (y - 0.45)**2 < 0.02", "loguniform": [0.1, 100]}
TILES = {"shape": 1, "per": "floor(3*x) + 3*floor(3*y)", "uniform": [0, 0.05]}
MEDIA = {
    "behind a wall": {"base": f"1 - (1 - 1e-5)*({WALL})", "modes": {"lens": LENS}},
    "inside a ring": {"base": f"1 - (1 - 1e-4)*({RING})", "modes": {"lens": LENS}},
    "of a small variance": {"base": "exp(sin(23*x)*cos(31*y))", "modes": {"tiles": TILES}},
}


def spread_error(case):
    result, truth = Study(case).run(), Study(case).run(fine=True).estimate.field_std
    return np.linalg.norm(result.estimate.field_std - truth) / np.linalg.norm(truth), result.summary


@pytest.mark.parametrize("surrogate", ["interpolation", "reduced-basis"])
@pytest.mark.parametrize("medium", MEDIA)
def test_the_tolerance_covers_it(flow, medium, surrogate):
    methods = {"upscaler": {"name": "gmsfem"}, "surrogate": {"name": surrogate}, "sampler": {"samples": 64}}
    error, summary = spread_error(flow(mesh={"cells": [64, 64]}, medium=MEDIA[medium], **methods))
    assert error < 1e-2 and summary["warnings"] == []


def test_a_model_without_a_tolerance_warns_of_it(flow):
    methods = {"upscaler": {"name": "msfem"}, "coarse": {"blocks": [4, 4]}, "sampler": {"samples": 200}}
    error, summary = spread_error(flow(mesh={"cells": [64, 64]}, medium=MEDIA["inside a ring"], **methods))
    assert summary["check"]["statistics"]["fields"]["default"]["std"] == pytest.approx(error, rel=0.3)
    assert any("Do not trust the field default.std" in warning for warning in summary["warnings"])
