from dataclasses import replace

import numpy as np
import pytest

from stomsfem_fx.case import MeshSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.fields import cell_values, point_values
from stomsfem_fx.io.meshes import build_mesh


def box(**keys):
    return build_mesh(MeshSpec(**{"cells": (3, 2), "size": (3, 2)} | keys))


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "grid.txt").write_text(text)
        return {"file": tmp_path / "grid.txt"}

    return write


@pytest.mark.parametrize(
    "keys", [{}, {"refine": 2}, {"cell": "triangle", "refine": 1}, {"refine": 1, "active": "x > 1"}]
)
def test_all_kinds_of_field_agree(file, keys):
    mesh = box(origin=(0, 10), **keys)
    expected = np.floor(mesh.midpoints) @ [1, 3] - 30
    for field in (
        "floor(x) + 3*floor(y - 10)",
        lambda x: np.floor(x[0]) + 3 * np.floor(x[1] - 10),
        file("0 1 2 3 4 5"),
        np.arange(6),
        np.arange(6).reshape(2, 3),
        expected,
    ):
        np.testing.assert_array_equal(cell_values(field, mesh, "key"), expected)


def test_grids_of_another_dimension(tmp_path):
    flat, solid = box(), box(cells=(3, 2, 2), size=(3, 2, 2))
    cube = np.arange(12.0).reshape(2, 2, 3)
    np.save(tmp_path / "cube.npy", cube)
    field = {"file": tmp_path / "cube.npy"}
    np.testing.assert_array_equal(cell_values(field, solid, "key"), cube.ravel())
    np.testing.assert_array_equal(cell_values(field | {"layer": 2}, flat, "key"), cube[1].ravel())
    np.testing.assert_array_equal(cell_values(cube[:, :1], flat, "key"), cube[:, 0].ravel())
    np.testing.assert_array_equal(cell_values(cube[0], solid, "key"), np.tile(cube[0].ravel(), 2))
    with pytest.raises(InputError, match="layer ="):
        cell_values(field, flat, "key")


def test_regions_overlap_and_leave_gaps():
    mesh = replace(box(), cell_groups={"sand": np.array([1, 2, 4]), "7": np.array([4, 5])})
    field = {"regions": {"sand": "sqrt(x - 1.5)", 7: 9}}
    assert cell_values(field, mesh, "key").tolist() == [0, 0, 1, 0, 9, 9]
    assert cell_values(field | {"default": "y"}, mesh, "key").tolist() == [0.5, 0, 1, 1.5, 9, 9]
    assert point_values(field, mesh, np.array([[3, 2], [1.75, 0]]), np.array([5, 1]), "key").tolist() == [
        9,
        0.5,
    ]
    with pytest.raises(InputError, match="did you mean 'sand'\\? Known: sand, 7"):
        cell_values({"regions": {"snad": 1}}, mesh, "key")


@pytest.mark.parametrize(
    "text", ["1 2 nan\n4 5 6", "1,2,\n4,5,6", "t\n1\nk\n1 2 -999 4 5 6", "K\n1 2 1* 4 5 6 /"]
)
def test_missing_values_matter_in_active_cells_only(file, text):
    assert cell_values(file(text), box(active="x < 2 or y > 1"), "key").tolist() == [1, 2, 4, 5, 6]
    with pytest.raises(InputError, match=r"grid.txt: key: .*(NaN|-999)\) at \(2.5, 0.5\)"):
        cell_values(file(text), box(), "key")


def test_actnum_drops_cells_and_is_not_ignored_silently(file):
    field = file("ACTNUM\n0 5*1 /\nPERMX\n1 2 3 4 5 6 /\n")
    assert cell_values(field, box(active=field | {"keyword": "ACTNUM"}), "key").tolist() == [2, 3, 4, 5, 6]
    with pytest.raises(InputError, match=r"ACTNUM.*mesh\.active"):
        cell_values(field, box(), "key")


@pytest.mark.parametrize("field", [np.ones(5), lambda x: x, lambda x: 1j * x[0], np.array(["a"] * 6), np.inf])
def test_unusable_python_fields(field):
    with pytest.raises(InputError) as caught:
        cell_values(field, box(), "medium.base")
    assert caught.value.key == "medium.base"


def test_a_bad_grid_gives_one_message_on_two_ranks(tmp_path, file, launch):
    file("PERMX\n3*1 /\n")
    (tmp_path / "case.toml").write_text(
        'mesh.cells = [2, 2]\nmedium.base.file = "grid.txt"\nloads.a.dirichlet = [{on = "left", value = 0}]\n'
    )
    done = launch("stomsfem", "info", tmp_path / "case.toml", ranks=2, timeout=120)
    assert done.returncode == 2
    assert done.stderr.count("grid.txt: medium.base: 3 values, but a grid of 2 x 2 cells needs 4") == 1
