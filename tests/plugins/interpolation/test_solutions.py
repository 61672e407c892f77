"""The tolerance bounds the error of u against direct upscaling."""

import logging
import tomllib

import numpy as np
import pytest
from mpi4py import MPI

from stomsfem_fx import Study
from stomsfem_fx.interfaces import UpscalingContext
from stomsfem_plugins.surrogates import Interpolation
from stomsfem_plugins.upscalers import MsFEM

# At full oversampling, the corner matrix of the middle block is singular for some values of the variables.
POLE = ["mesh={cells=[60, 60], size=[0.15, 0.15], origin=[0.05, 0.25]}", "coarse.blocks=[3, 3]"]
LAYERS = ["mesh={cells=[32, 32], size=[0.0625, 0.0625]}", "coarse.blocks=[4, 4]"]
DISCS = ["mesh={cells=[32, 32], size=[0.125, 0.125]}", "coarse.blocks=[4, 4]"]
GMSFEM = ["upscaler={name='gmsfem'}", "surrogate.tolerance=1e-5"]


def build(root, name, settings, *more):
    text = (root / f"examples/{name.removesuffix('_1e6')}.toml").read_text()
    case = tomllib.loads(text.replace("[1e4, 2e4]", "[1e6, 2e6]") if name.endswith("_1e6") else text)
    return Study(case | {"outputs": {"total": {"integral": 1}}}, [*settings, *more]).build()


def errors(model, direct, values):
    exact = direct.solutions(values)
    return np.linalg.norm(model.solutions(values) - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))


@pytest.mark.parametrize(
    ("name", "settings", "tolerance"),
    [
        ("high_contrast", POLE, 1e-6),
        ("high_contrast", [*POLE, "upscaler.formulation=galerkin", "surrogate.tolerance=1e-5"], 1e-5),
        ("high_contrast_1e6", [*POLE, *GMSFEM], 1e-5),
        ("short_correlation", LAYERS, 1e-3),
        ("inclusions", [*DISCS, *GMSFEM], 1e-5),
    ],
)
def test_u_is_within_the_tolerance(root, caplog, name, settings, tolerance):
    with caplog.at_level(logging.WARNING, "stomsfem"):
        model = build(root, name, settings)
    direct = build(root, name, settings, "surrogate={name='direct'}")
    assert np.sqrt(np.mean(errors(model, direct, model.draw(40, seed=3)) ** 2)) <= tolerance
    assert model.fallbacks == 0
    assert "missed" not in caplog.text


@pytest.mark.parametrize("formulation", ["galerkin", "petrov-galerkin"])
def test_a_basis_with_a_pole_is_fitted_before_its_corners_are_inverted(root, formulation):
    study = Study(root / "examples/high_contrast.toml", [*POLE, "outputs={}"])
    upscaler, medium = MsFEM(oversampling=3, formulation=formulation), study.parametrization.local_medium(4)
    # Shown only one kappa, the upscaler cannot see the pole and keeps its oversampling.
    inputs = MPI.COMM_SELF, study.fem, study.blocks, upscaler.patches(study.blocks), study.loads
    problem = upscaler.upscale(UpscalingContext(*inputs, lambda _: study.medium.base, str)).block(4).problem
    surrogate, values = Interpolation(tolerance=1e-5), medium.laws.draw(0, 0, 64)
    fit = surrogate.restore(problem, medium, surrogate.fit(problem, medium).arrays())
    exact, (matrix, coordinates, trusted) = problem.solve(medium.kappa(values)), fit.evaluate(values)
    assert abs(exact.basis).max() > 1000
    assert trusted.mean() > 0.9
    for found, expected in ((matrix, exact.matrix), (fit.modes @ coordinates, exact.basis)):
        relative = np.linalg.norm(found - expected, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2))
        assert relative[trusted].max() < 1e-4


def test_a_sample_out_of_range_is_solved_directly_and_counted(root):
    model, direct = (build(root, "inclusions", DISCS, *more) for more in ([], ["surrogate={name='direct'}"]))
    values = np.full((1, 16), 500.0)
    np.testing.assert_allclose(model(values), direct(values), rtol=1e-9)
    assert model.fallbacks == 16


def test_a_missed_tolerance_names_the_blocks(root, caplog):
    with caplog.at_level(logging.WARNING, "stomsfem"):
        build(root, "inclusions", DISCS, "surrogate.max_points=4")
    assert "missed its tolerance" in caplog.text
    assert "on blocks" in caplog.text
