"""Rough fields whose cells near wells and measurements follow from the leading latent variables."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from stomsfem_fx import Study
from stomsfem_fx.media import leading_count
from stomsfem_fx.media.fields import focused

ROUGH = {"kind": "gaussian", "covariance": "exponential", "lengths": [0.2], "variance": 1, "transform": "exp"}
SIDES = [{"on": "left", "value": 0}, {"on": "right", "value": 0}]
PUMPED = {
    "mesh": {"cells": [64, 64]},
    "medium": ROUGH,
    "loads": {
        "a": {"dirichlet": SIDES, "wells": [{"name": "w", "at": [0.41, 0.62], "radius": 1e-4, "rate": 1}]}
    },
    "outputs": {"well": {"well": "w"}},
    "sampler": {"samples": 16},
    "check": {"samples": 0},
}


def error_of(case):
    study = Study(case)
    found, truth = (study.run(fine=fine).estimate.table for fine in (False, True))
    return np.sqrt(np.mean((found / truth - 1) ** 2))


@pytest.mark.parametrize("stored", [0, 10**9])
def test_the_field_keeps_its_covariance_and_the_leading_variables_give_its_focus(stored, monkeypatch):
    monkeypatch.setattr(focused, "_MOST_STORED_ENTRIES", stored)
    medium = Study(PUMPED).medium
    field, focus, points = medium.field, medium.focus, medium.mesh.midpoints
    cells = np.r_[focus[::20], focus[-1] + 1, 0]
    covariance = field.sample(field.adjoint(np.eye(len(cells)), cells))
    exact = np.exp(-np.linalg.norm(points[cells, None] - points, axis=2) / 0.2)
    np.testing.assert_allclose(covariance, exact, atol=1e-3)

    at_focus = csr_array((np.ones(len(focus)), (np.arange(len(focus)), focus)), (len(focus), len(points)))
    count = leading_count(field, csr_array((1, len(points))), np.ones(1), medium.mesh.volumes, focus)
    latent = np.random.default_rng(0).normal(size=(3, field.size))
    assert count < field.size / 10
    leading = field.leading(at_focus, count).apply(latent[:, :count])
    np.testing.assert_allclose(leading, field.sample(latent, focus), atol=1e-8)


@pytest.mark.parametrize("medium", [ROUGH, ROUGH | {"nugget": 0.02}])
def test_an_averaged_model_gives_each_draw_of_a_well(medium):
    """The well's cell differs from its block's mean by a third, and holds half the drawdown."""
    tables = {"medium": medium, "coarse": {"blocks": [16, 16]}, "upscaler": {"name": "averaging"}}
    assert error_of(PUMPED | tables) < 0.01


def test_the_averaged_model_is_the_same_block_by_block():
    case = PUMPED | {"coarse": {"blocks": [8, 8]}, "upscaler": {"name": "averaging", "factor": 1.1}}
    layers = {"shape": 1, "per": "floor(20 * y)", "loguniform": [1, 3]}
    case["medium"] = {"kind": "affine", "modes": {"layers": layers}}
    at_once, by_block = (
        Study(case | {"parametrizer": {"name": name}, "surrogate": {"name": "direct"}}).run().estimate.table
        for name in ("cells", "given")
    )
    np.testing.assert_allclose(by_block, at_once, rtol=1e-6)


def test_truncation_can_spare_the_patches_near_wells():
    tables = {"coarse": {"blocks": [8, 8]}, "surrogate": {"name": "direct"}}
    errors = [
        error_of(PUMPED | tables | {"parametrizer": {"terms": 3, "whole_near_wells": whole}})
        for whole in (False, True)
    ]
    assert errors[0] > 0.05 > 0.005 > errors[1]


def test_coarse_draws_of_a_conditioned_field_are_as_good_as_those_of_a_free_one():
    """Kriging spreads the short waves of a measured cell over a correlation length."""
    measured = [{"at": [x, y], "value": 1.0} for x in (0.25, 0.75) for y in (0.25, 0.75)]
    case = PUMPED | {
        "coarse": {"blocks": [16, 16]},
        "upscaler": {"name": "averaging"},
        "loads": {"a": {"dirichlet": [SIDES[0], {"on": "right", "value": 1}]}},
        "outputs": {"q": {"flux": "left"}},
    }
    assert error_of(case | {"medium": ROUGH | {"measurements": measured}}) < 1.5 * error_of(case)
