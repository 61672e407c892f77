"""Robin conditions and reactions against exact solutions."""

import numpy as np
import pytest
from scipy.optimize import brentq

from stomsfem_fx.errors import RunError

SIDES = ["left", "right", "bottom", "top"]
SOLVERS = ["direct", "multigrid", "supernodal", "lanes"]


def rates(errors):
    return np.log2(np.abs(np.divide(errors[:-1], errors[1:])))


def film(on, coefficient, value=0):
    return {"on": on, "coefficient": coefficient, "value": value}


def test_a_layered_slab_with_a_film_is_exact(fine, cell, dim):
    mesh = {"cells": [4, 3, 2][:dim], "size": [2, 3, 0.5][:dim], "cell": cell}
    load = {"dirichlet": [("left", 400)], "robin": film("right", 5, 300)}
    outputs = {side: {"flux": side} for side in SIDES[:3]} | {"skin": {"mean_on": "right"}}
    found = fine(mesh, load, outputs, base="2 + 6*(x > 1)")
    density, area = 100 / (1 / 2 + 1 / 8 + 1 / 5), np.prod(mesh["size"][1:])
    np.testing.assert_allclose(found.table[0], [-density * area, density * area, 0, 300 + density / 5])


def test_varying_films_converge_at_second_order(fine, cell, dim):
    """u = exp(x) sin(y) is harmonic, and each film's value is u + (du/dn) / coefficient."""
    u, right, top = "exp(x)*sin(y)", "(2 + y + z)", "(1 + x*x)"
    right = right if dim == 3 else "(2 + y)"
    films = [film("right", right, f"{u}*(1 + 1/{right})"), film("top", top, f"{u} + exp(x)*cos(y)/{top}")]
    load = {"dirichlet": [("left", u), ("bottom", 0)], "robin": films}
    outputs = {"right": {"flux": "right"}, "top": {"flux": "top"}, "mean": {"mean": 1}}
    exact = -np.e * (1 - np.cos(1)), -(np.e - 1) * np.cos(1), (np.e - 1) * (1 - np.cos(1))
    meshes = [{"cells": [n, n, n // 4][:dim], "size": [1, 1, 1][:dim], "cell": cell} for n in (8, 16)]
    errors = [fine(mesh, load, outputs).table[0] - exact for mesh in meshes]
    assert rates(errors).min() > 1.7
    assert np.abs(errors[-1]).max() < 5e-3


@pytest.mark.parametrize("air", [0, 293])
def test_a_fin_cooled_by_a_reaction(fine, cell, dim, air):
    """-u'' + 4 (u - air) = 0, with the base 1 above the air and an insulated tip."""
    load = {"dirichlet": [("left", air + 1)], "source": 4 * air}
    outputs = {"base": {"flux": "left"}, "mean": {"mean": 1}, "tip": {"mean_on": "right"}}
    exact = -2 * np.tanh(2), air + np.tanh(2) / 2, air + 1 / np.cosh(2)
    meshes = [{"cells": [n, 2, 2][:dim], "size": [1, 2 / n, 2 / n][:dim], "cell": cell} for n in (16, 32)]
    tables = [fine(mesh, load, outputs, equation={"reaction": 4}).table[0] for mesh in meshes]
    errors = [own / [np.prod(m["size"]), 1, 1] - exact for own, m in zip(tables, meshes, strict=True)]
    np.testing.assert_allclose(rates(errors), 2, atol=0.1)


def test_a_fin_cooled_through_its_sides(fine):
    """With the first mode across the fin as the base's data, u = cos(m y) cosh(m (2 - x)) / cosh(2 m)."""
    m = brentq(lambda m: 3 * m * np.tan(m / 4) - 2, 0, 6)
    load = {"dirichlet": [("left", f"cos({m}*y)")], "robin": [film("top", 2), film("bottom", 2)]}
    heat = 6 * np.sin(m / 4) * np.tanh(2 * m)
    outputs = {"base": {"flux": "left"}, "top": {"flux": "top"}, "tip": {"min": 1}}
    exact = -heat, heat / 2, np.cos(m / 4) / np.cosh(2 * m)
    meshes = [{"cells": [4 * n, n], "size": [2, 0.5], "origin": [0, -0.25]} for n in (4, 8, 16)]
    errors = [fine(mesh, load, outputs, base=3).table[0] - exact for mesh in meshes]
    np.testing.assert_allclose(rates(errors), 2, atol=0.1)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("biot", [1e-12, 1e-9, 1e-5, 1e6, 1e12, 1e20])
def test_extreme_films_cost_no_digits(fine, biot, solver):
    """A slab between two films, and one that loses its source through a single film."""
    mesh, kappa = {"cells": [40, 30]}, "1 + 2*(x > 0.5)"
    between = {"robin": [film("left", biot, 1e6 + 1), film("right", 2 * biot, 1e6)]}
    heated = {"source": 1, "robin": film("right", biot, 300)}
    outputs = {"left": {"flux": "left"}, "right": {"flux": "right"}, "skin": {"mean_on": "right"}}
    outputs["middle"] = {"flux": "near(x, 0.5)", "out_of": "x < 0.5"}
    found = fine(mesh, [("between", between), ("heated", heated)], outputs, solver, base=kappa)
    flow = 1 / (1.5 / biot + 2 / 3)
    exact = [[-flow, flow, 1e6 + flow / (2 * biot), flow], [0, 1, 300 + 1 / biot, 0.5]]
    np.testing.assert_allclose(found.table, exact, rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("reaction", [1e-11, 1e-7, 1e14])
def test_extreme_reactions_cost_no_digits(fine, reaction, solver):
    load, outputs = {"neumann": [("left", 1)]}, {"mean": {"mean": 1}}
    found = fine({"cells": [40, 30]}, load, outputs, solver, {"reaction": reaction}, base="1 + x*y")
    assert found.outputs["mean"] * reaction == pytest.approx(1, rel=1e-6)


def test_a_river_inside_the_domain_drains_both_banks(fine):
    load = {"source": 2, "robin": film("near(x, 0.25)", 4, 10)}
    outputs = {"river": {"flux": "near(x, 0.25)"}, "bed": {"mean_on": "near(x, 0.25)"}, "top": {"max": 1}}
    np.testing.assert_allclose(fine({"cells": [8, 3]}, load, outputs).table[0], [2, 10.5, 10.5 + 0.75**2])


def test_loads_with_different_films_do_not_share_a_matrix(fine):
    cases = [("right", 1), ("right", 3), ("near(x, 0.5)", 3)]
    loads = [(f"{on}{h}", {"dirichlet": [("left", 1)], "robin": film(on, h)}) for on, h in cases]
    found = fine({"cells": [4, 4]}, loads, {"in": {"flux": "left"}})
    np.testing.assert_allclose(-1 / found.table[:, 0], [2, 4 / 3, 5 / 6])


@pytest.mark.parametrize("coefficient", [1, 30, 300, 3000, 1e12])
@pytest.mark.parametrize("solver", ["direct", "lanes"])
def test_a_stiff_film_with_a_varying_value_is_right_or_warns(fine, caplog, solver, coefficient):
    load = {"dirichlet": [("bottom", 0), ("top", 1)], "robin": film("left", coefficient, "y")}
    error = fine({"cells": [16, 16]}, load, {"out": {"flux": "bottom"}}, solver).outputs["out"] - 1
    assert ("unequal values meet" in caplog.text) == (abs(error) > 0.05), error


def test_a_film_that_round_off_hides_stops_the_run(fine):
    with pytest.raises(RunError, match="Robin coefficient or the reaction is out of scale"):
        fine({"cells": [40, 30]}, {"source": 1, "robin": film("right", 1e-18)}, base="1 + x*y")


def test_an_inner_surface_may_end_on_a_stiff_film(fine):
    load = {"source": 2, "robin": film("bottom", 1e14, 300), "neumann": [("top", 1)]}
    outputs = {"across": {"flux": "near(x, 0.5)", "out_of": "x < 0.5"}, "out": {"flux": "bottom"}}
    np.testing.assert_allclose(fine({"cells": [8, 8]}, load, outputs).table[0], [0, 3], atol=1e-8)


def test_a_film_that_a_later_one_replaces_gets_a_warning(fine, caplog):
    load = {"source": 1, "robin": [film("right", 5), film("right", 2)]}
    assert fine({"cells": [2, 2]}, load, {"u": {"mean_on": "right"}}).outputs["u"] == pytest.approx(0.5)
    assert "robin[0] has no effect" in caplog.text


@pytest.mark.parametrize("reaction", [10, 300, 1e3, 1e8])
@pytest.mark.parametrize(("base", "air"), [(1, 0), (301, 300), (0.1, 0.1)])
def test_a_strong_reaction_beside_dirichlet_data_is_right_or_warns(fine, caplog, reaction, base, air):
    load = {"dirichlet": [("left", base)], "source": reaction * air}
    found = fine({"cells": [16, 16]}, load, {"in": {"flux": "left"}}, equation={"reaction": reaction})
    exact = (air - base) * np.sqrt(reaction) * np.tanh(np.sqrt(reaction))
    is_right = found.outputs["in"] == pytest.approx(exact, rel=0.08, abs=1e-7)
    assert ("within less than a cell" in caplog.text) != is_right
