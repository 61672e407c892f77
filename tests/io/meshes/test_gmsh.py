"""Gmsh files, and what is done with the elements of any file."""

import meshio
import numpy as np
import pytest

from stomsfem_fx import InputError, Study
from stomsfem_fx.geometry import find_place
from stomsfem_fx.io.meshes import read_mesh

FORMS = ["22_text", "22_binary", "41_text", "41_binary", "41_second_order", "41_partitioned"]
SQUARE = {1: (0, 0, 0), 2: (1, 0, 0), 3: (1, 1, 0), 4: (0, 1, 0)}
TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON, PRISM, PYRAMID = range(2, 8)


@pytest.fixture
def written(tmp_path):
    """Read back nodes {number: point} and elements (type, group, nodes...) as a 2.2 file."""

    def read(nodes, elements):
        lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
        lines += [" ".join(map(str, [number, *point])) for number, point in nodes.items()]
        lines += ["$EndNodes", "$Elements", len(elements)]
        lines += [" ".join(map(str, [i + 1, e[0], 2, e[1], 1, *e[2:]])) for i, e in enumerate(elements)]
        (tmp_path / "a.msh").write_text("\n".join(map(str, [*lines, "$EndElements"])))
        return read_mesh(tmp_path / "a.msh")

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_regions(data, form, facet_measure, caplog):
    mesh = read_mesh(data / f"strip_{form}.msh")
    # Format 2.2 cannot hold groups together with elements in none.
    assert mesh.volumes.sum() == pytest.approx(2 if form.startswith("22") else 3)
    assert mesh.dim == 2 and len(np.unique(mesh.cells)) == len(mesh.points)
    areas = {name: mesh.volumes[cells].sum() for name, cells in mesh.cell_groups.items()}
    assert areas == pytest.approx({"first square": 1, "1": 1, "2": 2})
    lengths = {name: facet_measure(mesh, facets) for name, facets in mesh.facet_groups.items()}
    assert lengths == pytest.approx({"inlet": 1, "1": 1, "5": 2})
    assert set(mesh.points[find_place(mesh, 5).nodes, 0]) == {0, 1}
    assert ("higher-order" in caplog.text) == (form == "41_second_order")


@pytest.mark.parametrize("name", ["perforated_plate", "l_shape_fault", "bracket"])
def test_bundled_meshes_agree_with_meshio(root, tmp_path, name):
    path = root / "meshes" / f"{name}.msh"
    mesh, other = read_mesh(path), meshio.read(path)
    kind = "tetra" if mesh.dim == 3 else "triangle"
    assert np.array_equal(mesh.points[mesh.cells], other.points[other.cells_dict[kind]][..., : mesh.dim])
    for group, cells in mesh.cell_groups.items():
        assert group.isdigit() or np.array_equal(cells, other.cell_sets_dict[group][kind])
    # Unlike Gmsh, meshio gives one header to each block of binary elements.
    meshio.write(tmp_path / "a.msh", other, "gmsh22", binary=True)
    again = read_mesh(tmp_path / "a.msh")
    assert np.array_equal(again.points[again.cells], mesh.points[mesh.cells])
    assert again.facet_groups.keys() == mesh.facet_groups.keys()


@pytest.mark.parametrize(
    ("name", "cells", "groups"),
    [
        ("skfem_annulus.msh", 98, "exter inter all"),
        ("skfem_square.msh", 184, "left right top"),
        ("skfem_tagged_gmsh4.msh", 80, "tagged test"),
        ("skfem_mixedtriquad.msh", 16 + 2 * 36, "boundary domain"),
        ("skfem_quadratic_tri.msh", 119, ""),
        ("skfem_cylinder_stokes.msh", 293, ""),
        ("skfem_box.msh", 1105, "front back top"),
        ("petsc_square_quad.msh", 196, "leftside Interior"),
        ("ferrite_matrix-inclusion.msh", 186, "inclusions matrix left"),
        ("dolfinx_cooks_tri_mesh.xdmf", 104, ""),
    ],
)
def test_public_meshes(public_data, name, cells, groups):
    mesh = read_mesh(public_data / "meshes" / name)
    assert len(mesh.cells) == cells
    assert all(len((mesh.cell_groups | mesh.facet_groups)[group]) for group in groups.split())


@pytest.mark.parametrize("name", ["skfem_box.msh", "skfem_mixedtriquad.msh", "dolfinx_cooks_tri_mesh.xdmf"])
def test_the_default_methods_meet_their_tolerance(public_data, name):
    case = {
        "mesh": {"file": public_data / "meshes" / name},
        "medium": {
            "kind": "affine",
            "base": 1,
            "modes": {"a": {"shape": "sin(7*x) > 0", "uniform": [0, 10]}},
        },
        "loads": {"default": {"source": 1, "dirichlet": [{"on": "boundary", "value": 0}]}},
    }
    assert Study(case).check(3)["errors"]["total"]["l2"] < 1e-3


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("cp1252", " \r\n"), ("utf-8", "\r")]
)
def test_encodings_and_line_ends(data, tmp_path, encoding, newline):
    text = (data / "strip_41_text.msh").read_text().replace("inlet", "entrée").replace("\n", newline)
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert "entrée" in read_mesh(tmp_path / "a.txt").facet_groups


def test_huge_unordered_node_numbers_and_a_cell_in_no_group(written):
    nodes = {10**15: (0, 0, 5), 7: (1, 0, 5), 3: (1, 1, 5), 90: (0, 1, 5), 4: (9, 9, 9)}
    mesh = written(nodes, [(TRIANGLE, 0, 10**15, 7, 3), (TRIANGLE, 4, 10**15, 90, 3)])
    assert mesh.volumes.tolist() == [0.5, 0.5] and len(mesh.points) == 4
    assert {name: cells.tolist() for name, cells in mesh.cell_groups.items()} == {"4": [1]}


@pytest.mark.parametrize(
    ("moved", "elements", "area", "note"),
    [
        ({5: (2, 0, 0)}, [(QUADRILATERAL, 1, 1, 2, 3, 4), (TRIANGLE, 2, 2, 5, 3)], 1, "cut into 3 triangles"),
        ({2: (0.4, 0.6, 0)}, [(QUADRILATERAL, 1, 1, 2, 3, 4)], 0.4, "not convex"),
        ({3: (0.3, 0.3, 0)}, [(QUADRILATERAL, 1, 1, 4, 3, 2)], 0.3, "not convex"),
        ({}, [(QUADRILATERAL, 1, 1, 2, 3, 3)], 0.5, "collapsed"),
        ({}, [(QUADRILATERAL, 1, 1, 2, 3, 4), (1, 8, 1, 3)], 1, "no side of any cell"),
        (
            {5: (0, 0, 0), 6: (1, 1, 0)},
            [(TRIANGLE, 1, 1, 2, 3), (TRIANGLE, 2, 5, 6, 4)],
            0.5,
            "nothing flows",
        ),
    ],
)
def test_conversions_are_noted(written, caplog, moved, elements, area, note):
    mesh = written(SQUARE | moved, elements)
    assert mesh.volumes[mesh.cell_groups["1"]].sum() == pytest.approx(area)
    assert note in caplog.text


@pytest.mark.parametrize("seed", range(5))
def test_mixed_solids_become_conforming_tetrahedra(written, facet_measure, seed):
    """A cube with a pyramid on top and a prism at its side, under any numbering."""
    points = [
        *SQUARE.values(),
        *((x, y, 1) for x, y, _ in SQUARE.values()),
        (0.5, 0.5, 2),
        (2, 0, 0),
        (2, 0, 1),
    ]
    n = 1 + np.random.default_rng(seed).permutation(len(points))
    solids = [(HEXAHEDRON, 1, *n[:8]), (PYRAMID, 2, *n[4:9]), (PRISM, 3, *n[[1, 9, 2, 5, 10, 6]])]
    mesh = written(dict(zip(n, points, strict=True)), [*solids, (QUADRILATERAL, 4, *n[:4])])
    assert [mesh.volumes[mesh.cell_groups[g]].sum() for g in "123"] == pytest.approx([1, 1 / 3, 1 / 2])
    assert facet_measure(mesh, mesh.boundary_facets) == pytest.approx(6 + 5**0.5 + 2**0.5)
    assert facet_measure(mesh, mesh.facet_groups["4"]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("moved", "elements", "message"),
    [
        ({4: (2, 2, 0)}, [(TRIANGLE, 1, 1, 2, 3), (TRIANGLE, 1, 1, 3, 4)], "no area"),
        ({}, [(TRIANGLE, 1, 1, 2, 3), (TRIANGLE, 1, 1, 1, 4)], "no area"),
        ({}, [(TETRAHEDRON, 1, 1, 2, 3, 4)], "no volume"),
        ({4: (0.8, 0.2, 0)}, [(TRIANGLE, 1, 1, 2, 3), (TRIANGLE, 1, 1, 3, 4)], "inverted"),
        ({5: (0, 2, 0)}, [(TRIANGLE, 1, 1, 3, n) for n in (2, 4, 5)], "overlap"),
        ({}, [(QUADRILATERAL, 1, 1, 2, 4, 3)], "twisted"),
        ({4: (0, 1, 1)}, [(TRIANGLE, 1, 1, 2, 3), (TRIANGLE, 1, 1, 3, 4)], "Physical Volume"),
        ({}, [(1, 1, 1, 2)], "no 2D or 3D cells"),
        ({}, [(TRIANGLE, 1, 1, 2, 9)], "node 9"),
        ({2: ("nan", 0, 0)}, [(TRIANGLE, 1, 1, 2, 3)], "not finite"),
        ({2: ("1,5", 0, 0)}, [(TRIANGLE, 1, 1, 2, 3)], "'1,5'"),
        ({}, [(TRIANGLE, 1, 1, 2, 3, 4)], "more numbers"),
        ({}, [(200, 1, 1, 2, 3)], "type 200"),
    ],
)
def test_faulty_meshes_are_refused(written, moved, elements, message):
    with pytest.raises(InputError, match=message) as raised:
        written(SQUARE | moved, elements)
    assert raised.value.file.name == "a.msh" and raised.value.key == "mesh.file"
