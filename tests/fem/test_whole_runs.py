"""Variables, Python fields and the mesh check with the further terms, through `Study`."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI  # isort: split

from dolfinx import fem
from dolfinx import mesh as dmesh

from stomsfem_fx import Study
from stomsfem_fx.fem import FineModel

NAMES = ["rain", "lake", "inflow", "air", "pump", "level"]
OUTPUTS = {name: {"well": name} for name in "ab"} | {
    side: {"flux": side} for side in ("left", "right", "top")
}
OUTPUTS |= {"max": {"max": 1}, "mean": {"mean": "x"}, "inner": {"flux": "near(x, 0.5)", "out_of": "x < 0.5"}}


def aquifer(scaled):
    """``scaled(key, number, name)`` gives the keys of an entry whose number that variable multiplies."""
    return {
        "source": [{"shape": "x"}, scaled("shape", 2, "rain")],
        "dirichlet": [{"on": "left"} | scaled("value", 10, "lake"), {"on": "bottom", "value": 9}],
        "neumann": [{"on": "top"} | scaled("value", -1, "inflow")],
        "robin": [{"on": "right", "coefficient": 0.5} | scaled("value", 8, "air")],
        "wells": [
            {"name": "a", "at": [0.3, 0.6], "radius": 1e-3} | scaled("rate", -3, "pump"),
            {"name": "b", "at": [0.8, 0.3], "radius": 1e-3} | scaled("value", 7, "level"),
        ],
    }


@pytest.mark.parametrize("solver", ["direct", "lanes"])
def test_each_draw_is_the_load_with_its_variables_written_out(fine, solver):
    case = {
        "mesh": {"cells": [4, 4], "refine": 1, "active": "x < 0.75 or y < 0.75"},
        "medium": {"base": "1 + x*y"},
        "equation": {"reaction": "y"},
        "variables": {name: {"lognormal": [0.1 * index, 0.5]} for index, name in enumerate(NAMES)},
        "loads": {"default": aquifer(lambda key, number, name: {key: number, "times": name})},
        "outputs": OUTPUTS | {"probe": {"point": [0.1, 0.1]}},
        "fine": {"solver": solver},
        "sampler": {"samples": 3},
    }
    study = Study(case)
    table = study.run(fine=True).estimate.table

    # The eight linear outputs reveal the six variables, and all outputs must then agree.
    def solved(values):
        load = aquifer(lambda key, number, name: {key: number * values[NAMES.index(name)]})
        return fine(case["mesh"], load, case["outputs"], equation=case["equation"], base="1 + x*y").table[0]

    is_linear = np.array([name != "max" for name in case["outputs"]])
    zero = solved(np.zeros(6))
    slopes = np.array([solved(own) - zero for own in np.eye(6)])
    assert np.linalg.matrix_rank(slopes[:, is_linear]) == 6
    for row in table:
        values = np.linalg.lstsq(slopes[:, is_linear].T, (row - zero)[is_linear])[0]
        assert values.min() > 0 and values.std() > 0.1
        np.testing.assert_allclose(row, solved(values), rtol=1e-7)
    values = np.array([2, -1, 0, 3, 0.5, 7])
    found = FineModel(study.fem, study.loads).solve(study.medium.base, values)
    np.testing.assert_allclose(found.outputs[0], solved(values), rtol=1e-9, atol=1e-12)


def test_a_variable_with_mean_zero_drives_a_load_that_nothing_holds():
    sides = [{"on": on, "value": value, "times": "q"} for on, value in (("left", 1), ("right", -1))]
    case = {
        "mesh": {"cells": [4, 4]},
        "medium": {"base": 2},
        "variables": {"q": {"normal": [0, 3]}},
        "loads": {"default": {"neumann": sides}},
        "outputs": {"q": {"flux": "right"}, "max": {"max": 1}, "u": {"point": [0, 0]}},
        "sampler": {"samples": 400},
    }
    q, largest, corner = Study(case).run(fine=True).estimate.table.T
    assert q.std() == pytest.approx(3, rel=0.15)
    np.testing.assert_allclose([largest, corner], [abs(q) / 4, q / 4], atol=1e-12)


@pytest.mark.parametrize("kind", ["function", "expression"])
def test_dolfinx_objects_serve_as_the_fields(kind):
    square = dmesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    x = ufl.SpatialCoordinate(square)
    slope, west = 1 + x[1], ufl.conditional(x[0] < 0.5, 1.0, 0.0)
    if kind == "function":
        slope, west = (fem.Function(fem.functionspace(square, own)) for own in (("P", 1), ("DG", 0)))
        slope.interpolate(lambda x: 1 + x[1])
        west.interpolate(lambda x: 1.0 * (x[0] < 0.5))

    def table(slope, west):
        load = {
            "source": [{"shape": slope, "times": "q"}],
            "robin": {"on": "right", "coefficient": slope, "value": slope},
        }
        outputs = {name: {name: west} for name in ("mean", "max", "min")}
        case = {
            "mesh": {"dolfinx": square, "refine": 1},
            "medium": {"base": 1},
            "equation": {"reaction": west},
            "variables": {"q": {"uniform": [1, 2]}},
            "loads": {"default": load},
            "outputs": outputs | {"inner": {"flux": "near(x, 0.5)", "out_of": west}},
            "sampler": {"samples": 2},
        }
        return Study(case).run(fine=True).estimate.table

    np.testing.assert_allclose(table(slope, west), table("1 + y", "x < 0.5"), rtol=1e-10)


def test_the_mesh_check_finds_the_error_of_a_fin():
    """-u'' + 4 u = 0 with u(0) = 1 and a film at the tip, across which u = a exp(-2 x) passes unchanged."""
    case = {
        "mesh": {"cells": [16, 8]},
        "medium": {"base": 1},
        "equation": {"reaction": 4, "periodic": "y"},
        "variables": {"base": {"uniform": [0.999999, 1.000001]}},
        "loads": {
            "default": {
                "dirichlet": {"on": "left", "value": 1, "times": "base"},
                "robin": {"on": "right", "coefficient": 2, "value": 0},
            }
        },
        "outputs": {
            "in": {"flux": "left"},
            "tip": {"min": 1},
            "mean": {"mean": 1},
            "inner": {"flux": "near(x, 0.5)", "out_of": "x < 0.5"},
        },
        "check": {"mesh": True},
        "sampler": {"samples": 4},
    }
    found = Study(case).run(fine=True).summary["loads"]["default"]
    for name, exact in zip(case["outputs"], [-2, np.exp(-2), (1 - np.exp(-2)) / 2, 2 / np.e], strict=True):
        assert found[name]["mesh_error"] == pytest.approx(abs(found[name]["mean"] - exact), rel=0.3), name
