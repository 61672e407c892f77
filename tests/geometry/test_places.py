"""Places and points."""

import numpy as np
import pytest

from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import Mesh, box_mesh, find_place, locate_point
from stomsfem_fx.io.meshes import read_mesh


def test_sides(bent, facet_measure):
    for index, name in enumerate(["left", "right", "bottom", "top", "back", "front"][: 2 * bent.dim]):
        place = find_place(bent, name)
        assert np.array_equal(place.nodes, np.flatnonzero(bent.points[:, index // 2] == index % 2))
        assert facet_measure(bent, place.facets) == pytest.approx(1)
        assert place.exterior.all()
        assert all(set(f) <= set(bent.cells[c]) for f, c in zip(place.facets, place.facet_cells, strict=True))


def test_sides_of_a_thin_mesh_far_from_the_origin():
    mesh = box_mesh([50, 4], size=[10, 1], origin=[5e5, 6.7e6])
    assert len(find_place(mesh, "bottom").nodes) == 51


def test_a_group_wins_over_a_side(box):
    mesh = Mesh(box.points, box.cells, box.cell_type, facet_groups={"left": find_place(box, "top").facets})
    assert (mesh.points[find_place(mesh, "left").nodes, 1] == 1).all()


def test_inner_line(bent, facet_measure):
    place = find_place(bent, "near(x, 0.5)")
    assert facet_measure(bent, place.facets) == pytest.approx(1)
    assert not place.exterior.any()


def test_no_facet_cuts_the_corner_between_two_lines(box, facet_measure):
    assert facet_measure(box, find_place(box, "near(x, 0) or near(y, 1)").facets) == pytest.approx(2)


def test_an_expression_finds_the_chords_of_a_curve(root):
    mesh = read_mesh(root / "meshes" / "perforated_plate.msh")
    place = find_place(mesh, "near((x - 0.3)**2 + (y - 0.5)**2, 0.028**2)")
    assert len(place.facets) == len(place.nodes) == len(mesh.facet_groups["holes"]) / 81


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("inlte", "did you mean 'inlet'.*groups are inlet"),
        (7, "unknown place '7'.*inlet"),
        ("half", "group of cells"),
        ("inlet (north)", "groups are inlet"),
        ("near(x, 7)", "no node"),
    ],
)
def test_unknown_places(bent, place, message):
    with pytest.raises(InputError, match=message) as raised:
        find_place(bent, place, "outputs.q.flux")
    assert raised.value.key == "outputs.q.flux"


def test_weights_interpolate_the_point(box, bent):
    for mesh in (box, bent):
        for point in [*np.random.default_rng(2).random((10, mesh.dim)), np.ones(mesh.dim)]:
            cells, weights = locate_point(mesh, point)
            assert np.allclose(
                np.einsum("cv,cvd->cd", weights, mesh.points[mesh.cells[cells]]), point, atol=1e-12
            )
            assert weights.min() >= 0


def test_a_node_is_in_all_its_cells(box, bent):
    for mesh in (box, bent):
        for node in range(0, len(mesh.points), 3):
            cells, weights = locate_point(mesh, mesh.points[node])
            assert np.array_equal(cells, np.flatnonzero((mesh.cells == node).any(axis=1)))
            assert np.allclose(weights, mesh.cells[cells] == node)


def test_points_outside(box, root):
    with pytest.raises(InputError, match="outside the mesh"):
        locate_point(box, [1.01] * box.dim)
    with pytest.raises(InputError, match="coordinates"):
        locate_point(box, [0.5] * (5 - box.dim))
    with pytest.raises(InputError, match="in a hole"):
        locate_point(read_mesh(root / "meshes" / "perforated_plate.msh"), [0.1, 0.1])
