"""Wells in a case against Thiem's solution and its sums."""

import numpy as np
import pytest
from scipy.special import k0

RADIUS = 1 / 1600
"""A hundredth of the cells of a 16 by 16 mesh."""


def thiem(x, y):
    """Around a well that injects 1 where kappa is 1. It is 0 at the distance 1."""
    return f"(-log((x - {x})**2 + (y - {y})**2)/(4*pi))"


def drop(distance):
    return -np.log(distance) / (2 * np.pi)


def well(name, at, **control):
    return {"name": name, "at": at, "radius": RADIUS} | control


@pytest.mark.parametrize("at", [[0.5, 0.5], [0.43, 0.56]])
@pytest.mark.parametrize("count", [8, 16, 32])
def test_thiem_by_rate_and_by_value(fine, cell, dim, count, at):
    mesh = {"cells": [count, count, 1][:dim], "size": [1, 1, 0.1][:dim], "cell": cell}
    rate, far = -6 * (0.1 if dim == 3 else 1), [("x*(1 - x)*y*(1 - y) < 1e-9", f"100 - 2*{thiem(*at)}")]
    controls = {"rate": rate}, {"value": 100 - 2 * drop(RADIUS)}
    loads = [(str(own), {"dirichlet": far, "wells": well("w", at, **own)}) for own in controls]
    (head, first), (pumped, second) = fine(
        mesh, loads, {"w": {"well": "w"}, "out": {"flux": "boundary"}}, base=3
    ).table
    assert 100 - head == pytest.approx(2 * drop(RADIUS), rel=0.01)
    assert pumped == pytest.approx(rate, rel=0.01)
    np.testing.assert_allclose([first, second], [rate, pumped], rtol=1e-9)


@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_a_screen_shares_its_rate_by_transmissivity(fine, cell):
    sides, at = "x*(1 - x)*y*(1 - y) < 1e-9", [0.43, 0.56]
    mesh = {"cells": [16, 16, 4], "size": [1, 1, 0.2], "cell": cell}
    load = {"dirichlet": [(sides, thiem(*at))], "wells": well("w", at, rate=0.05 * 10 + 0.15 * 2)}
    outputs = {"w": {"well": "w"}, "lower": {"flux": f"{sides} and z < 0.051"}}
    found = fine(mesh, load, outputs, base="2 + 8*(z < 0.05)").outputs
    assert found["w"] == pytest.approx(drop(RADIUS), rel=0.01)
    # The nodes between the layers share their residual by area, so the split is read from the cells.
    outputs = {"lower": {"flux": f"{sides} or near(z, 0.05)", "out_of": "z < 0.05"}}
    assert fine(mesh, load, outputs, base="2 + 8*(z < 0.05)").outputs["lower"] == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("apart", [0.3, 0.06, 0.02, 0.004])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_two_wells_add_up_or_warn(fine, caplog, cell, apart):
    one, other = [0.44, 0.52], [0.44 + apart, 0.52]
    wells = [well("a", one, rate=1), well("b", other, rate=2)]
    load = {"dirichlet": [("boundary", f"{thiem(*one)} + 2*{thiem(*other)}")], "wells": wells}
    found = fine({"cells": [16, 16], "cell": cell}, load, {name: {"well": name} for name in "ab"})
    exact = drop(RADIUS) * np.array([1, 2]) + drop(apart) * np.array([2, 1])
    assert ("refine the mesh" in caplog.text) == (apart < 0.1)
    if apart > 0.1:
        np.testing.assert_allclose(found.table[0], exact, rtol=0.01)


def test_a_quarter_of_a_five_spot_has_muskats_resistance(fine):
    wells = [well("in", [0, 0], rate=1), well("out", [1, 1], rate=-1)]
    outputs = {"in": {"well": "in"}, "out": {"well": "out"}, "mean": {"mean": 1}}
    half = 2 / np.pi * (np.log(np.sqrt(2) / RADIUS) - 0.6174)
    found = fine({"cells": [16, 16]}, {"wells": wells}, outputs)
    np.testing.assert_allclose(found.table[0], [half, -half, 0], rtol=0.01, atol=1e-10)


def test_loads_with_different_wells_are_solved_apart(fine):
    places = [[0.3, 0.3], [0.3, 0.31], [0.7, 0.4]]
    loads = [
        (
            f"{at}{radius}",
            {"dirichlet": [("boundary", thiem(*at))], "wells": well("w", at, rate=1, radius=radius)},
        )
        for at in places
        for radius in (1e-3, 1e-6)
    ]
    found = fine({"cells": [16, 16]}, loads, {"w": {"well": "w"}})
    np.testing.assert_allclose(found.table[:, 0], drop(np.array([1e-3, 1e-6] * 3)), rtol=0.01)


def test_a_well_in_a_leaky_aquifer_has_de_glees_drawdown(fine):
    load = {"source": 100 * 50, "wells": well("w", [0.5, 0.5], rate=-1)}
    outputs = {"w": {"well": "w"}, "near": {"point": [0.625, 0.5]}}
    found = fine({"cells": [64, 64]}, load, outputs, equation={"reaction": 100})
    np.testing.assert_allclose(
        50 - found.table[0], k0(10 * np.array([RADIUS, 0.125])) / (2 * np.pi), rtol=0.01
    )


def test_a_point_in_a_wells_cell_gets_a_warning(fine, caplog):
    load = {"dirichlet": [("left", 0)], "wells": well("w", [0.4, 0.4], rate=1)}
    fine({"cells": [8, 8]}, load, {"near": {"point": [0.4, 0.4]}, "far": {"point": [0.8, 0.4]}})
    assert [message.split()[0] for message in caplog.messages] == ["outputs.near.point"]


def test_two_screens_may_share_a_borehole(fine):
    wells = [well(name, [0.43, 0.56], rate=0.1, z=z) for name, z in (("a", [0, 0.1]), ("b", [0.1, 0.2]))]
    load = {"dirichlet": [("x*(1 - x)*y*(1 - y) < 1e-9", thiem(0.43, 0.56))], "wells": wells}
    found = fine({"cells": [16, 16, 2], "size": [1, 1, 0.2]}, load, {name: {"well": name} for name in "ab"})
    np.testing.assert_allclose(found.table, drop(RADIUS), rtol=0.01)


@pytest.mark.parametrize("solver", ["direct", "multigrid", "lanes"])
def test_map_coordinates_units_and_a_datum_change_nothing(fine, solver):
    def table(origin, length, kappa, datum):
        wells = [
            well(name, list(origin + length * np.array(at)), radius=1e-4 * length, **control)
            for name, at, control in (
                ("a", [0.3, 0.4], {"rate": -kappa}),
                ("b", [0.7, 0.2], {"value": datum + 1}),
            )
        ]
        river = {"on": "right", "coefficient": 3 * kappa / length, "value": datum}
        leakage = 2 * kappa / length**2
        load = {"wells": wells, "robin": river, "source": leakage * (datum + 0.5)}
        mesh = {"cells": [12, 12], "origin": list(origin), "size": [length, length]}
        outputs = {"a": {"well": "a"}, "b": {"well": "b"}, "river": {"flux": "right"}}
        found = fine(mesh, load, outputs, solver, {"reaction": leakage}, base=kappa).table[0]
        return (found - [datum, 0, 0]) / [1, kappa, kappa]

    np.testing.assert_allclose(
        table(np.array([5e5, 6e6]), 3e3, 1e-13, 1e7), table(np.zeros(2), 1, 1, 0), rtol=1e-6
    )
