"""Cells that share only a corner or an edge, and the pieces that parting them cuts off."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve

from stomsfem_fx import Study
from stomsfem_fx.case import CoarseSpec, MeshSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import Mesh, box_mesh, build_blocks, connected_parts, find_place, refine
from stomsfem_fx.geometry.subset import keep_cells, split_pinches
from stomsfem_fx.io.meshes import build_mesh

WALL = "abs(x - y - 0.5) > 0.01"
ACROSS = {"dirichlet": [{"on": "left", "value": 3}, {"on": "right", "value": 2}]}
FLUX = {"q": {"flux": "right"}}


def case(mesh, load=ACROSS, outputs=FLUX, **tables):
    fixed = {"medium": {"base": 1}, "sampler": {"samples": 2}}
    return fixed | {"mesh": mesh, "loads": {"default": load}, "outputs": outputs} | tables


def solved(*arguments, **tables):
    return Study(case(*arguments, **tables)).run(fine=True).estimate.table[0]


def voxels(image, **keys):
    return {"cells": image.shape[::-1], "active": image.astype(float)} | keys


def drawn(*rows):
    return np.array([[mark == "#" for mark in row] for row in rows[::-1]])


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle", "hexahedron", "tetrahedron"])
@pytest.mark.parametrize("halvings", [0, 1])
def test_a_diagonal_wall_does_not_leak(cell, halvings):
    image = ~np.eye(4, 8, 2, dtype=bool)
    image = image if cell in ("quadrilateral", "triangle") else np.array([image, image])
    assert solved(voxels(image, cell=cell, refine=halvings)) == pytest.approx([0], abs=1e-11)


def test_a_wall_given_by_a_formula_does_not_leak():
    assert solved({"cells": [16, 8], "size": [2, 1], "active": WALL}) == pytest.approx([0], abs=1e-11)


@pytest.mark.parametrize("upscaler", ["averaging", "gmsfem"])
def test_coarse_models_do_not_leak_through_a_wall(upscaler):
    methods = {"coarse": {"blocks": [4, 2]}, "upscaler": {"name": upscaler}, "surrogate": {"name": "direct"}}
    found = Study(case({"cells": [16, 8], "size": [2, 1], "active": WALL}, **methods)).run()
    assert found.estimate.table[0] == pytest.approx([0], abs=1e-9)


def test_a_pinch_in_a_file_does_not_leak_and_is_no_unfused_contact(tmp_path, caplog):
    box = box_mesh([2, 2])
    points, cells = np.pad(box.points, ((0, 0), (0, 1))), box.cells[[0, 3]][:, [0, 1, 3, 2]]
    meshio.write_points_cells(tmp_path / "bow.vtu", points, [("quad", cells)])
    assert solved({"file": str(tmp_path / "bow.vtu"), "refine": 1}) == pytest.approx([0], abs=1e-12)
    assert "share no nodes" not in caplog.text


def test_a_thin_inactive_layer_is_no_unfused_contact():
    edges = [[0, 0.5, 0.501, 1], [0, 0.4, 1]]
    assert solved({"edges": edges, "active": "abs(x - 0.5) > 0.01"}) == pytest.approx([0], abs=1e-12)


@pytest.mark.parametrize("shape", [(9, 11), (5, 6, 7)])
def test_pieces_are_those_of_face_connectivity_by_every_route(shape):
    image = np.random.default_rng(0).random(shape) < 0.45
    box = box_mesh(shape[::-1])
    mesh, general = keep_cells(box, image.ravel()), keep_cells(replace(box, grid=None), image.ravel())
    nodes, cells = np.unique(box.cells[image.ravel()], return_inverse=True)
    from_file = split_pinches(Mesh(box.points[nodes], cells, box.cell_type))
    labels, count = ndimage.label(image)
    assert count > ndimage.label(image, np.ones((3,) * len(shape)))[1]
    for own in (mesh, general, from_file):
        assert np.array_equal(own.points[own.cells], box.points[box.cells[image.ravel()]])
        parts = connected_parts(own)[own.cells[:, 0]]
        assert len(np.unique([parts, labels[image]], axis=1).T) == count == parts.max() + 1
        assert len(np.unique([own.cells.ravel(), mesh.cells.ravel()], axis=1).T) == len(own.points)
        assert len(own.points) == len(mesh.points)
    assert np.array_equal(box.points[mesh.active_nodes], mesh.points)
    fine, after = refine(mesh), build_mesh(MeshSpec(**voxels(image, refine=1)))
    assert np.array_equal(fine.cells, after.cells)
    assert fine.grid == after.grid
    assert np.allclose(
        np.bincount(fine.parent_cell, fine.midpoints[:, 0]) / 2**mesh.dim, mesh.midpoints[:, 0]
    )


def test_a_mesh_without_pinches_is_left_alone(bent):
    assert split_pinches(bent) is bent


def test_groups_places_and_blocks_get_both_copies(facet_measure):
    box = box_mesh([2, 2])
    line = find_place(box, "near(x, 0.5)").facets
    mesh = keep_cells(replace(box, facet_groups={"line": line}), np.array([True, False, False, True]))
    for place in ("line", "near(x, 0.5)"):
        found = find_place(mesh, place)
        assert (len(found.nodes), facet_measure(mesh, found.facets)) == (4, 1)
    assert len(build_blocks(refine(mesh), CoarseSpec(blocks=(2, 2))).coarse.points) == 8


def test_a_point_on_a_split_node_is_the_mean_of_its_sides():
    assert solved(voxels(np.eye(2)), outputs={"u": {"point": [0.5, 0.5]}}) == pytest.approx([2.5])


def test_a_users_function_has_the_mean_at_a_split_node():
    from dolfinx import mesh as dmesh
    from mpi4py import MPI

    own = dmesh.create_unit_square(MPI.COMM_WORLD, 2, 2, dmesh.CellType.quadrilateral)
    mesh = {"dolfinx": own, "refine": 1, "active": "(x - 0.5) * (y - 0.5) > 0"}
    u = Study(case(mesh)).run(fine=True).mean_function()
    x, y, _ = u.function_space.tabulate_dof_coordinates().round(9).T
    expected = np.where(abs(x - y) == 1, np.nan, 2.5 - np.sign(x + y - 1) / 2)
    np.testing.assert_allclose(u.x.array, expected)


def finite_volumes(image):
    """The flow across a unit square or cube, by two-point fluxes between cells that share a facet."""
    labels = ndimage.label(image)[0]
    image = np.isin(labels, np.intersect1d(labels[..., 0], labels[..., -1])) & image
    index = np.where(image, image.cumsum().reshape(image.shape) - 1, -1)
    pairs = np.hstack(
        [[own[:-1].ravel(), own[1:].ravel()] for own in map(index.swapaxes, [0] * 3, range(index.ndim))]
    )
    pairs, size = pairs[:, (pairs >= 0).all(axis=0)], image.sum()
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (size, size))
    left, right = (2.0 * np.isin(np.arange(size), index[..., end]) for end in (0, -1))
    matrix = diags_array((links + links.T).sum(axis=0) + left + right) - links - links.T
    return right @ spsolve(matrix.tocsc(), left) * len(image) ** (2 - image.ndim)


@pytest.mark.parametrize(("shape", "share", "halvings"), [((12, 12), 0.68, 3), ((5, 5, 5), 0.5, 2)])
def test_elements_and_finite_volumes_close_in_on_the_flow_through_a_scan(shape, share, halvings):
    image, gaps = np.random.default_rng(3).random(shape) < share, []
    for times in (halvings - 1, halvings):
        lower = finite_volumes(np.kron(image, np.ones((2**times,) * image.ndim, bool)))
        gaps.append(solved(voxels(image, refine=times))[0] / lower - 1)
    # Re-entrant corners give both methods the order 4/3, from opposite sides.
    assert 0 < gaps[1] < gaps[0] / 2.2


POCKETS = drawn("#..#", ".#..", "....", "####")


def test_outputs_leave_out_what_is_cut_off(caplog):
    image = drawn("..#.", ".#..", "....", "####")
    outputs = FLUX | {kind: {kind: 1} for kind in ("mean", "integral", "min")}
    outputs |= {"on": {"mean_on": "near(y, 0) or near(y, 1)"}, "top": {"min": "0.25 < x < 0.5"}}
    assert solved(voxels(image), outputs=outputs) == pytest.approx([0.25, 2.5, 2.5 / 4, 2, 2.5, 2.5])
    assert "2 cut-off part(s) with 33% of the volume" in caplog.text


def test_each_load_has_its_own_loose_parts():
    loads = {"a": ACROSS, "b": {"dirichlet": [{"on": "bottom", "value": 7}]}}
    found = solved(voxels(POCKETS), outputs={"u": {"integral": 16}}, loads=loads)
    assert found == pytest.approx([4 * 2.5 + 3 + 2, 4 * 7])


@pytest.mark.parametrize(
    ("load", "outputs", "message"),
    [
        ({"source": 1}, FLUX, "cut off.*It has a source"),
        ({"wells": [{"at": [0.375, 0.625], "radius": 1e-3, "rate": 0}]}, FLUX, "cut off.*or well"),
        ({}, {"u": {"point": [0.3, 0.6]}}, "outputs.u.point.*cut-off part"),
        ({}, {"u": {"max": "0.5 < y < 0.75"}}, "outputs.u.max.*cut-off part"),
    ],
)
def test_what_depends_on_a_loose_part_is_refused(load, outputs, message):
    with pytest.raises(InputError, match=message):
        Study(case(voxels(POCKETS, refine=2), ACROSS | load, outputs))


def test_a_periodic_cell_with_two_channels_and_a_pocket():
    image = drawn("####", "####", "....", ".#..", "#..#", "....", "####", "....")
    periodic = {"equation": {"periodic": ["x"]}}
    found = solved(voxels(image), {"gradient": [-1, 0]}, FLUX | {"mean": {"mean": 1}}, **periodic)
    assert found == pytest.approx([3 / 8, 0], abs=1e-12)


def test_split_nodes_on_periodic_sides_find_their_own_images():
    image = np.repeat(np.eye(2)[:, :, None], 3, axis=2)
    tables = {"equation": {"periodic": ["x"]}, "medium": {"base": "1 + 4 * (z > 0.5)"}}
    assert solved(voxels(image), {"gradient": [-1, 0, 0]}, **tables) == pytest.approx([(1 + 5) / 4])
