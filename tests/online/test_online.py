"""With an exact upscaler, every online path must reproduce the fine model."""

import gc
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stomsfem_fx import InputError, Study
from stomsfem_fx.fem import FineModel
from stomsfem_fx.media import Draws
from stomsfem_fx.online.fields import Piece, PiecewiseFields
from stomsfem_fx.sampling import FieldMoments
from stomsfem_fx.sampling.context import StudyContext

LOGNORMAL = {
    "kind": "affine",
    "transform": "exp",
    "min": 0.1,
    "modes": {
        "level": {"shape": 1, "normal": [0.2, 0.5]},
        "tilt": {"shape": "x*(y > 0.5)", "normal": [0, 0.3]},
    },
}


def fine_solutions(study, values):
    model = FineModel(study.fem, study.loads)
    found = [model.solve(kappa) for kappa in study.parametrization.kappa(Draws(values))]
    return np.array([one.u for one in found]), np.array([one.outputs.ravel() for one in found])


@pytest.mark.parametrize("medium", [None, LOGNORMAL], ids=["bounded", "lognormal"])
@pytest.mark.parametrize(
    ("surrogate", "tolerance"),
    [
        ({"name": "direct"}, 1e-11),
        ({"name": "interpolation", "tolerance": 1e-8}, 1e-6),
        ({"name": "reduced-basis", "tolerance": 1e-8}, 1e-6),
    ],
    ids=["direct", "interpolation", "reduced-basis"],
)
def test_outputs_and_fields_equal_the_fine_model(exact_case, medium, surrogate, tolerance):
    study = Study(exact_case | {"surrogate": surrogate, "medium": medium or exact_case["medium"]})
    coarse, fine = study.run().estimate, study.run(fine=True).estimate
    for name in ("table", "field_mean", "field_std"):
        np.testing.assert_allclose(getattr(coarse, name), getattr(fine, name), rtol=0, atol=tolerance)


def test_fluxes_balance_source_and_inflow(exact_case):
    model = Study(exact_case | {"surrogate": {"tolerance": 1e-2}}).build()
    outflow = model(model.draw(5))[:, model.columns.index("inflow.west")]
    np.testing.assert_allclose(outflow, 1 + 2, rtol=1e-9)


def test_a_sample_outside_the_fitted_range_is_solved_directly_and_counted(exact_case):
    study = Study(exact_case | {"surrogate": {"tolerance": 1e-9}})
    model = study.build()
    values = model.draw(11)
    values[[3, 10], 0] = 40
    outputs = model(values)
    blocks_with_west, dirichlet_sets = 6, 2
    assert model.fallbacks == 2 * blocks_with_west * dirichlet_sets
    np.testing.assert_allclose(outputs, fine_solutions(study, values)[1], atol=1e-7)


def test_look_up_is_exact_and_grows_with_new_points(exact_case):
    study = Study(exact_case)
    values = study.build().draw(19)
    context = StudyContext(study._last)
    context.lookup(values[:7])
    level = context.lookup(values[7:])
    found, (u, outputs) = level.evaluate(Draws(values), fields=True), fine_solutions(study, values)
    np.testing.assert_allclose(found.outputs, outputs, atol=1e-11)
    np.testing.assert_allclose(level.fields.expand(found.coordinates), u, atol=1e-6)


def test_the_model_is_a_plain_function(exact_case):
    study = Study(exact_case)
    model = study.build()
    values = model.draw(21)
    assert model.variables == ["west", "south"]
    np.testing.assert_allclose(model(values), study.run().estimate.table, atol=1e-12)
    np.testing.assert_allclose(model(values[4]), model(values)[4], atol=1e-12)
    np.testing.assert_allclose(model.solutions(values[:2]), fine_solutions(study, values[:2])[0], atol=1e-11)
    assert model(np.zeros((0, 2))).shape == (0, 9)


@pytest.mark.parametrize(
    ("values", "cause"), [([[1, 2, 3]], "shape"), ([[np.nan, 1]], "NaN"), ([[-5, 1]], "must be positive")]
)
def test_the_model_refuses_bad_values(exact_case, values, cause):
    model = Study(exact_case | {"surrogate": {}}).build()
    with pytest.raises(InputError, match=cause):
        model(values)


def test_mean_of_a_scaled_medium_is_exact(exact_case):
    """kappa = xi k gives u = u_1/xi, whose mean is u_1 ln(b/a)/(b - a)."""
    medium = {"kind": "affine", "modes": {"xi": {"shape": "1 + x", "uniform": [1, 3]}}}
    loads = {"default": {"source": 1, "dirichlet": [{"on": "boundary", "value": 0}]}}
    study = Study(
        exact_case | {"medium": medium, "loads": loads, "surrogate": {}, "sampler": {"samples": 20000}}
    )
    probe = study.run().summary["loads"]["default"]["probe"]
    exact = fine_solutions(study, np.ones((1, 1)))[1][0, 0] * np.log(3) / 2
    assert abs(probe["mean"] - exact) < 3 * probe["standard_error"] < 0.01 * exact


@given(st.integers(1, 20), st.lists(st.integers(0, 60), min_size=1, max_size=4), st.integers(0, 99))
def test_squares_from_the_gram_matrix_equal_those_of_the_fields(draws, widths, seed):
    random = np.random.default_rng(seed)
    pieces = [
        Piece(index % 2, np.arange(index, index + 5), random.normal(size=(5, width)) if width else None)
        for index, width in enumerate(widths)
    ]
    space = PiecewiseFields(pieces, 2, 9)
    coordinates = random.normal(size=(draws, space.size))
    expected = (space.expand(coordinates) ** 2).sum(axis=0)
    np.testing.assert_allclose(space.squares(space.gram(coordinates)), expected, rtol=1e-9, atol=1e-9)


def test_a_finished_study_frees_its_model_without_the_cycle_collector(exact_case):
    study = Study(exact_case)
    study.run()
    model = weakref.ref(study._last.level)
    gc.disable()
    del study
    is_freed = model() is None
    gc.enable()
    assert is_freed


@pytest.mark.parametrize("outlier", [None, 40], ids=["summed in the cache", "with direct solves"])
def test_field_moments_equal_numpy_s_for_any_batches(exact_case, outlier):
    study = Study(exact_case | {"surrogate": {"tolerance": 1e-6}})
    model = study.build()
    values, level = model.draw(320), model._level
    values[5, 0] = outlier or values[5, 0]
    moments, unformed_draws = FieldMoments(level.fields), 0
    for part in np.split(values, [1, 14, 311]):
        found, unformed = level.evaluate_for_moments(Draws(part))
        moments.add(unformed or found.coordinates)
        np.testing.assert_allclose(found.outputs, model(part), atol=1e-12)
        unformed_draws += unformed.draws if unformed else 0
    assert unformed_draws == (307 if outlier else 320)
    fields = model.solutions(values)
    np.testing.assert_allclose(moments.mean(), fields.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(moments.variance(), fields.var(axis=0, ddof=1), atol=1e-12)
