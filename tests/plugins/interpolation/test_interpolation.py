import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError
from scipy.stats import chi2

from stomsfem_fx import InputError
from stomsfem_fx.interfaces import LocalProblem, LocalSystem
from stomsfem_fx.media import Transform
from stomsfem_plugins.surrogates.interpolation import Interpolation, snapshots


def everywhere(x, y):
    return 1


def channel(x, y):
    return abs(y - 0.3 - 0.1 * np.sin(5 * x)) < 0.08


def disc(x, y):
    return (x - 0.5) ** 2 + (y - 0.7) ** 2 < 0.05


def waves(*deviations):
    return [(lambda x, y, k=k: np.cos(np.pi * k * y), "normal", 0, size) for k, size in enumerate(deviations)]


MEDIA = {
    "contrast 1e6": lambda p: p.medium(
        1, (everywhere, "uniform", 0, 1), (channel, "uniform", 1e6, 2e6), (disc, "uniform", 1e6, 2e6)
    ),
    "four decades": lambda p: p.medium(lambda x, y: ~disc(x, y), (disc, "loguniform", 0.01, 100)),
    "lognormal": lambda p: p.medium(lambda x, y: ~channel(x, y), (channel, "lognormal", 0, 1.5)),
    "nearly zero": lambda p: p.medium(1, (disc, "uniform", -0.999999, 0)),
    "field": lambda p: p.medium(0, *waves(0.8, 0.5, 0.2), transform=Transform("exp", 0.1)),
    "tanh": lambda p: p.medium(0, *waves(0.4, 0.3), transform=Transform("tanh", 1, 10)),
    "mixed": lambda p: p.medium(
        1, (channel, "uniform", 2, 2), (disc, "lognormal", 0, 0.5), (everywhere, "uniform", 0, 1)
    ),
    "mild": lambda p: p.medium(1, (channel, "uniform", 0, 1), (disc, "loguniform", 0.5, 1)),
}


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def assert_meets(patch, fit, medium, tolerance):
    matrix, basis = patch.errors(fit, medium, medium.laws.draw(1, 0, 64))
    assert fit.error <= tolerance
    assert rms(matrix) <= 2 * tolerance
    # Columns of high energy are allowed more, as u holds little of them.
    assert rms(basis) <= 10 * tolerance


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
@pytest.mark.parametrize("petrov_galerkin", [False, True])
@pytest.mark.parametrize("name", MEDIA)
def test_fresh_draws_meet_the_tolerance(make_patch, name, petrov_galerkin, tolerance):
    patch = make_patch(petrov_galerkin=petrov_galerkin)
    medium = MEDIA[name](patch)
    assert_meets(patch, Interpolation(tolerance=tolerance).fit(patch.problem, medium), medium, tolerance)


@pytest.mark.parametrize("grid", ["chebyshev", "legendre", "smolyak", "piecewise-linear"])
@pytest.mark.parametrize("name", ["mild", "mixed", "four decades"])
def test_every_grid_meets_the_tolerance_and_is_restored(patch, grid, name):
    medium, surrogate = MEDIA[name](patch), Interpolation(grid=grid, tolerance=1e-3)
    fit = surrogate.fit(patch.problem, medium)
    assert_meets(patch, fit, medium, 1e-3)
    restored, values = surrogate.restore(patch.problem, medium, fit.arrays()), medium.laws.draw(2, 0, 3)
    for found, expected in zip(restored.evaluate(values), fit.evaluate(values), strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("grid", ["chebyshev", "legendre"])
def test_tensor_grids_converge_at_the_rate_that_the_nearest_pole_sets(patch, grid):
    """The source's solution goes as 1/kappa in a wide layer: a pole at t = -3."""
    medium = patch.medium(lambda x, y: 1e4 * (y > 0.5), (lambda x, y: y < 0.5, "uniform", 1, 2))
    counts = np.arange(3, 10)
    errors = [Interpolation(grid=grid, nodes=int(n)).fit(patch.problem, medium).error for n in counts]
    assert np.exp(-np.polyfit(counts, np.log(errors), 1)[0]) == pytest.approx(3 + np.sqrt(8), rel=0.15)


def test_piecewise_linear_grids_converge_at_second_order(patch):
    medium, levels = patch.medium(1, (channel, "uniform", 0, 2)), np.arange(3, 8)
    fits = [Interpolation(grid="piecewise-linear", level=int(n)).fit(patch.problem, medium) for n in levels]
    errors = [rms(patch.errors(fit, medium, medium.laws.draw(1, 0, 200))[0]) for fit in fits]
    assert -np.polyfit(levels, np.log2(errors), 1)[0] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("name", ["field", "tanh", "lognormal"])
def test_gaussian_tails_are_covered_and_stay_positive_definite(patch, name):
    medium = MEDIA[name](patch)
    fit = Interpolation(tolerance=1e-3).fit(patch.problem, medium)
    radius, count = fit.polynomial.radius, len(medium.laws)
    assert chi2.sf(radius**2, count) <= 1.001e-6
    directions = np.random.default_rng(0).standard_normal((2000, count))
    rim = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    inside, outside = (fit.evaluate(medium.laws.from_standard(share * rim)) for share in (0.999, 1.001))
    assert inside.trusted.all()
    assert not outside.trusted.any()
    assert np.linalg.eigvalsh(inside.matrix[:, 1:, 1:]).min() > 0


def test_values_outside_a_bounded_law_are_not_trusted(patch):
    fit = Interpolation().fit(patch.problem, MEDIA["mild"](patch))
    found = fit.evaluate(np.array([[0, 0.5], [1, 1], [1.01, 1], [0.5, -1], [1e300, 1]]))
    assert found.trusted.tolist() == [True, True, False, False, False]
    assert np.isfinite(found.matrix).all()


@pytest.mark.parametrize("name", ["contrast 1e6", "field"])
def test_the_constant_is_exact_at_any_tolerance(patch, name):
    medium = MEDIA[name](patch)
    fit = Interpolation(tolerance=1e-2).fit(patch.problem, medium)
    found = fit.evaluate(medium.laws.draw(0, 0, 8))
    np.testing.assert_allclose(found.coordinates[:, :, 0] @ fit.modes.T, 1, atol=1e-9)
    assert abs(found.matrix[:, :, 0]).max() < 1e-12 * abs(found.matrix).max()


def test_a_common_factor_costs_one_term(patch):
    medium = patch.medium(0, (lambda x, y: 1 + 99 * channel(x, y), "loguniform", 1e-3, 1e3))
    fit = Interpolation(tolerance=1e-8).fit(patch.problem, medium)
    assert len(fit.polynomial.degrees) == 1
    assert_meets(patch, fit, medium, 1e-8)


@pytest.mark.parametrize("grid", ["adaptive", "chebyshev", "smolyak", "piecewise-linear"])
@pytest.mark.parametrize("modes", [[], [(disc, "uniform", 2, 2), (channel, "lognormal", 1, 0)]])
def test_a_block_without_randomness_is_exact(patch, modes, grid):
    medium = patch.medium(lambda x, y: 1 + x, *modes)
    fit = Interpolation(tolerance=0.1, grid=grid).fit(patch.problem, medium)
    assert fit.solves == 1
    assert_meets(patch, fit, medium, 1e-11)


def test_a_miss_is_reported_honestly(patch):
    medium = MEDIA["contrast 1e6"](patch)
    fit = Interpolation(tolerance=1e-8, max_points=12).fit(patch.problem, medium)
    measured = max(map(rms, patch.errors(fit, medium, medium.laws.draw(1, 0, 64))))
    assert fit.solves <= 12 + 8
    assert fit.error > max(1e-6, measured / 5)


def test_a_tolerance_below_round_off_ends_early(patch):
    fit = Interpolation(tolerance=1e-15).fit(patch.problem, MEDIA["contrast 1e6"](patch))
    assert 1e-15 < fit.error < 1e-6
    assert fit.solves < 1000


def test_large_blocks_are_compressed_as_they_come(make_patch, monkeypatch):
    cube = make_patch(cells=6, degree=1, dim=3)
    medium = cube.medium(
        1, (lambda x, y, z: x < y, "uniform", 0, 9), (lambda x, y, z: z > 0.6, "uniform", 0, 1)
    )
    whole = Interpolation(tolerance=1e-5).fit(cube.problem, medium)
    monkeypatch.setattr(snapshots, "UNCOMPRESSED_BYTES", 0)
    compressed = Interpolation(tolerance=1e-5).fit(cube.problem, medium)
    assert_meets(cube, compressed, medium, 1e-5)
    assert compressed.modes.shape[1] <= 1.2 * whole.modes.shape[1]


class Rectangular(LocalProblem):
    """Five rows, two columns, two particular solutions (one of them zero), and no norm."""

    test = np.ones((7, 5))

    def solve(self, kappa):
        harmonic, total = 1 / np.mean(1 / kappa, axis=1), kappa.mean(axis=1)
        rows = np.arange(5.0)
        matrix = np.stack([np.outer(harmonic, rows), np.outer(total, 1e-6 * rows**2 - 1e-6)], axis=2)
        shape = kappa[:, :140:20] / total[:, None]
        return LocalSystem(matrix, np.stack([shape, shape**2, shape / total[:, None], 0 * shape], axis=2))


def test_any_local_problem_can_be_fitted(patch):
    medium = MEDIA["mild"](patch)
    fit, values = Interpolation(tolerance=1e-7).fit(Rectangular(), medium), medium.laws.draw(0, 0, 20)
    exact, found = Rectangular().solve(medium.kappa(values)), fit.evaluate(values)
    np.testing.assert_allclose(found.matrix, exact.matrix, rtol=1e-6, atol=1e-13)
    np.testing.assert_allclose(fit.modes @ found.coordinates, exact.basis, rtol=1e-5, atol=1e-12)


@settings(max_examples=12)
@given(st.floats(-12, 12), st.floats(0, 3), st.sampled_from(["uniform", "loguniform"]))
def test_units_and_ranges_do_not_matter(patch, unit, decades, law):
    low = 10.0**unit
    medium = patch.medium(lambda x, y: low * ~channel(x, y), (channel, law, low, low * 10**decades))
    assert_meets(patch, Interpolation().fit(patch.problem, medium), medium, 1e-4)


def test_sizes_and_advice(patch):
    with pytest.raises(InputError, match="8,000 points"):
        Interpolation(grid="chebyshev", nodes=20).fit(patch.problem, MEDIA["contrast 1e6"](patch))
    with pytest.raises(ValidationError, match="nodes needs"):
        Interpolation(nodes=5)
    assert Interpolation(tolerance=1e-6).advice(4) is None
    assert "reduced-basis" in Interpolation().advice(30)
    assert Interpolation().expected_solves(10**6) < 2100
