from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy import stats

from stomsfem_fx import InputError
from stomsfem_fx.media import Draws, Laws, Transform
from stomsfem_plugins.parametrizers.given import Given

LAWS = Laws.of([("uniform", 1, 3), ("loguniform", 0.1, 10), ("normal", 2, 0.5), ("lognormal", 0.3, 0.7)])
TRUTH = [
    stats.uniform(1, 2),
    stats.loguniform(0.1, 10),
    stats.norm(2, 0.5),
    stats.lognorm(0.7, scale=np.exp(0.3)),
]


def test_laws_agree_with_scipy():
    levels = np.linspace(0.01, 0.99, 7)
    quantiles = np.array([law.ppf(levels) for law in TRUTH]).T
    np.testing.assert_allclose(LAWS.quantile(np.tile(levels[:, None], 4)), quantiles)
    np.testing.assert_allclose(LAWS[2:].quantile(np.tile(levels[:, None], 2)), quantiles[:, 2:])
    np.testing.assert_allclose(LAWS.mean, [law.mean() for law in TRUTH])
    np.testing.assert_allclose(LAWS.variance, [law.var() for law in TRUTH])


@given(st.integers(0, 19))
def test_a_draw_does_not_depend_on_its_batch(start):
    np.testing.assert_array_equal(LAWS.draw(5, start, 20 - start), LAWS.draw(5, 0, 20)[start:])


@pytest.mark.parametrize("transform", [Transform(), Transform("exp", 0.1), Transform("tanh", 1, 5)])
def test_transforms_invert(transform):
    beta = np.linspace(-3, 3, 7)
    np.testing.assert_allclose(transform.inverse(transform(beta)), beta, atol=1e-12)


def test_given_modes_on_patches_and_on_the_mesh(make_medium, make_patches):
    modes = {
        "west": {"shape": "x < 0.5", "uniform": [0, 1]},
        "rows": {"shape": "x", "per": "-floor(2*y)", "lognormal": [0, 1]},
    }
    medium = make_medium([8, 8], base=1, modes=modes)
    patches = make_patches(medium.mesh, blocks=[2, 2])
    given_modes = Given().parametrize(MPI.COMM_SELF, medium, patches)
    values, (x, y) = np.array([[0.3, 2.0, 5.0]]), medium.mesh.midpoints.T
    kappa = 1 + 0.3 * (x < 0.5) + x * np.where(y > 0.5, 2, 5)

    assert list(given_modes.names()) == ["west", "rows[-1]", "rows[0]"]
    assert [list(given_modes.variables(patch)) for patch in range(4)] == [[0, 2], [2], [0, 1], [1]]
    np.testing.assert_allclose(given_modes.kappa(Draws(values))[0], kappa)
    np.testing.assert_allclose(given_modes.project(kappa), values)
    for patch, cells in enumerate(patches):
        local = given_modes.local_medium(patch).kappa(values[:, given_modes.variables(patch)])
        np.testing.assert_allclose(local[0], kappa[cells])


def test_per_takes_many_values_and_ignores_round_off(make_medium):
    def count(per):
        return len(make_medium([400, 300], modes={"k": {"shape": 1, "per": per, "uniform": [1, 2]}}).laws)

    assert count("floor(400*x) + 400*floor(300*y)") == 120_000
    assert count("(y + x) - x") == 300


@given(st.lists(st.integers(-3, 3), min_size=7, max_size=7))
def test_refusal_is_exactly_when_some_corner_is_not_positive(make_medium, numbers):
    base, first, second = numbers[0] + 5, sorted(numbers[1:3]), sorted(numbers[3:5])
    modes = {
        "a": {"shape": f"where(x < 0.5, {numbers[5]}, 1)", "uniform": first},
        "b": {"shape": f"where(x < 0.5, -1, {numbers[6]})", "uniform": second},
    }
    least = min(min(base + numbers[5] * a - b, base + a + numbers[6] * b) for a, b in product(first, second))
    if least > 0:
        assert make_medium([2, 1], base=base, modes=modes).base[0] == base
    else:
        with pytest.raises(InputError, match=r"zero or negative.* near \(0\.[27]5, 0\.5\)"):
            make_medium([2, 1], base=base, modes=modes)


@pytest.mark.parametrize(
    ("table", "key"),
    [
        ({}, "medium.base"),
        ({"base": 9, "modes": {"m": {"shape": "x > 0.5", "normal": [1, 5]}}}, "medium.modes.m"),
        ({"base": 9, "modes": {"m": {"shape": -1, "per": "x", "lognormal": [0, 0.1]}}}, "medium.modes.m"),
        ({"base": "0.1 + 0.2", "modes": {"m": {"shape": 1, "uniform": [-0.3, 0]}}}, "medium.modes.m"),
        ({"transform": "exp", "min": -1}, "medium.min"),
        ({"transform": "exp", "base": 1e4}, "medium.base"),
        ({"base": 1, "scale": "x - 0.5"}, "medium.scale"),
        ({"base": 1, "scale": [1, 1, 1]}, "medium.scale"),
        ({"base": 1, "scale": [[1, 0.1], [0.2, 1]]}, "medium.scale"),
        ({"base": 1, "scale": [[1, "4*x"], ["4*x", 4]]}, "medium.scale"),
        (
            {"kind": "gaussian", "covariance": "exponential", "lengths": [1], "transform": "none"},
            "medium.transform",
        ),
        ({"kind": "gaussian", "covariance": "exponential", "lengths": [1], "min": -0.1}, "medium.min"),
    ],
)
def test_bad_media_name_their_key(make_medium, table, key):
    with pytest.raises(InputError) as refusal:
        make_medium([4, 4], **table)
    assert refusal.value.key == key


def test_media_that_only_approach_zero_are_accepted(make_medium):
    assert len(make_medium([2, 2], modes={"m": {"shape": 1, "lognormal": [0, 2]}}).laws) == 1
    assert (
        len(make_medium([2, 2], transform="tanh", max=1, modes={"m": {"shape": 1, "normal": [0, 2]}}).laws)
        == 1
    )


def test_scales(make_medium):
    np.testing.assert_allclose(make_medium([2, 1], base=1, scale=["x", 3]).scale, [[0.25, 3], [0.75, 3]])
    tensor = make_medium([2, 1], base=1, scale=[[1e6, "x"], ["x", 1e-6]]).scale
    np.testing.assert_allclose(tensor[1], [[1e6, 0.75], [0.75, 1e-6]])


def test_fingerprints_follow_content(make_medium):
    gaussian = {"kind": "gaussian", "covariance": "exponential", "lengths": [0.3]}
    tables = [
        {"base": 1},
        {"base": 1, "scale": 2},
        {"base": 1, "modes": {"m": {"shape": "x", "uniform": [0, 1]}}},
        {"base": 1, "modes": {"m": {"shape": "y", "uniform": [0, 1]}}},
        {"base": 1, "modes": {"m": {"shape": "y", "uniform": [0, 2]}}},
        gaussian,
        gaussian | {"lengths": [0.3, 0.31]},
        gaussian | {"covariance": lambda x, y: np.minimum(x[0], y[0])},
        gaussian | {"covariance": lambda x, y: np.minimum(x[1], y[1])},
        {"kind": "ensemble", "files": np.arange(1.0, 9).reshape(2, 2, 2)},
        {"kind": "ensemble", "files": np.arange(2.0, 10).reshape(2, 2, 2)},
    ]
    first, second = ([make_medium([4, 4], **table).fingerprint() for table in tables] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(tables)
