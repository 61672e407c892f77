"""Vertical sections keep their coordinates, and cells that touch without sharing nodes are refused."""

import meshio
import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import box_mesh, connected_parts, locate_point
from stomsfem_fx.geometry.contact import contacts
from stomsfem_fx.io.meshes import read_mesh
from stomsfem_fx.io.results.xdmf import write_fields

HELD = [{"on": "left", "value": 1}, {"on": "right", "value": 0}]


def solved(mesh, base=1, load=None, **more):
    case = {"mesh": mesh, "medium": {"base": base}, "loads": {"default": load or {"dirichlet": HELD}}}
    return Study(case | {"outputs": {"q": {"flux": "right"}}} | more).run().estimate.mean


def section(folder, flat, level=0.0):
    box = box_mesh((4, 4), cell="triangle")
    meshio.write_points_cells(
        folder / "a.vtu", np.insert(box.points, flat, level, 1), [("triangle", box.cells)]
    )
    return {"file": str(folder / "a.vtu")}


@pytest.mark.parametrize(
    ("flat", "base", "flow"),
    [
        (1, "where(z < 0.5, 1, 10)", 5.5),
        (1, "where(y < 0.5, 1, 10)", 5.5),
        (1, "where(x < 0.5, 1, 4)", 1.6),
        (0, "where(z < 0.5, 1, 10)", 5.5),
        (0, "where(y < 0.5, 1, 4)", 1.6),
        (0, "where(y < 0.5, 1, 10) * (x < 2)", 5.5),
        (2, "z", 3),
    ],
)
def test_names_in_each_plane(tmp_path, flat, base, flow):
    assert solved(section(tmp_path, flat, 3.0) | {"refine": 1}, base) == pytest.approx([flow])


def test_a_coordinate_that_the_mesh_lacks_is_never_silently_zero(tmp_path, caplog):
    with pytest.raises(InputError, match="plane y = 0; its coordinates are x and z, and it has no y"):
        solved(section(tmp_path, 1), "1 + y + z")
    solved({"cells": [2, 2]}, "1 + z")
    assert "z is 0 everywhere" in caplog.text


def test_places_points_and_periodic_axes_of_a_section(tmp_path):
    mesh = section(tmp_path, 1, 3.0)
    upwards = {"dirichlet": [{"on": "near(z, 1)", "value": 1}, {"on": "bottom", "value": 0}]}
    outputs = {"a": {"point": [0.2, 3, 0.7]}, "b": {"point": [0.2, 0.4]}}
    assert solved(mesh, load=upwards, outputs=outputs) == pytest.approx([0.7, 0.4])
    periodic = {"equation": {"periodic": ["z"]}, "outputs": {"q": {"flux": "bottom"}}}
    assert solved(mesh, "where(z < 0.5, 1, 4)", {"gradient": [0, 1]}, **periodic) == pytest.approx([1.6])
    with pytest.raises(InputError, match=r"plane y = 3.*\[x, z\]"):
        locate_point(read_mesh(mesh["file"]), [0.2, 0.5, 0.7])


def test_written_fields_lie_in_the_plane_of_the_file(tmp_path):
    mesh = read_mesh(path := section(tmp_path, 1, 3.0)["file"])
    write_fields(tmp_path / "u.xdmf", mesh, ["a"], mesh.points.T[:1], None)
    assert np.array_equal(meshio.read(tmp_path / "u.xdmf").points, meshio.read(path).points)


def halves(folder, dim, other=2, merged=lambda points: points[:, 0] < 0, start=0.5, tags=(1, 1)):
    """Two boxes side by side. Of the nodes that they have in common, the ``merged`` ones are shared."""
    cell, size = "triangle" if dim == 2 else "tetrahedron", [0.5, 1, 1][:dim]
    a, b = box_mesh([2] * dim, size, None, cell), box_mesh([other] * dim, size, [start, 0, 0][:dim], cell)
    points, cells = np.vstack([a.points, b.points]), np.vstack([a.cells, b.cells + len(a.points)])
    _, first, index = np.unique(points, axis=0, return_index=True, return_inverse=True)
    cells = np.where(merged(points), first[index], np.arange(len(points)))[cells]
    data = {"material": [np.repeat(tags, [len(a.cells), len(b.cells)])]}
    blocks = [("triangle" if dim == 2 else "tetra", cells)]
    meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - dim)]), blocks, cell_data=data).write(folder / "a.vtu")
    return {"file": str(folder / "a.vtu")}


SEAMS = {
    "doubled nodes": {},
    "hanging nodes": {"other": 4, "merged": lambda points: points[:, 0] >= 0},
    "joined at the ends": {"merged": lambda points: points[:, 1] % 1 == 0},
    "materials half joined": {"merged": lambda points: points[:, 1] <= 0.5, "tags": (1, 2)},
    "overlap": {"start": 0.37},
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seam", SEAMS)
def test_seams_are_refused_whatever_drives_the_flow(tmp_path, dim, seam):
    with pytest.raises(InputError, match=r"touch from \(0.(5|37), .* to \(0.5, 1"):
        solved(halves(tmp_path, dim, **SEAMS[seam]), load={"dirichlet": HELD, "source": 1})


ALONG = {"dirichlet": [{"on": "top", "value": 1}, {"on": "bottom", "value": 0}]}


def along_the_seam(mesh, shape="x < 0.5", load=ALONG, **more):
    medium = {"base": "where(x < 0.5, 1, 3)", "modes": {"a": {"shape": shape, "uniform": [-0.9, 0.9]}}}
    case = {"mesh": mesh, "medium": medium, "loads": {"default": load}, "outputs": {"q": {"flux": "bottom"}}}
    return Study(case | more)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seam", ["doubled nodes", "hanging nodes", "materials half joined"])
def test_a_seam_that_no_flow_would_cross_is_accepted(tmp_path, dim, seam):
    model = along_the_seam(halves(tmp_path, dim, **SEAMS[seam])).build()
    assert model(np.array([[0.4]])).item() == pytest.approx((1.4 + 3) / 2)


@pytest.mark.parametrize(
    ("seam", "change", "message"),
    [
        ({}, {"shape": "x < 0.5 and y < 0.5"}, "u jumps"),
        ({"other": 4}, {"load": ALONG | {"source": 1}}, "u jumps"),
        (
            {},
            {
                "load": ALONG | {"source": [{"shape": "x < 0.5", "times": "rain"}]},
                "variables": {"rain": {"normal": [0, 1]}},
            },
            "u jumps",
        ),
        ({}, {"load": {"dirichlet": [{"on": "boundary", "value": 0}], "source": 1}}, "'boundary' takes in"),
        ({"start": 0.25}, {}, "could cross a seam"),
        ({"start": 0.37}, {}, "could cross a seam"),
    ],
)
def test_a_seam_along_the_flow_is_refused_if_it_can_matter(tmp_path, seam, change, message):
    mesh = halves(tmp_path, 2, **seam) | {"refine": 1}
    with pytest.raises(InputError, match=message):
        along_the_seam(mesh, **change)


def test_a_seam_between_robin_sides_is_refused_unless_it_is_meant(tmp_path):
    mesh, load = halves(tmp_path, 2), {"robin": [own | {"coefficient": 1} for own in HELD]}
    with pytest.raises(InputError, match="touch from"):
        solved(mesh, load=load)
    assert solved(mesh | {"cracks": True}, load=load) == pytest.approx([0], abs=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_crack_with_a_tip_is_kept(tmp_path, dim):
    assert 0.5 < solved(halves(tmp_path, dim, merged=lambda points: points[:, 1] <= 0.5))[0] < 0.9


def test_a_thin_sheet_does_not_touch_itself(tmp_path):
    box = box_mesh((3, 3, 1), (1e4, 1e4, 0.1), cell="tetrahedron")
    meshio.write_points_cells(tmp_path / "a.vtu", box.points, [("tetra", box.cells)])
    mesh = read_mesh(tmp_path / "a.vtu")
    assert contacts(mesh, connected_parts(mesh)) == []
