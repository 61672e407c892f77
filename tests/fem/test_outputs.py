"""Means, extremes, inner fluxes, and the balance of all flows."""

import numpy as np
import pytest

SQUARE = "max(abs(x - 0.5), abs(y - 0.5))"
ROUGH = "exp(2*sin(9*x)*cos(7*y))"


def test_means_and_extremes_of_a_linear_u(fine, distorted):
    outputs = {
        "mean": {"mean": 7},
        "right": {"mean_on": "right"},
        "two": {"mean_on": "near(x, 0) or near(y, 0)"},
        "max": {"max": -1},
        "min": {"min": 1},
    }
    found = fine(distorted, {"dirichlet": [("boundary", "2*x - y - 5")]}, outputs)
    np.testing.assert_allclose(found.table[0], [-4.5, -3.5, -4.75, -3, -6])


def test_fields_weight_a_mean_and_choose_the_cells_of_an_extreme(fine):
    outputs = {"mean": {"mean": "1 + 2*(x > 0.5)"}, "max": {"max": "x < 0.5"}, "min": {"min": "x > 0.75"}}
    found = fine({"cells": [4, 2]}, {"dirichlet": [("boundary", "x")]}, outputs)
    np.testing.assert_allclose(found.table[0], [0.625, 0.5, 0.75])


def test_extremes_leave_out_the_air_and_the_wells(fine):
    load = {
        "robin": {"on": "boundary", "coefficient": 1, "value": -5},
        "wells": {"at": [0.4, 0.4], "radius": 1e-5, "value": 50},
    }
    found = fine({"cells": [8, 8]}, load, {"max": {"max": 1}, "min": {"min": 1}})
    assert -5 < found.outputs["min"] == found.u.min() < found.u.max() == found.outputs["max"] < 50


@pytest.mark.parametrize("solver", ["direct", "multigrid", "supernodal", "lanes"])
def test_a_load_that_nothing_holds_has_the_mean_zero(fine, cell, dim, solver):
    load = {"neumann": [("left", 2), ("right", -2)]}
    outputs = {"left": {"flux": "left"}, "side": {"mean_on": "left"}, "min": {"min": 1}}
    found = fine({"cells": [4, 3, 2][:dim], "cell": cell}, load, outputs, solver, base="1 + (x > 0.5)")
    x = found.mesh.points[:, 0]
    np.testing.assert_allclose(found.u[0], 0.875 - x - np.minimum(x, 0.5), atol=1e-8)
    np.testing.assert_allclose(found.table[0], [-2, 0.875, -0.625])


def test_a_closed_surface_passes_what_is_made_inside_it(fine, cell, dim):
    load = {
        "source": "1 + x",
        "dirichlet": [("left", "300 + y")],
        "wells": [
            {"at": [0.45, 0.55], "radius": 1e-3, "rate": 2},
            {"at": [0.9, 0.8], "radius": 1e-3, "rate": 7},
        ],
    }
    outputs = {
        "out": {"flux": f"near({SQUARE}, 0.25)", "out_of": f"{SQUARE} < 0.25"},
        "in": {"flux": f"near({SQUARE}, 0.25)", "out_of": f"{SQUARE} > 0.25"},
        "inside": {"integral": f"3*({SQUARE} < 0.25)"},
    }
    mesh = {"cells": [8, 8, 2][:dim], "cell": cell}
    out, into, lost = fine(mesh, load, outputs, equation={"reaction": 3}, base=ROUGH).table[0]
    np.testing.assert_allclose([out, -into], 0.375 + 2 - lost, rtol=1e-10)


def test_a_well_on_the_surface_is_shared_by_its_sides(fine):
    air = {"on": "boundary", "coefficient": 1, "value": 0}
    load = {"robin": air, "wells": {"at": [0.5, 0.4], "radius": 1e-3, "rate": 2}}
    outputs = {side: {"flux": "near(x, 0.5)", "out_of": side} for side in ("x < 0.5", "x > 0.5")}
    np.testing.assert_allclose(fine({"cells": [8, 8]}, load, outputs).table, 0, atol=1e-10)


@pytest.mark.parametrize(("start", "stop"), [(0.25, 0.75), (0, 0.5), (0, 1)])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_open_surfaces_converge(fine, cell, start, stop):
    """u = exp(x) sin(y + 1) + x^2 with a reaction. The surface ends inside, or on Dirichlet sides."""
    u = "(exp(x)*sin(y + 1) + x*x)"
    load = {"source": f"3*{u} - 2", "dirichlet": [("boundary", u)]}
    place = f"near(x, 0.5) and y > {start - 1e-6} and y < {stop + 1e-6}"
    outputs = {side: {"flux": place, "out_of": side} for side in ("x > 0.5", "x < 0.5")}
    flow = np.exp(0.5) * (np.cos(start + 1) - np.cos(stop + 1)) + stop - start
    coarse, finer = (
        fine({"cells": [n, n], "cell": cell}, load, outputs, equation={"reaction": 3}).table[0]
        - [flow, -flow]
        for n in (16, 32)
    )
    assert (abs(finer) < abs(coarse) / 3.4).all()


@pytest.mark.parametrize("solver", ["direct", "multigrid", "lanes"])
@pytest.mark.parametrize("contrast", [1e-10, 1e-7, 1e7, 1e10])
def test_an_inner_flux_keeps_its_digits_at_high_contrast(fine, contrast, solver):
    load = {"dirichlet": [("left", 301), ("right", 300)]}
    outputs = {str(x): {"flux": f"near(x, {x})", "out_of": f"x < {x}"} for x in (0.125, 0.25, 0.5, 0.75)}
    found = fine({"cells": [16, 5]}, load, outputs, solver, base=f"{contrast}**(abs(x - 0.5) < 0.25)")
    np.testing.assert_allclose(found.table[0], 2 / (1 + 1 / contrast), rtol=1e-6)


@pytest.mark.parametrize("kind", ["robin", "dirichlet", "neumann"])
def test_a_river_on_the_surface_takes_the_difference_of_its_banks(fine, kind):
    river = "near(x, 0.5)"
    entry = {"robin": {"coefficient": 4, "value": 0}, "dirichlet": {"value": 0.5}, "neumann": {"value": -2}}[
        kind
    ]
    load = {"dirichlet": [("left", 2), ("right", 0)]}
    load[kind] = [*load.get(kind, []), {"on": river} | entry]
    outputs = {side: {"flux": river, "out_of": side} for side in ("x < 0.5", "x > 0.5")}
    np.testing.assert_allclose(fine({"cells": [4, 3]}, load, outputs).table[0], [3, -1])


@pytest.mark.parametrize("periodic", [[], ["y"]])
def test_all_flows_balance(fine, cell, dim, periodic):
    load = {
        "source": "1 + x",
        "dirichlet": [("left", "10 + y*(1 - y)")],
        "neumann": [("right", "y")],
        "robin": [{"on": on, "coefficient": "1 + y", "value": "9 + y"} for on in ("right", "near(x, 0.5)")],
        "wells": [
            {"at": [0.3, 0.6], "radius": 1e-3, "rate": -3},
            {"name": "held", "at": [0.8, 0.3], "radius": 1e-3, "value": 12},
        ],
    }
    places = ["left", "right", "near(x, 0.5)", "near(y, 0)", "near(y, 1)"]
    outputs = {"well": {"well": "held"}, "lost": {"integral": "2*x"}} | {own: {"flux": own} for own in places}
    equation = {"reaction": "2*x", "periodic": periodic}
    well, *out = fine(
        {"cells": [8, 8, 2][:dim], "cell": cell}, load, outputs, "auto", equation, base=ROUGH
    ).table[0]
    assert sum(out) == pytest.approx(1.5 - 3 + well, abs=1e-11)
