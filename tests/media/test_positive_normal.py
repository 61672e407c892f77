"""A normal law on kappa itself. The truth is SciPy's truncated normal law, on layers with exact solutions."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from stomsfem_fx import InputError, Study
from stomsfem_fx.interfaces import LocalMedium
from stomsfem_fx.media import LatentLaws, Laws, Transform

STEEL = stats.truncnorm(-3.6, np.inf, 50, 12.5)
SOBOL = {"name": "quasi-monte-carlo", "samples": 2048}


def normal(mean, std, shape=1, **more):
    return {"shape": shape, "normal": [mean, std], **more}


def layers(count=2, **tables):
    """Layers of steel in series, so that the output is the average of 50 / kappa."""
    return {
        "mesh": {"cells": [8, 4]},
        "coarse": {"blocks": [1, 1]},
        "medium": {"modes": {"steel": normal(50, 12.5, per=f"floor({count}*x)")}},
        "upscaler": {"name": "msfem", "boundary": "oscillatory"},
        "loads": {
            "flow": {"dirichlet": [{"on": "left", "value": 0}], "neumann": [{"on": "right", "value": 50}]}
        },
        "outputs": {"drop": {"point": [1, 0.5]}},
        "check": {"samples": 0},
        "results": {"report": False},
        **tables,
    }


@pytest.fixture(scope="module")
def exact():
    """The mean and the standard deviation for two layers."""
    first, second = (STEEL.expect(lambda k, n=n: (50 / k) ** n, lb=5, ub=200) for n in (1, 2))
    return first, np.sqrt((second - first**2) / 2)


def test_truncated_laws_agree_with_scipy_and_leave_their_neighbours_alone():
    plain = Laws.of([("normal", 3, 2), ("normal", -1, 0.5), ("uniform", 1, 2), ("lognormal", 0, 1)])
    laws = replace(
        plain, lowest=np.array([-1, -2, -np.inf, -np.inf]), highest=np.array([np.inf, 0.5, np.inf, np.inf])
    )
    truth, shares = stats.truncnorm([-1, -2], [np.inf, 0.5], [3, -1], [2, 0.5]), np.linspace(0, 0.999, 9)
    values = laws.quantile(np.tile(shares[:, None], 4))
    np.testing.assert_allclose(values[:, :2], truth.ppf(shares[:, None]))
    np.testing.assert_allclose(laws.cdf(values), np.tile(shares[:, None], 4), atol=1e-12)
    np.testing.assert_allclose([laws.mean[:2], laws.variance[:2]], truth.stats())
    np.testing.assert_array_equal(laws.draw(1, 0, 9)[:, 2:], plain.draw(1, 0, 9)[:, 2:])
    joined = Laws.joined([LatentLaws.between(0, 2), laws[np.array([1, 0])]])
    assert joined.truncated.tolist() == [False, False, True, True]
    np.testing.assert_array_equal(joined.mean, [0, 0, *laws.mean[1::-1]])
    media = [LocalMedium(own, np.ones(1), np.ones((4, 1)), Transform()) for own in (plain, laws)]
    assert media[0].fingerprint() != media[1].fingerprint()


@pytest.mark.parametrize(
    ("table", "lowest", "highest"),
    [
        ({"modes": {"a": normal(50, 5)}}, [-9], [np.inf]),
        ({"base": 50, "modes": {"a": normal(0, 5, -2)}}, [-np.inf], [4.5]),
        ({"base": 50, "modes": {"a": normal(0, 5, "(x > 0.5) - 2*(x < 0.5)")}}, [-9], [4.5]),
        ({"base": "20 + 30*(x > 0.5)", "modes": {"a": normal(0, 5, per="x > 0.5")}}, [-3.6, -9], np.inf),
        ({"modes": {"a": normal(20, 4), "b": normal(-30, 6, -1)}}, [-4.5, -np.inf], [np.inf, 4.5]),
        ({"modes": {"a": normal(60, 5), "b": {"shape": -1, "uniform": [0, 10]}}}, [-9, -np.inf], np.inf),
        ({"modes": {"a": normal(50, 5), "b": {"shape": 1, "lognormal": [0, 1]}}}, [-9, -np.inf], np.inf),
    ],
)
def test_the_cuts_leave_a_tenth_of_kappa(make_medium, table, lowest, highest):
    medium = make_medium([4, 1], **table)
    np.testing.assert_allclose(medium.laws.lowest, lowest)
    np.testing.assert_allclose(medium.laws.highest, highest)
    far = np.random.default_rng(0).choice([-1, 1], (20, len(lowest))) * np.where(medium.laws.gaussian, 99, 1)
    assert medium.beta(medium.laws.from_standard(far)).min() > 1.99


def test_a_transform_leaves_the_law_whole(make_medium, caplog):
    assert not make_medium([2, 2], transform="exp", modes={"a": normal(5, 1)}).laws.truncated.any()
    assert not caplog.records


@pytest.mark.parametrize(
    "table",
    [
        {"modes": {"steel": normal(50, 25)}},
        {"base": 50, "modes": {"steel": normal(0, 25, -1)}},
        {"modes": {"coat": normal(0, 15), "steel": normal(-50, 20, -1)}},
    ],
)
def test_a_wide_law_is_refused_with_its_probability_and_a_lognormal_twin(make_medium, table):
    with pytest.raises(InputError, match=f"probability {stats.norm.cdf(-2):.3g} ") as refusal:
        make_medium([2, 2], **table)
    assert refusal.value.key == "medium.modes.steel"
    mu, sigma = map(float, re.search(r"lognormal = \[(.*), (.*)\]", str(refusal.value)).groups())
    np.testing.assert_allclose(stats.lognorm(sigma, scale=np.exp(mu)).stats(), [50, 625], 1e-4)


def test_a_bounded_law_that_is_at_fault_is_blamed(make_medium):
    with pytest.raises(InputError, match="falls to -3 with mode b"):
        make_medium([2, 2], modes={"a": normal(2, 0.01), "b": {"shape": 1, "uniform": [-5, 2]}})


def test_the_summary_has_one_note_with_the_probability():
    summary = Study(layers(4, sampler={"samples": 64}, check={"mesh": True})).run().summary
    (note,) = (warning for warning in summary["warnings"] if "truncated" in warning)
    assert f"below 5, which removes a probability of {stats.norm.cdf(-3.6):.3g}" in note


@pytest.mark.parametrize(
    ("sampler", "accuracy"),
    [
        ({"level": 5}, 1e-6),
        ({"level": 5, "grid": "tensor", "density": lambda x: STEEL.pdf(x.clip(min=5.0001)).prod(1)}, 1e-6),
        ({"level": 40, "grid": "tensor", "rule": "gauss"}, 1e-5),
        ({"level": 7, "rule": "trapezoidal"}, 2e-4),
    ],
)
def test_collocation_gives_the_moments_of_the_truncated_law(exact, sampler, accuracy):
    case = layers(sampler={"name": "collocation", **sampler}, surrogate={"tolerance": 1e-7})
    estimate = Study(case).run().estimate
    assert estimate.mean[0] == pytest.approx(exact[0], rel=accuracy)
    assert estimate.std[0] == pytest.approx(exact[1], rel=10 * accuracy)


def test_collocation_with_an_upper_cut_beside_a_uniform_law():
    """kappa is their sum, so that the variables interact in 1 / kappa."""
    modes = {"a": normal(-50, 12.5, -1), "b": {"shape": 1, "uniform": [0, 30]}}
    case = layers(medium={"modes": modes}, sampler={"name": "collocation", "level": 5, "grid": "tensor"})
    estimate = Study(case).run().estimate
    first = STEEL.expect(lambda k: 50 / 30 * np.log1p(30 / k), lb=5, ub=200)
    second = STEEL.expect(lambda k: 2500 / (k * (k + 30)), lb=5, ub=200)
    assert [estimate.mean[0], estimate.std[0]] == pytest.approx([first, np.sqrt(second - first**2)], rel=1e-5)


@pytest.mark.parametrize(
    "sampler",
    [
        {"name": "monte-carlo", "samples": 4000},
        SOBOL,
        {"name": "multilevel", "tolerance": 3e-3},
        {"name": "auto", "tolerance": 3e-3},
    ],
)
def test_random_samplers_give_the_mean_of_the_truncated_law(exact, sampler):
    estimate = Study(layers(sampler=sampler)).run().estimate
    assert abs(estimate.mean[0] - exact[0]) < 4 * estimate.standard_error[0] < 0.02


@pytest.mark.parametrize(
    "tables",
    [
        *({"parametrizer": {"name": name}} for name in ("cells", "local-kl", "global-kl", "ismd")),
        *({"surrogate": {"grid": grid}} for grid in ("chebyshev", "smolyak")),
        *({"surrogate": {"name": name}} for name in ("reduced-basis", "direct")),
    ],
)
def test_models_are_right_up_to_the_cut_and_beyond_it(tables):
    model = Study(layers(**tables)).build()
    values = model.draw(2000)
    assert values.min() >= 5
    errors = model(values)[:, 0] / (50 / values).mean(axis=1) - 1
    assert np.sqrt(np.mean(errors**2)) < 1e-3 and model.fallbacks < 20
    assert model([[1.0, 50.0]])[0, 0] == pytest.approx(25.5)
    with pytest.raises(InputError, match="kappa must be positive"):
        model([[-1.0, 50.0]])


@pytest.mark.parametrize("name", ["local-kl", "global-kl", "sparse-pca"])
def test_parametrizers_that_mix_variables_still_draw_the_truncated_laws(name):
    modes = {f"m{k}": normal(0, 0.04, f"exp(-(x - {k / 3})**2)") for k in range(4)}
    study = Study(layers(medium={"base": 1, "modes": modes}, parametrizer={"name": name}))
    found = study.parametrization
    np.testing.assert_array_equal(found.laws.draw(0, 0, 5), study.medium.laws.draw(0, 0, 5))
    local = found.local_medium(0)
    assert len(local.laws) < 4
    corners = np.random.default_rng(0).choice([-99, 99], (30, len(local.laws)))
    assert (local.base + local.laws.from_standard(corners) @ local.modes).min() > 0
