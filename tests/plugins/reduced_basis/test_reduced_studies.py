"""Whole studies on the reduced basis, against direct upscaling."""

import json

import numpy as np
import pytest

from stomsfem_fx import InputError, Study
from stomsfem_fx.online.evaluators.lane_forms import LaneFormEvaluator
from stomsfem_plugins.surrogates.reduced_basis import search

CHANNELS = {
    "kind": "affine",
    "base": "1 + x*y",
    "modes": {
        "background": {"shape": 1, "uniform": [0, 1]},
        "channel": {"shape": "abs(y - 0.4 - 0.1*x) < 0.04 and 0.1 < x < 0.8", "uniform": [1e4, 2e4]},
        "corner": {"shape": "x > 0.8 and y > 0.8", "lognormal": [0, 0.3]},
    },
}
LOGNORMAL = {
    "kind": "gaussian",
    "covariance": "squared-exponential",
    "lengths": [4, 0.7],
    "variance": 1,
    "transform": "exp",
}
UPSCALERS = {
    "gmsfem": {"name": "gmsfem", "tolerance": 1e-2},
    "plain": {"name": "msfem"},
    "paper": {"name": "msfem", "oversampling": 3},
    "oscillatory": {"name": "msfem", "oversampling": 2, "boundary": "oscillatory"},
}


def case(upscaler, medium=CHANNELS, dim=2, **surrogate):
    sides = [{"on": "left", "value": 1}, {"on": "right", "value": 0}]
    return {
        "mesh": {"cells": [24, 24] if dim == 2 else [8, 8, 8]},
        "coarse": {"blocks": [3, 3] if dim == 2 else [2, 2, 2]},
        "medium": medium,
        "upscaler": UPSCALERS[upscaler],
        "surrogate": {"name": "reduced-basis"} | surrogate,
        "loads": {"heated": {"source": "1 + x", "dirichlet": sides}, "cold": {"dirichlet": sides}},
        "outputs": {"total": {"integral": 1}, "left": {"flux": "left"}, "right": {"flux": "right"}},
    }


def both_models(data):
    return Study(data).build(), Study(data | {"surrogate": {"name": "direct"}}).build()


def assert_close(reduced, direct, values, tolerance):
    for found, exact in (
        (reduced(values), direct(values)),
        (reduced.solutions(values), direct.solutions(values)),
    ):
        assert np.linalg.norm(found - exact) < tolerance * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("upscaler", "medium", "dim", "tolerance"),
    [
        *((name, CHANNELS, 2, 1e-6) for name in UPSCALERS),
        ("gmsfem", LOGNORMAL, 2, 1e-3),
        ("oscillatory", LOGNORMAL, 2, 1e-4),
        ("gmsfem", CHANNELS, 3, 1e-4),
        ("oscillatory", CHANNELS, 3, 1e-4),
    ],
)
def test_the_tolerance_bounds_the_error_in_u(upscaler, medium, dim, tolerance, monkeypatch):
    monkeypatch.setattr(search, "_ALWAYS_AFFORDABLE", 1e7)  # such small patches are often cheaper to solve
    reduced, direct = both_models(case(upscaler, medium, dim, tolerance=tolerance))
    assert list(map(type, reduced._level.groups[0].blocks.evaluators)) == [LaneFormEvaluator]
    assert_close(reduced, direct, reduced.draw(75, seed=3), tolerance)


@pytest.mark.parametrize("upscaler", ["gmsfem", "paper"])
def test_fluxes_balance_however_few_the_modes(upscaler):
    model = Study(case(upscaler, modes=1)).build()
    outputs = model(model.draw(9)).reshape(9, 2, 3)
    np.testing.assert_allclose(outputs[:, :, 1:].sum(axis=2), np.tile([1.5, 0], (9, 1)), atol=1e-8)


def test_draws_out_of_range_are_solved_directly_and_counted():
    reduced, direct = both_models(case("paper"))
    values = reduced.draw(11)
    values[9, 0] = 30
    np.testing.assert_allclose(reduced(values)[9], direct(values)[9], rtol=1e-9)
    assert reduced.fallbacks == 9
    values[9, 0] = -30
    with pytest.raises(InputError, match="kappa"):
        reduced(values)


def test_reduced_and_direct_blocks_mix(monkeypatch):
    reduce = search.SizeSearch.smallest
    monkeypatch.setattr(
        search.SizeSearch, "smallest", lambda self: None if len(self._medium.laws) > 1 else reduce(self)
    )
    reduced, direct = both_models(case("gmsfem", tolerance=1e-6))
    assert {own is None for own in reduced._level.groups[0].blocks.layout.functions} == {True, False}
    assert_close(reduced, direct, reduced.draw(21), 1e-6)


def test_ranks_share_the_work_and_the_stored_model(launch, root, tmp_path):
    settings = (
        "mesh.cells=[100, 100]",
        "coarse.blocks=[4,4]",
        "surrogate.name=reduced-basis",
        "sampler.samples=50",
    )
    options = [
        word for item in (*settings, "check.samples=0", "results.report=false") for word in ("--set", item)
    ]
    tables = []
    for ranks in (2, 1):
        done = launch(
            "stomsfem", "run", root / "examples/high_contrast.toml", "--out", tmp_path, *options, ranks=ranks
        )
        assert done.returncode == 0, done.stderr
        tables.append(np.loadtxt(tmp_path / "samples.csv", delimiter=",", skiprows=1))
    assert json.loads((tmp_path / "summary.json").read_text())["model_reused"]
    np.testing.assert_allclose(*tables, rtol=1e-10)
