import json
import logging

import numpy as np
import pytest
from scipy.special import erf

from stomsfem_fx import InputError, Study
from stomsfem_plugins.samplers.collocation import spool

QUIET = ["check.samples=0", "results.report=false"]


def layers(laws, **sampler):
    """Layers in series: the outflow is the harmonic mean of the variables, for the upscaler too."""
    count = len(laws)
    modes = {f"k{i}": {"shape": f"{i} < {count}*x < {i + 1}", **law} for i, law in enumerate(laws)}
    return {
        "mesh": {"cells": [4 * count, 4]},
        "coarse": {"blocks": [count, 1]},
        "medium": {"kind": "affine", "modes": modes},
        "upscaler": {"name": "msfem", "boundary": "oscillatory"},
        "surrogate": {"tolerance": 1e-10},
        "sampler": {"name": "collocation", **sampler},
        "loads": {
            "flow": {"dirichlet": [{"on": "left", "value": 0}], "neumann": [{"on": "right", "value": 1}]}
        },
        "outputs": {"drop": {"point": [1, 0.5]}},
    }


def run(case, *overrides, **options):
    return Study(case, [*QUIET, *overrides]).run(**options).estimate


LAWS = [{"uniform": [1, 2]}, {"loguniform": [0.5, 2]}, {"lognormal": [0.1, 0.3]}]
# With unit inflow u(1) is the average of 1/k. These are the first two moments of each 1/k.
FIRST = np.array([np.log(2), 1.5 / np.log(4), np.exp(-0.1 + 0.045)])
SECOND = np.array([0.5, 3.75 / (2 * np.log(4)), np.exp(-0.2 + 0.18)])
MEAN, STD = FIRST.mean(), np.sqrt((SECOND - FIRST**2).sum()) / 3


@pytest.mark.parametrize(
    ("options", "accuracy"),
    [
        ({"level": 4}, 1e-9),
        ({"level": 3, "grid": "tensor"}, 1e-6),
        ({"level": 7, "rule": "gauss"}, 1e-6),
        ({"level": 7, "rule": "gauss", "grid": "tensor", "lookup": True}, 1e-6),
        ({"level": 6, "rule": "trapezoidal"}, 1e-2),
        ({"tolerance": 1e-7}, 1e-6),
        ({"tolerance": 1e-7, "grid": "smolyak"}, 1e-6),
        ({"tolerance": 1e-8, "rule": "gauss"}, 1e-5),
        ({}, 1e-4),
    ],
)
def test_moments_of_outputs_and_fields_are_exact_for_layers(options, accuracy):
    estimate = run(layers(LAWS, **options))
    assert estimate.mean[0] == pytest.approx(MEAN, rel=accuracy)
    assert estimate.std[0] == pytest.approx(STD, rel=accuracy)
    assert abs(estimate.mean[0] - MEAN) <= estimate.standard_error[0] + 1e-10
    assert estimate.details.get("tolerance_met", True)
    # The first layer ends at node 4, and the last at node 12.
    np.testing.assert_allclose(estimate.field_mean[0, [4, 12]], [FIRST[0] / 3, MEAN], rtol=accuracy + 1e-8)
    spreads = [np.sqrt(SECOND[0] - FIRST[0] ** 2) / 3, STD]
    np.testing.assert_allclose(estimate.field_std[0, [4, 12]], spreads, rtol=accuracy + 1e-7)


@pytest.mark.parametrize("options", [{"level": 3}, {"tolerance": 1e-5}])
@pytest.mark.parametrize("fine", [False, True])
def test_fields_are_the_same_when_they_go_through_the_disk(monkeypatch, tmp_path, options, fine):
    expected = run(layers(LAWS, **options))
    monkeypatch.setattr(spool, "BLOCK_BYTES", 2000)
    found = run(layers(LAWS, **options), out=tmp_path, fine=fine)
    np.testing.assert_allclose(found.field_mean, expected.field_mean, atol=1e-8)
    np.testing.assert_allclose(found.field_std, expected.field_std, atol=1e-8)


def test_adaptive_grids_spend_little_on_variables_that_matter_little():
    laws = [{"uniform": [0.2, 2]}, *[{"uniform": [1, 1.01]}] * 5, {"uniform": [1, 1]}]
    adaptive, smolyak = (run(layers(laws, tolerance=1e-6, grid=grid)) for grid in ("adaptive", "smolyak"))
    exact = (np.log(10) / 1.8 + 500 * np.log(1.01) + 1) / 7
    assert adaptive.mean[0] == pytest.approx(exact, rel=1e-6)
    assert smolyak.mean[0] == pytest.approx(exact, rel=1e-6)
    assert adaptive.samples < smolyak.samples / 10


@pytest.mark.parametrize("options", [{"level": 7, "grid": "tensor", "rule": "gauss"}, {"tolerance": 1e-6}])
def test_correlated_variables_through_an_auxiliary_density(options):
    covariance = 0.09 * np.array([[1, 0.3], [0.3, 1]])

    def density(values):
        logs = np.log(values)
        return np.exp(-np.sum(logs @ np.linalg.inv(covariance) * logs, axis=1) / 2) / values.prod(axis=1)

    estimate = run(layers([{"lognormal": [0, 0.3]}] * 2, density=density, **options))
    std = np.sqrt(np.exp(0.09) * np.expm1(covariance).sum()) / 2
    assert estimate.mean[0] == pytest.approx(np.exp(0.045), rel=1e-5)
    assert estimate.std[0] == pytest.approx(std, rel=2e-3)
    assert estimate.field_std[0, 8] == pytest.approx(std, rel=2e-3)


def test_a_density_on_bounded_variables():
    case = layers(
        [{"uniform": [1, 2]}], level=5, density=lambda values: values[:, 0] * np.exp(-(values[:, 0] ** 2))
    )
    exact = np.sqrt(np.pi) * (erf(2) - erf(1)) / (np.exp(-1) - np.exp(-4))
    assert run(case).mean[0] == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("density", [lambda v: -v[:, 0], lambda v: v, lambda v: 0 * v[:, 0], "k0 + k1"])
def test_a_bad_density_is_refused(density):
    with pytest.raises(InputError, match=r"sampler\.density"):
        run(layers(LAWS, level=1, density=density))


def test_one_point_suffices_without_variables_and_gives_no_spread_with_them():
    for options in ({}, {"level": 3}):
        fixed = run(layers([{"uniform": [2, 2]}], **options))
        assert (fixed.samples, fixed.std[0], fixed.standard_error[0]) == (1, 0, 0)
        assert fixed.mean[0] == pytest.approx(0.5)
    centre = run(layers(LAWS, level=0))
    assert (centre.samples, centre.std, centre.standard_error) == (1, None, None)


@pytest.mark.parametrize("grid", ["adaptive", "smolyak", "tensor"])
def test_a_missed_tolerance_is_reported(caplog, grid):
    with caplog.at_level(logging.WARNING, "stomsfem"):
        estimate = run(layers(LAWS, tolerance=1e-12, samples=30, grid=grid))
    assert estimate.samples <= 30
    assert estimate.details["tolerance_met"] is False
    assert "is not met" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 4, "grid": "tensor"}, f"{17**12:,} points"),
        ({"level": 10}, "points, and the limit is 1,000,000"),
        ({"level": 10**9}, "up to level 10"),
    ],
)
def test_a_grid_too_large_is_refused_with_its_size(options, message):
    with pytest.raises(InputError, match=message):
        run(layers([{"uniform": [1, 2]}] * 12, **options))


def test_local_kl_is_refused_with_the_alternatives():
    case = layers(LAWS, level=1)
    case["medium"] = {"kind": "gaussian", "covariance": "exponential", "lengths": [1, 1], "variance": 1}
    with pytest.raises(InputError, match=r"ismd.*quasi-monte-carlo"):
        run(case, "medium.transform=exp")


def test_lookup_equals_direct_upscaling(root):
    small = ["mesh.cells=[100, 100]", "coarse.blocks=[5, 5]", "surrogate={name='direct'}"]
    looked_up, direct = (
        run(
            root / "examples/high_contrast.toml",
            *small,
            f"sampler={{name='collocation', level=1, lookup={flag}}}",
        )
        for flag in ("true", "false")
    )
    np.testing.assert_allclose(looked_up.mean, direct.mean, rtol=1e-10)
    np.testing.assert_allclose(looked_up.std, direct.std, rtol=1e-9)
    # The tables hold the outputs exactly, and the basis for fields compressed.
    np.testing.assert_allclose(looked_up.field_std, direct.field_std, atol=1e-6 * direct.field_mean.max())


def test_cookies_give_the_published_mean(root):
    """UM-Bridge integrates the discs by quadrature, so its mean differs from ours by up to 1e-4."""
    overrides = "sampler={name='collocation', level=3}", "results.fields=false"
    estimate = run(root / "examples/cookies.toml", *overrides)
    assert [points for points, *_ in estimate.history] == [1, 17, 145, 849]
    assert estimate.mean[0] == pytest.approx(0.0642024, abs=1e-4)


def test_ranks_do_not_change_the_adaptive_result(root, launch, tmp_path):
    settings = [
        *QUIET,
        "mesh.cells=[40, 40]",
        "coarse.blocks=[4, 4]",
        "sampler={name='collocation', tolerance=2e-3}",
    ]
    words = [word for setting in settings for word in ("--set", setting)]
    done = launch("stomsfem", "run", root / "examples/cookies.toml", "--out", tmp_path, *words, ranks=3)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    serial = run(root / "examples/cookies.toml", *settings)
    assert summary["samples"] == serial.samples
    psi = summary["loads"]["default"]["psi"]
    assert [psi["mean"], psi["std"]] == pytest.approx([serial.mean[0], serial.std[0]], rel=1e-10)


def test_fields_need_no_outputs():
    estimate = run(layers(LAWS) | {"outputs": {}})
    assert estimate.field_mean[0, 12] == pytest.approx(MEAN, rel=1e-3)
