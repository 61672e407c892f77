import numpy as np
import pytest

from stomsfem_fx import InputError
from stomsfem_fx.case import case_from_dict
from stomsfem_fx.fem import Discretisation, build_loads, group_by_dirichlet
from stomsfem_fx.geometry import box_mesh

SQUARE = {"cells": [8, 8]}
SIDES = ("left", "right", "bottom", "top", "back", "front")


def on(place, value=0):
    return {"on": place, "value": value}


def fluxes(*places):
    return {f"flux{index}": {"flux": place} for index, place in enumerate(places)}


def test_a_linear_solution_is_exact_under_a_full_tensor(fine, distorted, dim):
    tensor = np.array([[3, 1, 0.5], [1, 2, 0.2], [0.5, 0.2, 1]])[:dim, :dim]
    slope, point = np.array([1.0, -2.0, 0.5])[:dim], [0.31, 0.77, 0.4][:dim]
    inflows = np.outer(tensor @ slope, [-1, 1]).ravel()
    load = {
        "dirichlet": [on("left", "x - 2*y + z/2")],
        "neumann": [on(side, value) for side, value in zip(SIDES[1:], inflows[1:], strict=False)],
    }
    outputs = fluxes(*SIDES[: 2 * dim]) | {"point": {"point": point}, "mean": {"integral": 1}}
    found = fine(distorted, load, outputs, scale=tensor.tolist())
    np.testing.assert_allclose(found.u[0], distorted.points @ slope, atol=1e-12)
    expected = [*-inflows, slope @ point, slope.sum() / 2]
    np.testing.assert_allclose(list(found.outputs.values()), expected, atol=1e-12)


def test_the_sides_fluxes_add_up_to_the_source(fine, distorted, dim):
    load = {
        "source": 3,
        "dirichlet": [on("left", "y"), on("bottom", "x*x"), on("near(x, 1) and y < 0.5", 1)],
        "neumann": [on("boundary", 7), on("top", "x")],
    }
    found = fine(distorted, load, fluxes("boundary", *SIDES[: 2 * dim]), base="exp(3*x*y)").outputs
    whole, *sides = found.values()
    assert whole == pytest.approx(3, abs=1e-11)
    assert sum(sides) == pytest.approx(3, abs=1e-11)
    assert found["flux4"] == pytest.approx(-0.5), "the later Neumann entry holds on the top"


def test_corners_share_their_flux_by_facet_measure(fine):
    found = fine({"cells": [4, 12]}, {"source": 1, "dirichlet": [on("boundary")]}, fluxes("left"))
    load = found.loads[0]
    assert load.outputs[0].flux_weights[load.dirichlet_nodes == 0] == pytest.approx(1 / 4)


def test_dirichlet_lines_inside_the_domain(fine):
    lines = "near(x, 0.25)", "near(x, 0.75)"
    found = fine(SQUARE, {"dirichlet": [on(lines[0], 1), on(lines[1], 0)]}, fluxes(*lines, "top"))
    np.testing.assert_allclose(found.u[0], np.clip(1.5 - 2 * found.mesh.points[:, 0], 0, 1), atol=1e-13)
    np.testing.assert_allclose(list(found.outputs.values()), [-2, 2, 0], atol=1e-12)


def test_inflow_on_a_line_inside_the_domain_is_a_source(fine):
    load = {"dirichlet": [on("left")], "neumann": [on("near(x, 0.5)", 2)]}
    found = fine(SQUARE, load)
    np.testing.assert_allclose(found.u[0], np.minimum(2 * found.mesh.points[:, 0], 1), atol=1e-13)


def test_one_pinned_corner_takes_the_whole_source(fine):
    corner = "near(x, 0) and near(y, 0)"
    found = fine(SQUARE, {"source": 2, "dirichlet": [on(corner)]}, fluxes(corner, "left", "bottom", "top"))
    np.testing.assert_allclose(list(found.outputs.values()), [2, 1, 1, 0], atol=1e-11)


def test_the_later_dirichlet_entry_holds(fine):
    found = fine(SQUARE, {"dirichlet": [on("boundary", 0), on("left", 1)]})
    load = found.loads[0]
    is_left = found.mesh.points[load.dirichlet_nodes, 0] == 0
    np.testing.assert_array_equal(load.dirichlet_values, is_left)
    np.testing.assert_array_equal(load.dirichlet_places, is_left)


def test_a_point_on_several_cells_averages_them(fine):
    found = fine(SQUARE, {"dirichlet": [on("left")]}, {"centre": {"point": [0.5, 0.5]}})
    left_half = np.flatnonzero(found.mesh.midpoints[:, 0] < 0.5)
    assert found.loads[0].outputs[0].functional.on_cells(found.fem, left_half).sum() == pytest.approx(0.5)


def test_loads_solved_together_equal_loads_solved_alone(fine):
    loads = {
        "a": {"source": 1, "dirichlet": [on("left"), on("right")]},
        "b": {"source": "y", "dirichlet": [on("top", "x")]},
        "c": {"dirichlet": [on("near(x, 0) or near(x, 1)", "x + y")]},
    }
    found = fine(SQUARE, loads.items(), base="1 + x")
    assert group_by_dirichlet(found.loads) == [[0, 2], [1]]
    for u, load in zip(found.u, loads.values(), strict=True):
        np.testing.assert_allclose(u, fine(SQUARE, load, base="1 + x").u[0], atol=1e-14)


def test_a_mesh_whose_nodes_are_all_held(fine):
    found = fine({"cells": [1, 1]}, {"source": 4, "dirichlet": [on("boundary", "x")]}, fluxes("boundary"))
    assert found.outputs["flux0"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("mesh", "load", "outputs", "message"),
    [
        ({}, {"dirichlet": []}, {}, "loads.default.*no Dirichlet data"),
        ({"active": "abs(x - 0.5) > 0.1"}, {"source": 1}, {}, "loads.default.dirichlet.*cut off"),
        ({}, {"dirichlet": [on("near(x, 0.3)")]}, {}, r"dirichlet\[0\].on.*no node"),
        ({}, {"dirichlet": [on("left", "1/x")]}, {}, r"dirichlet\[0\].value"),
        ({}, {"source": "log(x - 2)"}, {}, "loads.default.source"),
        ({}, {"neumann": [on("near(x, 1) and near(y, 1)", 1)]}, {}, r"neumann\[0\].on.*no whole facet"),
        ({}, {}, {"p": {"point": [2, 0]}}, "outputs.p.point"),
        ({}, {}, fluxes("near(y, 0.5)"), "outputs.flux0.flux.*where Dirichlet data hold"),
    ],
)
def test_refusals(fine, mesh, load, outputs, message):
    with pytest.raises(InputError, match=message):
        fine(SQUARE | mesh, {"dirichlet": [on("left")]} | load, outputs)


def test_a_case_without_loads_is_refused():
    case = case_from_dict({"mesh": SQUARE, "medium": {"kind": "affine", "base": 1}})
    with pytest.raises(InputError, match="needs a load"):
        build_loads(case, Discretisation(box_mesh([8, 8]), np.ones(64)))
