"""One block's reduced basis against its cell problems."""

import numpy as np
import pytest

from stomsfem_fx.fem import Discretisation, ExtensionProblem
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.interfaces import InputError, LocalMedium, LocalProblem
from stomsfem_fx.media import Laws, Transform
from stomsfem_plugins.surrogates.direct import DirectFit
from stomsfem_plugins.surrogates.reduced_basis import ReducedBasis, ReducedFit, search

SIDE = 18
MESH = box_mesh((SIDE, SIDE))


def hats(points):
    x, y = ((points - points.min(axis=0)) / np.ptp(points, axis=0)).T
    return np.column_stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y])


def msfem_problem(oversampled=False, galerkin=True, oscillatory=False):
    fem, cells, points = Discretisation(MESH, np.ones(SIDE**2)), np.arange(SIDE**2), MESH.points
    outside = abs(points - 0.5) > 0.499
    fixed = np.flatnonzero(outside.any(axis=1))
    block = cells[(abs(MESH.midpoints - 0.5) < 1 / 6).all(axis=1)] if oversampled else cells
    nodes = np.unique(MESH.cells[block])
    sides = MESH.cells[:, [[0, 1], [2, 3], [0, 2], [1, 3]]]
    cell, side = np.nonzero(outside[sides].all(axis=2).any(axis=2))
    edges = sides[cell, side], cell, np.ones(len(cell)), np.flatnonzero(outside.all(axis=1))
    return ExtensionProblem(
        *(fem, cells, fixed, hats(points[fixed])),
        block=block,
        sources=fem.assemble_mass(cells) @ np.column_stack([points[:, 0] + 1, 0 * points[:, 0]]),
        corners=nodes[hats(points[nodes]).argmax(axis=0)] if oversampled else None,
        test=None if galerkin else hats(points[nodes]),
        edges=edges if oscillatory else None,
    )


def medium_of(name):
    x, y = MESH.midpoints.T
    if name == "channels":
        modes = np.array([x**0, abs(y - 0.45 - 0.1 * x) < 0.04, np.hypot(x - 0.2, y - 0.8) < 0.1], float)
        laws = Laws.of([("uniform", 0, 1), ("uniform", 1e4, 2e4), ("loguniform", 1e-1, 1e3)])
        return LocalMedium(laws, 1 + x * y, modes, Transform())
    if name == "checkerboard":
        squares = np.floor(5 * x) * 5 + np.floor(5 * y)
        modes = (squares == np.arange(25)[:, None]).astype(float)
        return LocalMedium(Laws.of([("uniform", 0, 1)] * 25), 1 + 0 * x, modes, Transform())
    modes = 0.4 * np.array([x**0, np.cos(3 * x), np.cos(3 * y)])
    return LocalMedium(Laws.standard_normal(3), np.sin(9 * x * y), modes, Transform(name, 0.1, 5.0))


def errors(fit, problem, medium, values):
    """Root mean square relative errors of the matrix and the basis."""
    found, exact = fit.evaluate(values), problem.solve(medium.kappa(values))
    pairs = (found.matrix, exact.matrix), (fit.modes @ found.coordinates, exact.basis)
    return [np.sqrt(np.mean(((a - b) ** 2).sum((1, 2)) / (b**2).sum((1, 2)))) for a, b in pairs]


@pytest.mark.parametrize("name", ["channels", "exp"])
@pytest.mark.parametrize("oversampled", [False, True])
@pytest.mark.parametrize("galerkin", [False, True])
@pytest.mark.parametrize("oscillatory", [False, True])
def test_meets_its_tolerance_on_fresh_draws(name, oversampled, galerkin, oscillatory, monkeypatch):
    monkeypatch.setattr(search, "_ALWAYS_AFFORDABLE", 1e7)  # so small a patch is often cheaper to solve
    problem, medium = msfem_problem(oversampled, galerkin, oscillatory), medium_of(name)
    fit = ReducedBasis(tolerance=1e-4).fit(problem, medium)
    values = medium.laws.draw(7, 0, 101)
    assert isinstance(fit, ReducedFit)
    assert fit.error <= 1e-4
    assert max(errors(fit, problem, medium, values)) < 2e-4
    found = fit.evaluate(values)
    assert found.trusted.mean() > 0.97
    # Constants are exact, whatever the tolerance, so that fluxes balance.
    np.testing.assert_allclose((fit.modes @ found.coordinates)[:, :, :4].sum(axis=2), 1, atol=1e-10)
    exact = problem.solve(medium.kappa(values)).matrix
    for axis in (1, 2):
        round_off = max(abs(exact.sum(axis=axis)).max(), 1e-13 * abs(exact).max())
        assert abs(found.matrix.sum(axis=axis)).max() < 10 * round_off


@pytest.mark.parametrize(("name", "tolerance"), [("tanh", 1e-3), ("checkerboard", 1e-3), ("channels", 1e-9)])
def test_other_media_and_tolerances(name, tolerance):
    problem, medium = msfem_problem(), medium_of(name)
    fit = ReducedBasis(tolerance=tolerance).fit(problem, medium)
    assert isinstance(fit, ReducedFit)
    assert max(errors(fit, problem, medium, medium.laws.draw(7, 0, 40))) < 2 * tolerance


def test_error_falls_exponentially_with_the_modes():
    problem, medium = msfem_problem(oversampled=True, galerkin=False), medium_of("channels")
    values, sizes = medium.laws.draw(7, 0, 40), np.arange(2, 16, 2)
    found = [
        errors(ReducedBasis(modes=int(n)).fit(problem, medium), problem, medium, values)[0] for n in sizes
    ]
    assert np.polyfit(sizes, np.log10(found), 1)[0] < -0.25
    assert np.corrcoef(sizes, np.log(found))[0, 1] < -0.97


@pytest.mark.parametrize("galerkin", [False, True])
def test_bad_draws_are_not_trusted(galerkin):
    problem, medium = msfem_problem(galerkin=galerkin), medium_of("exp")
    fit = ReducedBasis(tolerance=1e-5).fit(problem, medium)
    values = medium.laws.draw(3, 0, 200) * np.linspace(0.1, 6, 200)[:, None]
    found = np.array([max(errors(fit, problem, medium, row[None])) for row in values])
    trusted = fit.evaluate(values).trusted
    assert (found > 1e-2).sum() > 10
    assert found[trusted].max() < 1e-3
    assert trusted[found < 1e-5].all()


def test_the_residual_alone_finds_bad_draws():
    problem, x = msfem_problem(galerkin=False), MESH.midpoints[:, 0]
    medium = LocalMedium(
        Laws.of([("lognormal", 0, 0.1)]), 1 + 0 * x, np.array([np.sin(9 * x) ** 8]), Transform()
    )
    fit = ReducedBasis(tolerance=1e-6).fit(problem, medium)
    assert max(errors(fit, problem, medium, np.array([[100.0]]))) > 1e-3
    assert fit.evaluate(np.array([[1.1], [100.0], [-1.0], [np.nan]])).trusted.tolist() == [
        True,
        False,
        False,
        False,
    ]


def test_a_draw_does_not_depend_on_its_batch_or_on_storage():
    problem, medium, method = msfem_problem(True, True, True), medium_of("channels"), ReducedBasis()
    fit, values = method.fit(problem, medium), medium.laws.draw(1, 0, 45)
    whole = fit.evaluate(values)
    part = method.restore(problem, medium, method.fit(problem, medium).arrays()).evaluate(values[33:36])
    for a, b in zip(whole, part, strict=True):
        np.testing.assert_array_equal(a[33:36], b)
    assert fit.evaluate(values[:0]).matrix.shape == (0, 4, 4)


@pytest.mark.parametrize("transform", ["none", "exp"])
def test_a_block_without_variables_is_exact(transform):
    problem, base = msfem_problem(), 1 + MESH.midpoints[:, 0]
    medium = LocalMedium(Laws.of([]), base, np.zeros((0, len(base))), Transform(transform))
    fit = ReducedBasis().fit(problem, medium)
    assert max(errors(fit, problem, medium, np.zeros((3, 0)))) < 1e-12
    assert fit.evaluate(np.zeros((3, 0))).trusted.all()


def test_a_block_with_an_indefinite_matrix_is_fitted_more_closely():
    problem, medium = msfem_problem(galerkin=False), medium_of("channels")
    usual = ReducedBasis().fit(problem, medium)
    problem.test = problem.test[:, [1, 0, 2, 3]]
    assert ReducedBasis().fit(problem, medium).error < 1e-7 < usual.error


def test_white_noise_is_solved_directly():
    cells = SIDE**2
    medium = LocalMedium(Laws.standard_normal(cells), np.zeros(cells), np.eye(cells), Transform("exp"))
    method, problem = ReducedBasis(), msfem_problem()
    assert isinstance(method.restore(problem, medium, method.fit(problem, medium).arrays()), DirectFit)


def test_other_local_problems_are_refused():
    class Opaque(LocalProblem):
        def solve(self, kappa):
            raise NotImplementedError

    with pytest.raises(InputError, match=r"surrogate\.name.*Opaque.*interpolation"):
        ReducedBasis().fit(Opaque(), medium_of("exp"))
