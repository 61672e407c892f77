from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from stomsfem_fx.case import MeshSpec
from stomsfem_fx.case.expressions import evaluate
from stomsfem_fx.case.syntax import parse
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import find_place
from stomsfem_fx.geometry.enclosure import enclose
from stomsfem_fx.geometry.fields import cell_values
from stomsfem_fx.geometry.losses import zone_loss
from stomsfem_fx.geometry.lost_fields import resolved_cell_values, resolved_node_values
from stomsfem_fx.geometry.subsampling import Pieces
from stomsfem_fx.geometry.zones import find_zones
from stomsfem_fx.io.meshes import build_mesh
from stomsfem_fx.parallel.reporting import recorded_warnings
from stomsfem_fx.problem import read

BOX = {"cells": (20, 20), "size": (1000, 1000)}
MISSED = "(abs(x - 500) < 5 and abs(y - 500) < 5)"
HIT = "(abs(x - 525) < 5 and abs(y - 525) < 5)"
ONE_CELL = "(200 < x < 250 and 200 < y < 250)"


def box(**keys):
    return build_mesh(MeshSpec(**BOX | keys))


def spike(*at):
    grid = np.zeros((100, 100))
    for index in at:
        grid[index] = 1
    return grid


@pytest.fixture
def warned():
    with recorded_warnings(messages := []):
        yield messages


def problem(medium=None, output=None, **load):
    load = {"source": 1, "dirichlet": [{"on": "right", "value": 0}]} | load
    tables = {"mesh": BOX, "medium": {"base": 1} | (medium or {}), "loads": {"a": load}}
    return read(MPI.COMM_SELF, tables | {"outputs": {"q": output or {"flux": "boundary"}}})


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (f"-4*{MISSED}", r"all but zero.*near \((49|50)\d.*refine the mesh"),
        ("hypot(x - 512, y - 333) < 1e-3", "all but zero.*narrower than a cell"),
        ("exp(-((x - 500)**2 + (y - 500)**2) / 2)", "all but zero.*narrower"),
        ("max(0, 1 - hypot(x - 500, y - 500))", "all but zero.*narrower"),
        ("1 - tanh((x - 500)**2 + (y - 500)**2)", "all but zero.*narrower"),
        ("hypot(x - 5e5, y - 5e5) < 5e4", "all but zero.*outside the mesh"),
        ("exp(-((x - 5000) / 100)**2)", "all but zero.*outside the mesh"),
        (HIT, "grossly wrong.*counts 2[3-7] times"),
        (f"{ONE_CELL} - 25*{MISSED}", "grossly wrong.*is missed"),
        (lambda x: (abs(x - 500) < 5).all(axis=0), "all but zero.*narrower"),
        (lambda x: (abs(x - 525) < 5).all(axis=0), "grossly wrong"),
        (lambda x: (abs(x - 5e5) < 5e4).all(axis=0), "all but zero.*outside the mesh"),
        (spike((50, 30)), r"all but zero.*near \(305, 505\)"),
        (spike((52, 32)), "counts 25 times"),
    ],
)
def test_a_lost_source_is_refused(field, cause):
    with pytest.raises(InputError, match=rf"loads\.a\.source: .*{cause}"):
        problem(source=field)


def test_a_file_finer_than_the_mesh(tmp_path):
    np.save(tmp_path / "wells.npy", spike((50, 30)))
    with pytest.raises(InputError, match=r"near \(305, 505\)"):
        resolved_cell_values({"file": tmp_path / "wells.npy"}, box(), "key")


@pytest.mark.parametrize(
    "field", ["x > 600", lambda x: x[0] > 600, spike((50, 80)), {"regions": {"east": 1}}]
)
def test_a_source_in_inactive_cells_is_refused(field):
    mesh = replace(box(active="x < 500"), cell_groups={"east": np.zeros(0, np.int32)})
    with pytest.raises(InputError, match=r"all but zero.*active"):
        resolved_cell_values(field, mesh, "key")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source": f"1 + 500*{MISSED}"}, "source: the part near"),
        ({"source": f"{ONE_CELL} + (hypot(x - 5000, y) < 9)"}, "outside the mesh"),
        ({"medium": {"base": "where(y < 499, 1, where(y < 501, 1e-6, 1))"}}, "medium.base: the part near"),
        ({"medium": {"base": "2 + (y > 499) - (y > 501)"}}, "medium.base: the part near"),
        ({"medium": {"scale": [1, "1e-6 + (abs(y - 500) > 1)"]}}, "medium.scale: the part near"),
        ({"medium": {"scale": "1 + 9*(abs(y - 0.7*x) < 8)"}}, "thinner than a cell"),
        (
            {"medium": {"modes": {"m": {"shape": "x < 500", "per": "x // 250", "uniform": [0, 1]}}}},
            "2 of the 4",
        ),
        ({"medium": {"modes": {"m": {"shape": 1, "per": "x // 30", "uniform": [0, 1]}}}}, "get no variable"),
        ({"dirichlet": [{"on": "near(x, 0) or near(x, 510)", "value": 0}]}, "holds at no node"),
        ({"dirichlet": [{"on": "left", "value": "1 + (abs(y - 525) < 5)"}]}, "value: the part near (0, 52"),
    ],
)
def test_a_lost_part_gives_one_warning(keys, message, warned):
    problem(**keys)
    assert [message in text for text in warned] == [True]


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"medium": {"modes": {"m": {"shape": MISSED, "uniform": [0, 1]}}}}, "modes.m.shape"),
        ({"output": {"integral": MISSED}}, "outputs.q.integral"),
        ({"neumann": [{"on": "left", "value": "abs(y - 500) < 5"}]}, "neumann"),
        ({"dirichlet": [{"on": "left", "value": "abs(y - 525) < 5"}]}, "dirichlet"),
        ({"dirichlet": [{"on": "left", "value": "abs(y - 5e5) < 5e4"}]}, "dirichlet"),
        ({"dirichlet": [{"on": "left", "value": lambda x: abs(x[1] - 525) < 5}]}, "dirichlet"),
    ],
)
def test_other_lost_fields_are_refused(keys, key):
    with pytest.raises(InputError, match=f"{key}.*all but zero"):
        problem(**keys)


@pytest.mark.parametrize("value", [0, "0", "0*x", "x*y", "sin(pi*x/1000)", "x > 500", lambda x: x[0]])
def test_a_value_that_vanishes_on_its_side_passes(value, warned):
    problem(neumann=[{"on": "left", "value": value}])
    problem(dirichlet=[{"on": "left", "value": value}])
    assert warned == []


@pytest.mark.parametrize(
    "zero", [0, "0", "0*(x > 5000)", np.zeros(400), np.zeros((50, 50)), lambda x: 0 * x[0]]
)
def test_plain_zeros_pass(zero, warned):
    problem({"modes": {"m": {"shape": zero, "uniform": [0, 1]}}}, {"integral": zero}, source=zero)
    assert warned == []


@pytest.mark.parametrize("cells", [(1, 1), (2, 1), (1, 3), (3, 3)])
def test_smooth_fields_pass_on_very_few_cells(cells, warned):
    for field in ("x", "1 + y", "x - 400", "x*y", "sin(pi*x/1000)", lambda x: x[1] - 100):
        resolved_cell_values(field, box(cells=cells), "key")
    assert warned == []


def test_a_mode_may_lie_outside_only_a_window_on_the_medium(warned):
    far, near = ({"shape": f"hypot(x - {x}, y) < 300", "uniform": [0, 1]} for x in (5000, 500))
    with pytest.raises(InputError, match=r"far\.shape.*outside the mesh"):
        problem({"modes": {"far": far, "all": far | {"shape": 1}}})
    problem({"modes": {"far": far, "near": near}})
    assert ["far.shape" in text for text in warned] == [True]


def test_a_value_that_vanishes_on_a_curved_side_passes(warned):
    mesh = box()
    mesh = replace(mesh, points=mesh.points + np.outer(mesh.points[:, 1] ** 2 / 1024, [1, 0]), grid=None)
    place = find_place(mesh, "near(x, y**2 / 1024)")
    cells = np.zeros(len(place.nodes), np.int32)
    sides = {"facets": place.facets, "facet_cells": place.facet_cells}
    assert not resolved_node_values("x - y**2 / 1024", mesh, place.nodes, cells, "key", **sides).any()
    assert warned == []


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
@pytest.mark.parametrize("role", ["amount", "shape"])
def test_resolved_fields_pass_unchanged(cell, role, warned):
    mesh, random = box(cell=cell), np.random.default_rng(1)
    fields = [ONE_CELL, "x - 990", "sin(x / 70)*cos(y / 90)", "(x < 200 or x > 800)*(y < 100 or x < 500)"]
    for a, b, r in random.uniform([200, 200, 75], [800, 800, 200], (10, 3)):
        fields += [f"hypot(x - {a}, y - {b}) < {r}", f"abs(y - {b} - 0.3*x) < {r}"]
        fields += [f"exp(-((x - {a})**2 + (y - {b})**2) / {r / 2}**2)"]
        fields += [lambda x, a=a, b=b, r=r: np.hypot(x[0] - a, x[1] - b) < r]
    for field in fields:
        values = resolved_cell_values(field, mesh, "key", role=role)
        np.testing.assert_array_equal(values, cell_values(field, mesh, "key"))
    assert warned == []


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle", "hexahedron", "tetrahedron"])
@pytest.mark.parametrize("radius", [0.03, 1e-5])
def test_the_size_of_a_small_ball_is_found(cell, radius):
    dim = 3 if cell.endswith("hedron") else 2
    mesh = build_mesh(MeshSpec(cells=(4,) * dim, cell=cell))
    text = f"(x - 0.51)**2 + (y - 0.27)**2 + (z - {0.74 * (dim - 2)})**2 < {radius}**2"
    loss = zone_loss(find_zones(text).on[0], lambda at, _: evaluate(text, at, "key"), Pieces(mesh), False)
    assert loss.true / (np.pi * radius**dim * (4 / 3 if dim == 3 else 1)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    "text",
    [
        "x*y - x/y + x**2 - y**3 + x**-2",
        "sin(3*x)*cos(y) + cosh(x) - hypot(x, y) + sqrt(abs(x)) + atan2(x, y)",
        "x % 0.7 + y // 0.3 + clip(x, -1, y) + max(x, y) + erf(x)",
        "where(0 < x <= y, x, -y) + (x > 1 or y) + (x and y < 0) + (not x >= y)",
        "near(x, y, 0.3) + (floor(x) == 1) - (floor(y) != 0)",
    ],
)
def test_bounds_hold(text):
    random = np.random.default_rng(0)
    lower = random.uniform(-2, 2, (5000, 2))
    upper = lower + random.random((5000, 1)) ** 3
    low, high = enclose(parse(text), {axis: (lower[:, i], upper[:, i]) for i, axis in enumerate("xy")})
    values = evaluate(text, random.uniform(lower, upper), "key")
    assert ((low <= values) & (values <= high)).all()
