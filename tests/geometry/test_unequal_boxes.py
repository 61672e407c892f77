"""Boxes of unequal cells, against layered solutions and against the same mesh without its structure."""

import meshio
import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.case import CoarseSpec, MeshSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.constraints import Constraints
from stomsfem_fx.geometry import Mesh, build_blocks, locate_point, refine
from stomsfem_fx.geometry.box import box_with_edges
from stomsfem_fx.geometry.fields import cell_values
from stomsfem_fx.io.meshes import build_mesh

EDGES = [[0, 0.1, 0.3, 1.5, 2], [-1, -0.9, 0, 2], [5, 5.5, 5.6]]
ACROSS = {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}
LAYERS = np.array([1.0, 20, 3, 0.5])


def case(mesh, base, load=ACROSS, **tables):
    fixed = {"outputs": {"q": {"flux": "right"}}, "sampler": {"samples": 2}}
    return fixed | {"mesh": mesh, "medium": {"base": base}, "loads": {"default": load}} | tables


def in_series(dim):
    return np.prod([np.ptp(own) for own in EDGES[1:dim]]) / (np.diff(EDGES[0]) / LAYERS).sum()


def test_shortcuts_agree_with_the_general_way(box):
    coarse = box_with_edges(EDGES[: box.dim], box.cell_type)
    mesh = refine(coarse)
    general = Mesh(mesh.points, mesh.cells, mesh.cell_type)
    assert (mesh.grid, mesh.is_full_box, mesh.is_structured) == (None, False, True)
    assert np.allclose(mesh.edges[0], [0, 0.05, 0.1, 0.2, 0.3, 0.9, 1.5, 1.75, 2])
    assert np.allclose(mesh.volumes, general.volumes)
    assert np.array_equal(mesh.boundary_facets, general.boundary_facets)
    for cell in range(0, len(mesh.cells), 29):
        assert locate_point(coarse, mesh.midpoints[cell])[0].tolist() == [mesh.parent_cell[cell]]
        corner = mesh.points[mesh.cells[cell, 0]]
        assert np.array_equal(locate_point(mesh, corner)[0], locate_point(general, corner)[0])


def test_equal_edges_make_an_equal_box():
    assert box_with_edges([5e6 + 0.1 * np.arange(8), [0, 1]]).grid == (7, 1)


@pytest.mark.parametrize("halvings", [0, 1])
def test_layers_in_series_with_an_array_that_goes_cell_by_cell(box, halvings):
    mesh = {"edges": EDGES[: box.dim], "cell": box.cell_type, "refine": halvings}
    found = Study(case(mesh, np.tile(LAYERS, (3, 1)))).run(fine=True)
    assert found.estimate.table[0] == pytest.approx([in_series(box.dim)])


def test_files_of_the_boxs_counts_go_cell_by_cell_and_others_by_position(tmp_path):
    values = np.arange(12.0).reshape(3, 4) + 1
    np.save(tmp_path / "k.npy", values)
    np.savetxt(tmp_path / "k.txt", values.ravel())
    np.save(tmp_path / "stack.npy", np.array([values, values]))
    mesh = build_mesh(MeshSpec(edges=EDGES[:2], refine=1, active=values > 1))
    expected = np.kron(values, np.ones((2, 2))).ravel()
    expected = expected[expected > 1]
    for field in ({"file": tmp_path / "k.npy"}, {"file": tmp_path / "k.txt"}, values.ravel()):
        assert np.array_equal(cell_values(field, mesh, "k"), expected)
    by_position = np.arange(16)[None]
    assert np.array_equal(cell_values(by_position, mesh, "k"), np.floor(8 * mesh.midpoints[:, 0] + 1e-9))
    medium = {"kind": "ensemble", "draws": "realisations", "files": str(tmp_path / "stack.npy")}
    stack, one = case({"edges": EDGES[:2]}, 1, medium=medium), case({"edges": EDGES[:2]}, values)
    assert Study(stack).run(fine=True).estimate.table[0] == pytest.approx(Study(one).run().estimate.table[0])


@pytest.mark.parametrize("upscaler", ["msfem", "spectral", "gmsfem", "averaging"])
def test_upscalers_are_exact_on_layers_that_the_blocks_follow(upscaler):
    methods = {"coarse": {"blocks": [4, 2]}, "upscaler": {"name": upscaler}, "surrogate": {"name": "direct"}}
    found = Study(case({"edges": EDGES[:2], "refine": 2}, LAYERS[None], **methods)).run()
    assert found.estimate.table[0] == pytest.approx([in_series(2)])


def test_blocks_and_the_order_of_elimination_are_those_of_the_equal_box(box):
    meshes = {"edges": EDGES[: box.dim]}, {"cells": [4, 3, 2][: box.dim]}
    studies = [Study(case(own | {"cell": box.cell_type, "refine": 1}, 1)) for own in meshes]
    blocks = [build_blocks(own.mesh, CoarseSpec(blocks=(3,) * box.dim)) for own in studies]
    assert np.array_equal(blocks[0].labels, blocks[1].labels)
    assert np.array_equal(blocks[0].coarse.fine_nodes, blocks[1].coarse.fine_nodes)
    held = [Constraints(own.fem, own.loads[0].dirichlet_nodes) for own in studies]
    assert np.array_equal(held[0].elimination_order(held[0].free), held[1].elimination_order(held[1].free))


def test_whole_inactive_blocks_leave_coarse_cells():
    mesh = build_mesh(MeshSpec(edges=EDGES[:2], refine=1, active="x < 0.3 or y < 0"))
    assert len(build_blocks(mesh, CoarseSpec(blocks=(2, 3))).coarse.cells) == 5


def test_wells_and_periodic_sides_are_as_on_the_same_mesh_from_a_file(tmp_path):
    edges = [np.linspace(0, 1, 15) ** 2, np.linspace(0, 1, 13) ** 1.5]
    mesh = box_with_edges(edges)
    points = np.pad(mesh.points, ((0, 0), (0, 1)))
    meshio.write_points_cells(tmp_path / "box.vtu", points, [("quad", mesh.cells[:, [0, 1, 3, 2]])])
    load = ACROSS | {"wells": [{"name": "w", "at": [0.21, 0.33], "radius": 1e-3, "rate": -1}]}
    outputs = {"q": {"flux": "right"}, "w": {"well": "w"}, "u": {"point": [0.6, 0.1]}}
    found = [
        Study(case(own, "1 + x*y", load, outputs=outputs, equation={"periodic": ["y"]})).run(fine=True)
        for own in ({"edges": edges}, {"file": str(tmp_path / "box.vtu")})
    ]
    assert found[0].estimate.table == pytest.approx(found[1].estimate.table, rel=1e-9)


@pytest.mark.parametrize(("dim", "across"), [(2, 0), (2, 1), (3, 2)])
def test_a_rough_field_on_unequal_layers_has_its_covariance(dim, across):
    edges = [np.linspace(0, 1, count) for count in ((42, 41) if dim == 2 else (14, 13, 10))]
    edges[across] = edges[across] ** 1.7
    lengths = [0.1, 0.07, 0.2][:dim]
    medium = {"kind": "gaussian", "covariance": "exponential", "lengths": lengths, "transform": "exp"}
    study = Study(case({"edges": edges, "active": "x + y < 1.8"}, 0, medium=medium))
    field, points = study.medium.field, study.mesh.midpoints / lengths
    assert "layers" in field.method
    cells = np.arange(0, len(points), 97)
    rows = field.adjoint(np.eye(len(cells)), cells)
    exact = np.exp(-np.linalg.norm(points[cells, None] - points, axis=2))
    assert abs(field.sample(rows) - exact).max() < 1e-6
    assert abs(rows @ rows.T - exact[:, cells]).max() < 1e-6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"edges": [[0, 1], [0, 2, 2]]}, "mesh.edges.*along y must rise, but 2 follows 2"),
        ({"edges": [[0, 1], [3]]}, "mesh.edges.*two or more"),
        ({"edges": [[0, 1], [0, 1e-15, 1]]}, "mesh.edges.*round-off"),
        ({"edges": [0, 1]}, "mesh.edges"),
        ({"edges": [[0, 1], [0, 1]], "size": [1, 1]}, "mesh.size"),
        ({"edges": [[0, 1], [0, 1]], "cell": "hexahedron"}, "mesh.cell.*2D box"),
        ({"edges": [[0, 1], [0, 1]], "cells": [1, 1]}, "only one of"),
    ],
)
def test_bad_edges_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Study(case(keys, 1))
