"""Spherical, rotated and nugget covariances against GSTools, and facies against their proportions."""

import gstools
import numpy as np
import pytest
from scipy.stats import norm, truncnorm

from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.media import Transform
from stomsfem_fx.media.truncated_normal import mean_within, truncated_moments

MODELS = {
    "spherical": gstools.Spherical,
    "exponential": gstools.Exponential,
    "squared-exponential": gstools.Gaussian,
}
GAUSSIAN = {"kind": "gaussian", "covariance": "exponential", "lengths": [0.2, 0.1]}
FACIES = GAUSSIAN | {"transform": "facies", "values": [5, 0.1, 40], "proportions": [0.2, 0.5, 0.3]}


@pytest.mark.parametrize(
    ("mesh", "name", "lengths", "angles", "nugget", "method", "tolerance"),
    [
        (([50, 40], None), "spherical", [0.3, 0.1], None, 0, "circulant", 1e-7),
        (([50, 40], None), "spherical", [0.6, 0.1], 30, 0.3, "circulant", 1e-7),
        (([50, 40], None), "exponential", [0.3, 0.03], [-65], 0, "circulant", 1e-4),
        (([40, 30], "triangle"), "spherical", [0.4, 0.1], 120, 0, "circulant", 1e-7),
        (([50, 40], None), "squared-exponential", [0.4, 0.1], 40, 0.1, "pivoted", 1e-8),
        (([50, 40], None), "squared-exponential", [0.4, 0.1], 90, 0, "Kronecker", 1e-8),
        (([14, 12, 10], None), "spherical", [0.7, 0.4, 0.2], [30, 20, -50], 0.2, "circulant", 1e-7),
        ((900, 2), "squared-exponential", [0.3, 0.05], 30, 0.2, "background", 1e-4),
        ((900, 2), "exponential", [0.6, 0.03], 45, 0, "sparse", 1e-2),
        ((900, 2), "spherical", [0.5, 0.2], 45, 0.1, "sparse", 2e-2),
        ((60, 3), "exponential", [0.7, 0.3, 0.1], [10, 70, 35], 0, "pivoted", 1e-8),
    ],
)
def test_covariances_are_those_of_gstools(
    make_medium, scattered_mesh, mesh, name, lengths, angles, nugget, method, tolerance
):
    mesh = box_mesh(mesh[0], cell=mesh[1]) if isinstance(mesh[0], list) else scattered_mesh(*mesh)
    table = {"covariance": name, "lengths": lengths, "angles": angles, "nugget": nugget}
    medium = make_medium(mesh, kind="gaussian", variance=2, **table)
    model = MODELS[name](dim=mesh.dim, var=2, len_scale=lengths, angles=np.radians(angles or 0), rescale=1)
    points, cells = mesh.midpoints.T, np.linspace(0, len(mesh.cells) - 1, 20).astype(int)
    exact = np.array([model.cov_spatial(points - points[:, [cell]]) for cell in cells])
    exact[np.arange(20), cells] += nugget
    latent = medium.field.adjoint(np.eye(20), cells)
    np.testing.assert_allclose(
        medium.kernel.between(points[:, cells, None], points[:, None]), exact, atol=1e-12
    )
    assert method in medium.field.method
    assert np.abs(medium.field.sample(latent) - exact).max() < 2 * tolerance
    np.testing.assert_allclose(medium.field.sample(latent, cells), latent @ latent.T, atol=1e-9)


def test_angles_turn_anticlockwise(make_medium):
    kernel = make_medium([4, 4], **GAUSSIAN | {"covariance": "spherical", "angles": 45}).kernel
    along, across = kernel.at_lags(np.array([[0.1, -0.1], [0.1, 0.1]]) / np.sqrt(2))
    assert (along, across) == pytest.approx((1 - 1.5 * 0.5 + 0.5 * 0.5**3, 0))


@pytest.mark.parametrize("variance", [0, 1])
def test_the_nugget_follows_the_draws_of_the_field_without_it(make_medium, variance):
    plain = make_medium([9, 7], **GAUSSIAN, variance=variance).field
    field = make_medium([9, 7], **GAUSSIAN, variance=variance, nugget=0.25).field
    latent = np.random.default_rng(0).normal(size=(3, plain.size + 63))
    expected = plain.sample(latent[:, : plain.size]) + 0.5 * latent[:, plain.size :]
    np.testing.assert_allclose(field.sample(latent), expected, atol=1e-14)


@pytest.mark.parametrize(
    "table",
    [
        {"variance": 3, "nugget": 1},
        {"variance": 0, "nugget": 2},
        {"covariance": gstools.Spherical(dim=2, var=3, len_scale=0.2, nugget=2), "variance": 2},
        {"covariance": lambda r: 7 * np.exp(-r)},
        {"covariance": lambda x, y: (1 + 9 * x[0]) * (1 + 9 * y[0]) * np.exp(-9 * np.abs(x - y).sum(axis=0))},
    ],
)
@pytest.mark.parametrize("scattered", [False, True])
def test_facies_have_their_proportions_everywhere(make_medium, scattered_mesh, table, scattered):
    medium = make_medium(scattered_mesh(40) if scattered else [8, 8], **FACIES | table)
    latent = np.random.default_rng(0).normal(size=(10_000, medium.field.size))
    kappa = medium.transform(medium.mean + medium.field.sample(latent))
    for value, share in zip(FACIES["values"], FACIES["proportions"], strict=True):
        assert np.abs((kappa == value).mean(axis=0) - share).max() < 4.5 * np.sqrt(0.25 / 10_000)


def test_facies_are_cut_at_the_normal_quantiles_and_base_is_a_trend(make_medium):
    medium = make_medium([2, 1], **FACIES, variance=4, base="100 * (x - 0.5)")
    transform, cuts = medium.transform, 2 * norm.ppf([0.2, 0.7])
    assert isinstance(transform, Transform)
    assert transform.name == "facies"
    assert transform(np.add.outer(cuts, [-1e-9, 1e-9])).tolist() == [[5, 0.1], [0.1, 40]]
    assert transform(medium.mean).tolist() == [5, 40]
    beta = transform.inverse(np.array([5, 0.1, 40, 7]))
    np.testing.assert_allclose(beta, [*2 * truncnorm.mean([-np.inf, *cuts / 2], [*cuts / 2, np.inf]), np.nan])


def test_truncated_moments_far_in_the_tails():
    lower, upper = np.array([-np.inf, -1, 0.5, 8, -31, -np.inf]), np.array([np.inf, 2, 0.6, np.inf, -30, -3])
    np.testing.assert_allclose(truncated_moments(lower, upper), truncnorm.stats(lower, upper), rtol=1e-5)
    mean, variance = truncated_moments(np.array([1e3]), np.array([np.inf]))
    assert (mean[0] - 1e3, variance[0]) == pytest.approx((1e-3, 1e-6), rel=0.1)


def test_the_mean_within_bounds_is_that_of_the_draws_that_fit():
    x = np.array([0, 0.05, 0.2, 0.3, 0.7])
    covariance = np.exp(-np.square(x - x[:, None]) / 0.09)
    lower, upper = np.array([0.2, 0.2, -0.5, -np.inf, 0.2]), np.array([np.inf, np.inf, 0.2, -0.5, np.inf])
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(5), covariance, 1_000_000)
    fitting = draws[((draws > lower) & (draws < upper)).all(axis=1)]
    np.testing.assert_allclose(mean_within(covariance, lower, upper), fitting.mean(axis=0), atol=0.02)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (GAUSSIAN | {"angles": [1, 2, 3]}, "angles: a 2D mesh takes one angle"),
        (GAUSSIAN | {"angles": 30, "lengths": 0.1}, "angles: has no effect unless"),
        (
            GAUSSIAN | {"angles": 30, "covariance": gstools.Spherical(dim=2)},
            "angles: has no effect with a GS",
        ),
        (GAUSSIAN | {"angles": 30, "covariance": lambda x, y: x[0] * y[0]}, "angles: has no effect with a f"),
        (GAUSSIAN | {"nugget": -1}, "medium.nugget"),
        (GAUSSIAN | {"variance": 0, "nugget": 1, "transform": "none"}, "unbounded"),
        (GAUSSIAN | {"values": [1, 2]}, "values: has no effect"),
        (FACIES | {"proportions": None}, "proportions: is required"),
        (FACIES | {"proportions": [0.5, 0.5]}, "has 2 entries, but values has 3"),
        (FACIES | {"proportions": [20, 50, 30]}, "add up to 1, not 100"),
        (FACIES | {"proportions": [0, 0.5, 0.5]}, "medium.proportions.0"),
        (FACIES | {"values": [1, 0, 2]}, "medium.values.1"),
        (FACIES | {"min": 1}, "min: has no effect"),
        (FACIES | {"variance": 0}, "variance: the field has no variance"),
        ({"base": 1, "transform": "facies"}, 'needs kind = "gaussian"'),
    ],
)
def test_bad_keys(make_medium, table, message):
    with pytest.raises(InputError, match=message):
        make_medium([4, 4], **table)


def test_every_key_changes_the_fingerprint(make_medium):
    tables = [GAUSSIAN, GAUSSIAN | {"nugget": 0.1}, GAUSSIAN | {"nugget": 0.2}, GAUSSIAN | {"angles": 10}]
    tables += [GAUSSIAN | {"angles": 20}, FACIES, FACIES | {"values": [0.1, 5, 40]}]
    tables += [FACIES | {"proportions": [0.333, 0.333, 0.333]}]
    assert len({make_medium([6, 6], **table).fingerprint() for table in tables}) == len(tables)
