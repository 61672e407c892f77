"""An ensemble's realisations as the samples, and as the test of their Gaussian look-alike."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from stomsfem_fx import InputError, Study

LAYERS = np.exp(np.random.default_rng(0).normal(size=(12, 1, 16)))
"""Twelve realisations of layers in series."""


def ensemble(flow, values, draws="realisations", **tables):
    medium = {"kind": "ensemble", "files": values, "transform": "exp", "draws": draws}
    return flow(mesh={"cells": [values.shape[2]] * 2}, medium=medium, **tables)


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"sampler": {"name": "auto"}},
        {"upscaler": {"name": "averaging", "mean": "harmonic"}, "coarse": {"blocks": [4, 4]}},
        {"upscaler": {"tolerance": 1e-7}},
        {"upscaler": {"tolerance": 1e-7}, "parametrizer": {"energy": 1}},
    ],
    ids=str,
)
@pytest.mark.parametrize("fine", [False, True])
def test_sample_i_is_realisation_i(flow, tables, fine):
    result = Study(ensemble(flow, LAYERS, **tables)).run(fine=fine)
    assert result.summary["samples"] == 12 and result.summary["look_alike"] is None
    np.testing.assert_allclose(result.estimate.table[:, 0], 1 / (1 / LAYERS).mean(axis=(1, 2)), rtol=1e-6)


def test_fewer_samples_are_the_first_realisations_and_more_are_refused(flow):
    case = ensemble(flow, LAYERS)
    first = Study(case, ["sampler.samples=5"]).run().estimate.table
    np.testing.assert_allclose(first[:, 0], 1 / (1 / LAYERS[:5]).mean(axis=(1, 2)))
    with pytest.raises(InputError, match=r"sampler\.samples: there are only 12 realisations"):
        Study(case, ["sampler.samples=13"])
    with pytest.raises(InputError, match=r"sampler\.name: quasi-monte-carlo chooses its own draws"):
        Study(case, ["sampler.name=quasi-monte-carlo"])
    with pytest.raises(InputError, match="there is no realisation 13"):
        Study(case).build()([13.0])


@pytest.mark.parametrize("fine", [False, True])
@pytest.mark.parametrize("has_channels", [False, True])
def test_a_look_alike_is_contradicted_only_where_it_loses_the_flow(flow, has_channels, fine):
    random = np.random.default_rng(1)
    values = np.exp(6 * gaussian_filter(random.normal(size=(60, 24, 24)), (0, 2, 2)))
    if has_channels:
        values = np.ones((60, 24, 24))
        for grid, start in zip(values, random.integers(24, size=60), strict=True):
            rows = (start + np.cumsum(random.integers(-1, 2, 24))).clip(0, 22)
            grid[rows, np.arange(24)] = grid[rows + 1, np.arange(24)] = 1000
    result = Study(ensemble(flow, values, "gaussian", sampler={"samples": 300})).run(fine=fine)
    summary = result.summary
    assert summary["look_alike"]["outputs"]["default.outflow"]["contradicts"] == has_channels
    assert any("look-alike" in warning for warning in summary["warnings"]) == has_channels
    assert not summary["unbiased"] and summary["loads"]["default"]["outflow"]["model_error"] is None
    assert "no model error" not in repr(result) and "Gaussian look-alikes" in repr(result)


@pytest.mark.parametrize(
    ("name", "mean", "std", "first_two"),
    [
        ("egg", 24482.07, 1841.5, [24012.683, 22966.333]),
        ("channels", 2.041488e-4, 3.1661e-5, [1.8661e-4, 1.9677e-4]),
    ],
)
def test_public_ensembles_match_an_independent_code(public_data, name, mean, std, first_two):
    case = public_data.parent / "cases" / f"{name}.toml"
    if not case.exists():
        pytest.skip("no case files beside the public data")
    found = Study(case, ["medium.draws=realisations"]).run().estimate
    np.testing.assert_allclose(
        [found.mean[0], found.std[0], *found.table[:2, 0]], [mean, std, *first_two], rtol=5e-5
    )


def test_the_report_never_calls_a_look_alike_free_of_model_error(flow, tmp_path):
    case = ensemble(flow, LAYERS, "gaussian", sampler={"name": "auto", "tolerance": 0.05})
    Study(case, ["results.report=true"]).run(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "Gaussian look-alikes" in page and "no model error" not in page
    assert "model: fine" in page and "no upscaling pays" in page and "upscaler: gmsfem" not in page
