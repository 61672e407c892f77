"""Both surrogates on problems stated in forms, against their direct solutions."""

import numpy as np
import pytest
from ufl import avg, dot, grad, jump

from stomsfem_fx.fem import Discretisation, FormProblem, Patch, Symbols
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.interfaces import InputError, LocalMedium
from stomsfem_fx.media import Laws, Transform
from stomsfem_plugins.surrogates.interpolation import Interpolation
from stomsfem_plugins.surrogates.reduced_basis import ReducedBasis, ReducedFit, search

MESH = box_mesh((12, 12))
NAMES = ["robin", "jumps", "convection", "mean", "weighted mean", "weighted rows", "corrector", "shifted"]
NAMES += ["own energy"]


def problem_of(name):
    """Forms that other tests have too are written as there, which spares compiling them."""
    s = Symbols(Discretisation(MESH, np.ones(144)))
    patch, (x, y) = Patch(s, np.arange(144)), MESH.points.T
    beta, g = s.constant(3.0), s.nodal_field()
    a = dot(s.conductivity * grad(s.u), grad(s.v)) * s.dx
    robin, convection = a + beta * s.u * s.v * s.ds, a + beta * s.u.dx(0) * s.v * s.dx
    weighted, mean = s.kappa * g * s.v * s.dx, s.u * s.dx
    hats = np.c_[(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y]
    held = {"fixed": patch.rim, "boundary": hats[patch.rim], "sources": mean}
    fluxes = {"loads": s.n[0] * s.v * s.ds, "targets": np.ones((1, 1)), "sources": x - 0.5}
    match name:
        case "robin":
            return FormProblem(patch, robin, loads=patch.assemble(robin, 0.0) @ hats, sources=mean)
        case "jumps":
            return FormProblem(
                patch, a + avg(s.kappa * s.h) * jump(grad(s.u), s.n) * jump(grad(s.v), s.n) * s.dS, **held
            )
        case "own energy":  # which, like the equation's, gives the constants none
            jumps = a + avg(s.kappa * s.h) * jump(grad(s.u), s.n) * jump(grad(s.v), s.n) * s.dS
            return FormProblem(patch, jumps, energy=jumps, **held)
        case "convection":
            inner = Patch(s, patch.cells, np.flatnonzero(abs(MESH.midpoints - 0.5).max(axis=1) < 0.25))
            nodes = np.unique(MESH.cells[inner.block])
            return FormProblem(inner, convection, test=hats[nodes], corners=nodes[[0, 6, -7, -1]], **held)
        case "mean":
            return FormProblem(patch, a, constraints=mean, **fluxes)
        case "weighted mean":
            return FormProblem(patch, a, constraints=weighted, data={g: 1 + 0 * x}, **fluxes)
        case "weighted rows":
            rows = {"constraints": [weighted, x[None] ** 2], "targets": np.arange(12.0).reshape(3, 4) % 5}
            return FormProblem(patch, a, data={g: hats[:, :2]}, **rows, **held)
        case "corrector":  # it vanishes in a uniform medium
            return FormProblem(patch, a, fixed=patch.rim, loads=s.kappa * s.v.dx(0) * s.dx)
        case "shifted":
            return FormProblem(patch, robin, energy=robin, loads=weighted, data={g: hats})
    return FormProblem(patch, s.kappa * s.kappa * s.u * s.v * s.dx, sources=mean)


def medium_of(transform):
    x, y = MESH.midpoints.T
    if transform == "exp":
        modes = 0.5 * np.array([x**0, np.cos(5 * x * y)])
        return LocalMedium(Laws.standard_normal(2), 0 * x, modes, Transform("exp"))
    modes = np.array([x**0, np.hypot(x - 0.3, y - 0.6) < 0.25], float)
    return LocalMedium(Laws.of([("uniform", 0, 2), ("uniform", 1, 20)]), 1 + x * y, modes, Transform())


def errors(method, problem, medium):
    """The fit, and its relative errors in the matrix and in each function of the basis, on fresh draws."""
    fit = method.restore(problem, medium, method.fit(problem, medium).arrays())
    values = medium.laws.draw(7, 0, 40)
    found, exact = fit.evaluate(values), problem.solve(medium.kappa(values))
    assert found.trusted.mean() > 0.9
    wrong = [
        (a - b)[found.trusted]
        for a, b in zip((found.matrix, fit.modes @ found.coordinates), exact, strict=True)
    ]
    by_function = np.linalg.norm(wrong[1], axis=(0, 1)) / np.linalg.norm(exact.basis, axis=(0, 1))
    return fit, max(np.linalg.norm(wrong[0]) / np.linalg.norm(exact.matrix), *by_function)


@pytest.mark.parametrize("transform", ["none", "exp"])
@pytest.mark.parametrize("name", NAMES)
def test_reduced_basis_meets_its_tolerance(name, transform, monkeypatch):
    monkeypatch.setattr(search, "_ALWAYS_AFFORDABLE", 1e7)  # so small a patch is often cheaper to solve
    fit, error = errors(ReducedBasis(tolerance=1e-5), problem_of(name), medium_of(transform))
    assert isinstance(fit, ReducedFit)
    assert error < 3e-5


def test_reduced_basis_keeps_constants_and_constraints_at_any_size():
    medium = medium_of("none")
    values = medium.laws.draw(7, 0, 9)
    for name in "robin", "weighted mean":
        fit = ReducedBasis(modes=1).fit(problem_of(name), medium)
        basis = fit.modes @ fit.evaluate(values).coordinates
        means = (medium.kappa(values) * basis[:, MESH.cells, 0].mean(axis=2)).mean(axis=1)
        assert fit.error > 1e-3
        np.testing.assert_allclose(basis[:, :, :4].sum(axis=2) if name == "robin" else means, 1, atol=1e-10)


def test_interpolation_does_not_assume_that_a_robin_problem_scales():
    method = Interpolation(tolerance=1e-4)
    fit, error = errors(method, problem_of("robin"), medium_of("exp"))
    assert fit.polynomial.scale is None
    assert error < 3e-4


def test_a_form_that_is_not_affine_is_refused():
    with pytest.raises(InputError, match=r"surrogate\.name.*affine in kappa.*FormProblem"):
        ReducedBasis().fit(problem_of("squared"), medium_of("none"))


@pytest.mark.parametrize("name", ["robin", "convection", "weighted rows"])
def test_the_residual_finds_draws_far_from_the_training_ones(name):
    problem, x = problem_of(name), MESH.midpoints[:, 0]
    medium = LocalMedium(Laws.of([("lognormal", 0, 0.2)]), 1 + 0 * x, np.sin(9 * x[None]) ** 8, Transform())
    fit, values = ReducedBasis(tolerance=1e-5).fit(problem, medium), np.geomspace(0.01, 1e4, 60)[:, None]
    found, exact = fit.evaluate(values), problem.solve(medium.kappa(values)).matrix
    wrong = np.linalg.norm(found.matrix - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
    assert wrong.max() > 1e-2
    assert wrong[found.trusted].max() < 1e-3
