"""Boxes, refinement and inactive cells."""

import basix
import numpy as np
import pytest

from stomsfem_fx.case import MeshSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import Mesh, box_mesh, connected_parts, find_place, refine
from stomsfem_fx.geometry.facets import set_keys
from stomsfem_fx.geometry.validity import check_cells
from stomsfem_fx.io.meshes import build_mesh


def test_reference_cells_are_basix_s(box):
    kind, reference = basix.CellType[box.cell_type], box.reference
    assert np.array_equal(reference.vertices, basix.geometry(kind))
    assert reference.facets.tolist() == basix.topology(kind)[box.dim - 1]
    xi = np.random.default_rng(0).random((5, box.dim))
    table = basix.create_element(basix.ElementFamily.P, kind, 1).tabulate(1, xi)[..., 0]
    assert np.allclose(reference.values(xi), table[0])
    assert np.allclose(reference.gradients(xi), table[1:].transpose(1, 2, 0))


def test_box_is_numbered_x_fastest():
    mesh = box_mesh([2, 1], size=[4, 3], origin=[1, -1])
    assert mesh.points.tolist() == [[1, -1], [3, -1], [5, -1], [1, 2], [3, 2], [5, 2]]
    assert mesh.cells.tolist() == [[0, 1, 3, 4], [1, 2, 4, 5]]
    assert mesh.volumes.tolist() == [6, 6]


def test_box_shortcuts_agree_with_the_general_way(box, facet_measure):
    general = Mesh(box.points, box.cells, box.cell_type)
    check_cells(general)
    assert np.allclose(box.volumes, general.volumes)
    assert np.array_equal(box.boundary_facets, general.boundary_facets)
    assert facet_measure(box, box.boundary_facets) == pytest.approx(2 * box.dim)


def test_refinement_conforms_and_keeps_groups(bent, facet_measure):
    fine = refine(bent, 2)
    check_cells(fine)
    assert len(fine.cells) == len(bent.cells) * 4**bent.dim
    assert np.allclose(np.bincount(fine.parent_cell, fine.volumes), bent.volumes)
    # A hanging node would add boundary.
    assert facet_measure(fine, fine.boundary_facets) == pytest.approx(2 * bent.dim)
    assert np.array_equal(fine.cell_groups["half"], np.flatnonzero(fine.midpoints[:, 0] < 0.5))
    assert np.array_equal(find_place(fine, "inlet").nodes, np.flatnonzero(fine.points[:, 0] == 0))
    assert facet_measure(fine, fine.facet_groups["inlet"]) == pytest.approx(1)


def test_refined_box_lies_in_its_parent_cells(box):
    fine = refine(box, 2)
    assert fine.is_full_box
    for parent, vertices in enumerate(box.cells):
        nodes = np.unique(fine.cells[fine.parent_cell == parent])
        assert box.reference.shape_values(box.points[vertices], fine.points[nodes]).min() > -1e-12
    assert np.allclose(np.bincount(fine.parent_cell, fine.volumes), box.volumes)


def test_refined_tetrahedra_do_not_degenerate():
    points = np.array([[0, 0, 0], [1, 0, 0], [0.5, 0.87, 0], [0.5, 0.29, 0.82]])

    def worst(times):
        mesh = refine(Mesh(points, np.array([[0, 1, 2, 3]]), "tetrahedron"), times)
        corners = mesh.points[mesh.cells]
        return (
            mesh.volumes / np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max((1, 2)) ** 3
        ).min()

    assert worst(4) == pytest.approx(worst(1), rel=0.02)


def test_active_drops_cells_nodes_and_keeps_the_bounds():
    mesh = build_mesh(MeshSpec(cells=(5, 2), size=(5, 2), refine=1, active="not (2 < x < 3 or x > 4)"))
    assert mesh.volumes.sum() == pytest.approx(6)
    assert len(mesh.points) == len(np.unique(mesh.cells)) == 40
    assert mesh.bounds.tolist() == [[0, 0], [5, 2]]
    assert not mesh.is_full_box
    assert np.array_equal(connected_parts(mesh), mesh.points[:, 0] > 2.5)
    assert len(mesh.boundary_facets) == 28
    assert np.allclose(np.floor(mesh.midpoints) + 0.5, mesh.parent.midpoints[mesh.parent_cell])


def test_active_cuts_groups(data, facet_measure):
    mesh = build_mesh(MeshSpec(file=data / "strip_41_text.msh", refine=1, active="x > 1"))
    assert mesh.volumes[mesh.cell_groups["2"]].sum() == pytest.approx(1)
    assert facet_measure(mesh, mesh.facet_groups["5"]) == pytest.approx(1)
    with pytest.raises(InputError, match="holds no facet"):
        find_place(mesh, "inlet")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: box_mesh([100_000, 100_000]), "limit"),
        (lambda: refine(box_mesh([2, 2]), 10**9), "limit"),
        (lambda: box_mesh([2, 2], cell="hexahedron"), "2D box"),
        (lambda: box_mesh([2, 2], size=[1, 0]), "positive"),
        (lambda: build_mesh(MeshSpec(cells=(2, 2), active="x > 3")), "every cell"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_keys_of_large_node_numbers_do_not_overflow():
    rows = np.random.default_rng(0).integers(2**30 - 3, 2**30 + 3, (500, 4))
    keys = set_keys(rows)
    expected = np.unique(np.sort(rows, axis=1), axis=0, return_inverse=True)[1].ravel()
    assert np.array_equal(np.unique(keys, return_inverse=True)[1], expected)
