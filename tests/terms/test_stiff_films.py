"""A film so stiff that it stands for Dirichlet data."""

import numpy as np
import pytest

from stomsfem_fx import Study

FILMS = [{"on": side, "coefficient": 1e18, "value": value} for side, value in (("left", 301), ("right", 300))]
SLAB = {
    "mesh": {"cells": [16, 16]},
    "coarse": {"blocks": [4, 4]},
    "medium": {"modes": {"k": {"shape": 1, "uniform": [1, 2]}}},
    "loads": {"a": {"robin": FILMS}},
    "outputs": {"q": {"flux": "right"}},
}


def test_the_default_model_keeps_its_digits():
    np.testing.assert_allclose(Study(SLAB).build()([[1.25], [2.0]]), [[1.25], [2.0]], rtol=1e-6)


@pytest.mark.parametrize("sampler", [{"samples": 8}, {"name": "auto", "tolerance": 0.05}])
def test_a_run_takes_the_fine_model(sampler):
    summary = Study(SLAB | {"sampler": sampler}).run().summary
    assert summary["plan"]["model"] == "fine"
    assert summary["loads"]["a"]["q"]["mean"] == pytest.approx(1.5, abs=0.25)


def test_a_named_upscaler_is_warned_of(caplog):
    Study(SLAB | {"upscaler": {"name": "averaging"}}).info()
    assert "out of scale with kappa" in caplog.text
