"""The loads' variables, under every sampler and kind of medium."""

import numpy as np
import pytest

from stomsfem_fx import Study

MEAN = np.exp(0.045) - 0.2
STD = np.sqrt(np.exp(0.09) * np.expm1(0.09) + 0.1**2)
ROUGH = {
    "kind": "gaussian",
    "covariance": "exponential",
    "lengths": [0.2, 0.2],
    "variance": 0.2,
    "transform": "exp",
}
LEADING = {"medium": ROUGH, "parametrizer": {"name": "local-kl", "draw": "leading", "energy": 0.99}}
AVERAGED = [{"upscaler": {"name": "averaging"}}]


@pytest.fixture
def ensemble(tmp_path):
    np.save(tmp_path / "kappa.npy", np.exp(0.1 * np.random.default_rng(0).standard_normal((64, 3, 3))))
    return {"kind": "ensemble", "files": str(tmp_path / "kappa.npy"), "transform": "exp"}


@pytest.mark.parametrize(
    "sampler, tables",
    [
        ({"name": "quasi-monte-carlo", "samples": 128}, LEADING),
        ({"name": "multilevel", "tolerance": 0.02, "levels": AVERAGED}, LEADING),
        ({"name": "auto", "tolerance": 0.02}, {"medium": {"kind": "affine", "base": "1 + x"}}),
        ({"name": "collocation", "level": 3}, {}),
    ],
)
def test_samplers_give_the_exact_statistics_of_the_balance(aquifer, sampler, tables):
    found = Study(aquifer | tables | {"sampler": sampler}).run().estimate
    on_grid = sampler["name"] == "collocation"
    assert abs(found.mean[0] - MEAN) < (1e-4 if on_grid else min(0.05, 4 * found.standard_error[0]))
    assert found.std[0] == pytest.approx(STD, rel=1e-3 if on_grid else 0.15)


@pytest.mark.parametrize(
    "tables",
    [
        {"surrogate": {"name": "interpolation"}},
        {"surrogate": {"name": "reduced-basis"}},
        LEADING,
        {
            "medium": ROUGH | {"measurements": [{"at": [0.3, 0.3], "value": 2}]},
            "parametrizer": {"name": "cells"},
        },
        {"medium": ROUGH | {"covariance": "squared-exponential"}, "parametrizer": {"name": "global-kl"}},
    ],
)
def test_a_model_takes_them_last_and_gains_no_local_dimension(aquifer, tables):
    study = Study(aquifer | tables)
    result, model = study.run(), study.build()
    values = model.draw(8)
    assert model.variables[-2:] == ["recharge", "pumping"]
    assert model(values) == pytest.approx(result.estimate.table, rel=1e-10)
    assert model(values)[:, 0] == pytest.approx(values[:, -2:] @ [1, -0.2], abs=1e-3)
    assert model(values)[:, 2] == pytest.approx(model.solutions(values).max(axis=(1, 2)), rel=1e-10)

    certain = {"variables": {}, "loads": {"dry": {"dirichlet": [{"on": "left", "value": 1}]}}, "outputs": {}}
    without = Study(aquifer | tables | certain).parametrization
    assert all(np.array_equal(study.parametrization.variables(b), without.variables(b)) for b in range(9))
    assert np.array_equal(without.laws.draw(0, 0, 8), values[:, :-2])


def test_points_name_them_in_any_order(aquifer, tmp_path):
    (tmp_path / "points.csv").write_text("pumping,east,recharge\n5,0,2\n0,0.5,3\n")
    sampler = {"name": "points", "file": str(tmp_path / "points.csv")}
    assert Study(aquifer | {"sampler": sampler}).run().estimate.table[:, 0] == pytest.approx([1, 3])


def test_the_error_counts_them_when_all_realisations_are_used(aquifer, ensemble):
    found = Study(aquifer | {"medium": ensemble | {"draws": "realisations"}, "sampler": {}}).run().estimate
    assert found.samples == 64
    assert found.standard_error[0] == pytest.approx(STD / 8, rel=0.2)


def test_a_look_alike_is_not_blamed_for_the_spread_that_they_give_a_max(aquifer, ensemble):
    load = {"source": [{"shape": 1, "times": "sign"}], "dirichlet": [{"on": "boundary", "value": 0}]}
    tables = {"medium": ensemble, "variables": {"sign": {"uniform": [-1, 1]}}, "loads": {"either": load}}
    tables |= {"outputs": {"highest": {"max": 1}}, "sampler": {"samples": 256}, "check": {}}
    found = Study(aquifer | tables).run(fine=True).summary["look_alike"]
    assert found["realisations_solved"] == 32
    assert not found["outputs"]["either.highest"]["contradicts"]


def test_intervals_allow_for_a_heavy_tail(aquifer):
    aquifer["variables"]["recharge"] = {"lognormal": [0, 2.5]}
    for seed in range(10):
        tables = {"mesh": {"cells": [3, 3]}, "sampler": {"samples": 50, "seed": seed}, "check": {}}
        low, high = Study(aquifer | tables).run(fine=True).summary["loads"]["wet"]["river"]["interval"]
        assert low < np.exp(2.5**2 / 2) - 0.2 < high
