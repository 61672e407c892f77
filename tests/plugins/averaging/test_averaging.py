"""Averaged models against exact conductivities, the fine model and their own block-by-block form."""

import numpy as np
import pytest
from scipy.stats import gmean, hmean, pmean

from stomsfem_fx import InputError, Study
from stomsfem_fx.fem import FineModel
from stomsfem_fx.media import Draws
from stomsfem_fx.testing import check_upscaler

LAYERS = np.array([1.0, 10.0, 0.5, 4.0])
FLOW = {"default": {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}}
FIELD = {"kind": "gaussian", "covariance": "exponential", "lengths": 0.3, "transform": "exp"}


def layers(axis):
    return lambda x: LAYERS[(16 * x[axis]).astype(int) % 4]


def outflow(medium, upscaler, cells=(16, 16), blocks=(4, 2), cell=None):
    case = {
        "mesh": {"cells": cells, "cell": cell},
        "coarse": {"blocks": blocks},
        "medium": medium,
        "upscaler": {"name": "averaging", **upscaler},
        "sampler": {"samples": 1},
        "check": {"samples": 0},
        "loads": FLOW,
        "outputs": {"outflow": {"flux": "right"}},
    }
    return Study(case).run().estimate.mean[0]


@pytest.mark.parametrize("place", ["base", "scale"])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, gmean(LAYERS)),
        ({"mean": "harmonic"}, hmean(LAYERS)),
        ({"mean": "arithmetic"}, LAYERS.mean()),
        ({"power": 1 / 3}, pmean(LAYERS, 1 / 3)),
        ({"mean": "power", "power": 1e-12}, gmean(LAYERS)),
        ({"factor": 1.5}, 1.5 * gmean(LAYERS)),
    ],
)
def test_blocks_conduct_as_the_mean_of_their_layers(options, expected, place):
    assert outflow({"base": 1, place: layers(0)}, options) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("axis", "expected"), [(0, hmean(LAYERS)), (1, LAYERS.mean())])
@pytest.mark.parametrize(
    "mesh", [{}, {"cell": "triangle"}, {"cells": (16, 16, 2), "blocks": (4, 2, 1)}], ids=str
)
def test_flow_is_exact_for_layers_in_series_and_in_parallel(axis, expected, mesh):
    assert outflow({"base": layers(axis)}, {"mean": "flow"}, **mesh) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("mean", ["geometric", "flow"])
@pytest.mark.parametrize("coarse", [{"parts": 7}, {"blocks": [3, 5]}, {"from_mesh": True}], ids=str)
def test_a_constant_tensor_and_a_linear_u_are_exact_on_any_blocks(root, mean, coarse):
    case = {
        "mesh": {"file": root / "meshes/l_shape_fault.msh", "refine": int("from_mesh" in coarse)},
        "coarse": coarse,
        "medium": {"base": 2, "scale": [[3, 1], [1, 2]]},
        "upscaler": {"name": "averaging", "mean": mean},
        "surrogate": {"name": "direct"},
        "loads": {"default": {"dirichlet": [{"on": "boundary", "value": "1000 + x - 2*y"}]}},
    }
    study = Study(case)
    u = study.build().solutions(np.zeros(0))[0]
    np.testing.assert_allclose(u - 1000, study.mesh.points @ [1, -2], atol=2e-5)


def random_case(**tables):
    return {
        "mesh": {"cells": [20, 15], "active": "hypot(x - 0.4, y - 0.5) > 0.15"},
        "coarse": {"blocks": [6, 4]},
        "medium": FIELD | {"scale": ["1 + x", "2 - y"]},
        "upscaler": {"name": "averaging"},
        "loads": {
            "inflow": {
                "dirichlet": [{"on": "x < 0.12", "value": "y"}],
                "neumann": [{"on": "top", "value": 1}],
            },
            "source": {"source": "1 + x", "dirichlet": [{"on": "boundary", "value": 3}]},
        },
        "outputs": {"probe": {"point": [0.8, 0.3]}, "total": {"integral": 1}, "out": {"flux": "boundary"}},
        "sampler": {"samples": 20},
        **tables,
    }


@pytest.mark.parametrize("options", [{}, {"mean": "harmonic", "factor": 2.0}], ids=str)
def test_all_blocks_at_once_equal_block_by_block(options):
    upscaler = {"name": "averaging", **options}
    whole = Study(random_case(upscaler=upscaler)).run()
    exact = {"name": "local-kl", "energy": 1}
    by_block = Study(random_case(upscaler=upscaler, parametrizer=exact, surrogate={"name": "direct"})).run()
    assert whole.summary["surrogate"] is None and by_block.summary["surrogate"] is not None
    for name in ("table", "field_mean", "field_std"):
        np.testing.assert_allclose(getattr(whole.estimate, name), getattr(by_block.estimate, name), atol=1e-7)


def test_blocks_of_one_cell_are_the_fine_model():
    study = Study(random_case(coarse={"blocks": [20, 15]}))
    model = study.build()
    values = model.draw(2)
    fine = FineModel(study.fem, study.loads)
    for own, kappa in zip(values, study.parametrization.kappa(Draws(values)), strict=True):
        u, outputs = fine.solve(kappa)
        np.testing.assert_allclose(model.solutions(own), u, atol=1e-7)
        np.testing.assert_allclose(model(own), outputs.ravel(), atol=1e-7)
        np.testing.assert_allclose(model.at_realisations(kappa)[0], outputs.ravel(), atol=1e-7)


def test_the_error_on_a_smooth_medium_falls_with_the_square_of_the_block_size():
    def error(count):
        case = random_case(mesh={"cells": [128, 128]}, coarse={"blocks": [count] * 2}, outputs={})
        case |= {"medium": {"base": "2 + sin(5*x)*cos(3*y)"}, "loads": FLOW}
        return Study(case).check(1)["errors"]["total"]["l2"]

    assert np.log2(error(8) / error(16)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("options", [{"mean": "flow"}, {"power": -0.5}], ids=str)
def test_the_contract(options):
    from stomsfem_plugins.upscalers.averaging import Averaging

    check_upscaler(Averaging(**options))


@pytest.mark.parametrize(
    "options", [{"mean": "power"}, {"mean": "flow", "power": 0.5}, {"power": 2.0}], ids=str
)
def test_a_mean_and_a_power_that_disagree_are_refused(options):
    with pytest.raises(InputError, match="power"):
        Study(random_case(upscaler={"name": "averaging", **options}))
