"""Meshes of every format come back the right way up, with their groups and their data."""

import h5py
import meshio
import netCDF4
import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.case import MeshSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import box_mesh, find_place
from stomsfem_fx.geometry.fields import cell_values
from stomsfem_fx.io.grids.reader import MeshData
from stomsfem_fx.io.meshes import build_mesh, read_mesh
from stomsfem_fx.io.meshes.elements import swap_corner_order
from stomsfem_fx.io.meshes.mesh_data import values_at

NAMES = {"interval": "line", "triangle": "triangle", "quadrilateral": "quad", "tetrahedron": "tetra"}
NAMES["hexahedron"] = "hexahedron"
ACROSS = {"default": {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}}


def linear(points):
    return 1 + points @ [1, 10, 100][: points.shape[1]]


def field(mesh, path, keyword, **more):
    return cell_values({"file": str(path), "keyword": keyword, **more}, mesh, "medium.base")


def shuffled(mesh, facets=True):
    """For meshio, with the facets of the side x = 0 first, tagged 7. Cells are tagged 1, or 2 beyond x = 0.5."""
    rng = np.random.default_rng(0)
    order, cells = rng.permutation(len(mesh.points)), rng.permutation(mesh.cells)
    side, points = mesh.facet_groups["inlet"], np.pad(mesh.points[order], [(0, 0), (0, 3 - mesh.dim)])
    listed = [(mesh.reference.facet_type, side), (mesh.cell_type, cells)][not facets :]
    blocks = [(NAMES[shape], np.argsort(order)[swap_corner_order(shape, own)]) for shape, own in listed]
    middles = [points[own].mean(axis=1) for _, own in blocks]
    data = {
        "material": [np.where(own[:, 0] == 0, 7, 1 + (own[:, 0] > 0.5)).astype(np.int32) for own in middles],
        "k": [linear(own) for own in middles],
        "centre": middles,
    }
    return meshio.Mesh(points, blocks, {"head": linear(points)}, data)


def assert_groups(mesh, half, inlet, facet_measure):
    assert mesh.volumes.sum() == pytest.approx(1)
    assert mesh.cell_groups[half].tolist() == np.flatnonzero(mesh.midpoints[:, 0] < 0.5).tolist()
    facets = find_place(mesh, inlet).facets
    assert facet_measure(mesh, facets) == pytest.approx(1)
    assert not mesh.points[facets, 0].any()


def test_values_are_found_in_bent_cells_and_not_outside(bent):
    points = np.random.default_rng(0).uniform(size=(300, bent.dim))
    on_nodes = MeshData(bent, linear(bent.points), "", on_nodes=True)
    assert values_at(on_nodes, points, "key") == pytest.approx(linear(points))
    on_cells = MeshData(bent, bent.midpoints[:, 0] > 0.5, "")
    assert values_at(on_cells, points, "key").tolist() == (points[:, 0] > 0.5).tolist()
    with pytest.raises(InputError, match="no cell at"):
        values_at(on_cells, points + 0.1, "key")


@pytest.mark.parametrize("suffix", ["vtu", "xdmf", "vtk", "med"])
def test_data_and_groups_follow_their_cells(bent, tmp_path, suffix, facet_measure, capfd):
    shuffled(bent).write(path := tmp_path / f"part.{suffix}")
    capfd.readouterr()
    mesh = read_mesh(path)
    assert capfd.readouterr() == ("", "")
    assert_groups(mesh, "1", 7, facet_measure)
    assert field(mesh, path, "K") == pytest.approx(linear(mesh.midpoints))
    assert field(bent, path, "k") == pytest.approx(linear(bent.midpoints))
    assert field(mesh, path, "centre", column=2) == pytest.approx(mesh.midpoints[:, 1])
    fine = build_mesh(MeshSpec(file=path, refine=1, active="y < 0.6"))
    assert field(fine, path, "head") == pytest.approx(linear(fine.midpoints))
    labels = field(fine, path, "material", values={1: 3.0, 2: 4.0})
    assert labels.tolist() == (3 + (fine.midpoints[:, 0] > 0.5)).tolist()
    with pytest.raises(InputError, match=r"unknown array 'porosity'.*head"):
        field(mesh, path, "porosity")
    with pytest.raises(InputError, match="3 components"):
        field(mesh, path, "centre")


@pytest.mark.parametrize("kind", ["gmsh22", "gmsh"])
@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_views(bent, tmp_path, kind, binary):
    written = shuffled(bent, facets=False)
    with np.printoptions(legacy="1.25"):  # meshio writes the repr of NumPy's numbers
        written.write(path := tmp_path / "part.msh", kind, binary=binary)
    assert field(bent, path, "k") == pytest.approx(linear(bent.midpoints))
    assert field(bent, path, "head") == pytest.approx(linear(bent.midpoints))
    assert field(bent, path, "centre", column=1) == pytest.approx(bent.midpoints[:, 0])


OTHERS = "mesh meshb bdf inp e xml vol su2 avs f3grid mdpa tec node post ugrid h5m cgns vtk med obj off ply stl msh"


@pytest.mark.parametrize("suffix", OTHERS.split())
def test_other_formats_whole_and_cut_short(tmp_path, suffix, capfd):
    cell, dim = ("triangle", 2) if suffix in ("obj", "off", "ply", "stl") else ("tetrahedron", 3)
    box, path = box_mesh((2, 1, 1)[:dim], (1, 2, 3)[:dim], cell=cell), tmp_path / f"part.{suffix}"
    points = np.pad(box.points, [(0, 0), (0, 3 - dim)])
    with np.printoptions(legacy="1.25"):
        meshio.write_points_cells(
            path,
            points,
            [(NAMES[cell], box.cells.astype(np.int64))],
            file_format={"msh": "ansys"}.get(suffix),
        )
    capfd.readouterr()
    assert sorted(read_mesh(path).midpoints.round(9).tolist()) == sorted(box.midpoints.round(9).tolist())
    content = path.read_bytes()
    for share in (0.02, 0.1, 0.3):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match=f"part.{suffix}"):
            read_mesh(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("suffix", "array"), [("mesh", "medit:ref"), ("bdf", "nastran:ref")])
def test_references_are_groups_in_files_from_windows(bent, tmp_path, suffix, array, facet_measure):
    written = shuffled(bent)
    written.point_data, written.cell_data = {}, {array: written.cell_data["material"]}
    written.write(path := tmp_path / f"part.{suffix}")
    path.write_text(path.read_text().replace("\n", "\r\n"), encoding="utf-16")
    assert_groups(read_mesh(path), "1", 7, facet_measure)


def test_names_in_su2_and_flac3d(tmp_path):
    (path := tmp_path / "a.su2").write_text(
        "NDIME= 2\nNELEM= 1\n9 0 1 2 3 0\nNPOIN= 4\n0 0 0\n1 0 1\n1 1 2\n0 1 3\nNMARK= 2\n"
        "MARKER_TAG= wall\nMARKER_ELEMS= 1\n3 0 1\nMARKER_TAG= inlet\nMARKER_ELEMS= 1\n3 3 0\n"
    )
    assert sorted(read_mesh(path).facet_groups["inlet"][0]) == [0, 3]
    (path := tmp_path / "a.f3grid").write_text(
        "G 1 0 0 0\nG 2 1 0 0\nG 3 0 1 0\nG 4 0 0 1\nG 5 0 0 -1\nZ T4 1 1 2 3 4\nZ T4 2 1 3 2 5\n"
        'ZGROUP "upper" SLOT 1\n1\nF T3 1 1 2 4\n'
    )
    assert [own.tolist() for name, own in read_mesh(path).cell_groups.items() if "upper" in name] == [[0]]


def test_med_families(bent, tmp_path, facet_measure):
    written = shuffled(bent)
    written.cell_data = {"cell_tags": [-own for own in written.cell_data["material"]]}
    written.cell_tags = {-1: ["clay", "all"], -2: ["all"], -7: ["river"]}
    written.write(tmp_path / "part.med")
    assert_groups(mesh := read_mesh(tmp_path / "part.med"), "clay", "river", facet_measure)
    assert len(mesh.cell_groups["all"]) == len(mesh.cells)


@pytest.mark.parametrize("counts", [(4, 3, 2), (4, 1, 3)])
def test_structured_vtk(tmp_path, counts):
    box = box_mesh([n - 1 for n in counts if n > 1], [n - 1 for n in counts if n > 1])
    (path := tmp_path / "grid.vtk").write_text(
        "# vtk DataFile Version 5.1\ngrid\nASCII\nDATASET STRUCTURED_POINTS\n"
        f"DIMENSIONS {' '.join(map(str, counts))}\nORIGIN 0 0 0\nSPACING 1 1 1\nCELL_DATA 6\n"
        f"SCALARS k double\nLOOKUP_TABLE default\n{' '.join(map(str, linear(box.midpoints)))}\n"
    )
    assert field(mesh := read_mesh(path), path, "k") == pytest.approx(linear(mesh.midpoints))
    path.write_text(path.read_text().replace("DIMENSIONS 4", "DIMENSIONS 4000000000"))
    with pytest.raises(InputError, match="too many"):
        read_mesh(path)


def sides_on_inlet(written, table):
    """Pairs of an element and a side, both from 1. ``table`` has the sides' nodes as the manuals give them."""
    at_inlet = written.points[written.cells[0].data, 0] == 0
    return [
        (row + 1, side + 1)
        for side, nodes in enumerate(table.split())
        for row in np.flatnonzero(at_inlet[:, [int(node) - 1 for node in nodes]].all(axis=1))
    ]


def test_abaqus_sets_and_surfaces(bent, tmp_path, facet_measure):
    kind, table = {
        "triangle": ("DC2D3", "12 23 31"),
        "quadrilateral": ("CPE4P", "12 23 34 41"),
        "tetrahedron": ("C3D4", "123 142 243 341"),
        "hexahedron": ("DC3D8", "1234 5876 1562 2673 3784 4851"),
    }[bent.cell_type]
    written = shuffled(bent, facets=False)

    def lines(rows):
        return "".join(", ".join(map(str, row)) + "\n" for row in rows)

    nodes = [(10 * n + 10, *point) for n, point in enumerate(written.points[:, : bent.dim])]
    (tmp_path / "nodes.txt").write_text(
        f"*Node\n{lines(nodes[:5])}** a comment\n{lines(nodes[5:7])}*NODE\n{lines(nodes[7:])}"
    )
    (path := tmp_path / "job.inp").write_text(
        f"*Heading\n*Part, name=P\n*Include, input=nodes.txt\n*Element, type={kind}, elset=All\n"
        + lines((n + 1, *(10 * own + 10)) for n, own in enumerate(written.cells[0].data))
        + "*End Part\n*Assembly\n*Instance, name=P-1, part=P\n*End Instance\n*Elset, elset=Clay, instance=P-1\n"
        + lines([1 + np.flatnonzero(written.cell_data["material"][0] == 1)])
        + "*Nset, nset=Held, instance=P-1\n"
        + lines([10 + 10 * np.flatnonzero(written.points[:, 0] == 0)])
        + "*Surface, type=ELEMENT, name=River\n"
        + lines((f"P-1.{row}", f"S{side}") for row, side in sides_on_inlet(written, table))
        + "*End Assembly\n*Node Output\nNT\n"
    )
    for name in ("River", "Held"):
        assert_groups(read_mesh(path), "Clay", name, facet_measure)
    path.write_text(path.read_text().replace("*End Assembly", "*Instance, name=P-2, part=P"))
    with pytest.raises(InputError, match="several parts or instances"):
        read_mesh(path)


@pytest.mark.parametrize("form", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_exodus_blocks_side_sets_and_variables(bent, tmp_path, form, facet_measure):
    kind, table = {
        "triangle": ("TRI3", "12 23 31"),
        "quadrilateral": ("QUAD4", "12 23 34 41"),
        "tetrahedron": ("TETRA4", "124 234 143 132"),
        "hexahedron": ("HEX8", "1265 2376 3487 1584 1432 5678"),
    }[bent.cell_type]
    written = shuffled(bent, facets=False)
    order = np.argsort(written.cell_data["material"][0], kind="stable")
    cells = written.cells[0].data = written.cells[0].data[order]
    arrays = {f"coord{axis}": own for axis, own in zip("xyz"[: bent.dim], written.points.T, strict=False)}
    arrays["elem_ss1"], arrays["side_ss1"] = np.transpose(sides_on_inlet(written, table))
    for block, own in enumerate(np.split(cells, 2), start=1):
        arrays[f"connect{block}"] = own + 1
        arrays[f"vals_elem_var1eb{block}"] = linear(written.points[own].mean(axis=1))[None]
    for key, names in {"eb_names": ["clay", ""], "ss_names": ["river"], "name_elem_var": ["k"]}.items():
        arrays[key] = np.array(names, "S33").view("S1").reshape(-1, 33)
    arrays |= {"eb_prop1": np.array([30, 20]), "ss_prop1": np.array([5])}
    with netCDF4.Dataset(path := tmp_path / "part.exo", "w", format=form) as file:
        for key, own in arrays.items():
            axes = [file.createDimension(f"{key}_{axis}", size) for axis, size in enumerate(own.shape)]
            file.createVariable(key, "i4" if own.dtype.kind == "i" else own.dtype, axes)[:] = own
        file["connect1"].elem_type = file["connect2"].elem_type = kind
    assert_groups(mesh := read_mesh(path), "clay", "river", facet_measure)
    assert_groups(mesh, "30", 5, facet_measure)
    assert field(bent, path, "k") == pytest.approx(linear(bent.midpoints))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="truncated"):
        read_mesh(path)


def test_facet_tags_in_a_second_file(bent, tmp_path, facet_measure):
    both, path = shuffled(bent), tmp_path / "mesh.xdmf"
    for name, block, tags in zip(("facet_mesh", "mesh"), both.cells, both.cell_data["material"], strict=True):
        meshio.Mesh(both.points, [block], cell_data={"name_to_read": [tags]}).write(tmp_path / f"{name}.xdmf")
    assert_groups(read_mesh(path), "1", 7, facet_measure)
    # OpenGeoSys keeps each boundary as a mesh with nodes of its own.
    nodes, local = np.unique(both.cells[0].data, return_inverse=True)
    boundary = meshio.Mesh(both.points[nodes], [(both.cells[0].type, local.reshape(len(both.cells[0]), -1))])
    boundary.write(river := tmp_path / "river.vtu")
    assert_groups(build_mesh(MeshSpec(file=path, tags=[river])), "1", "river", facet_measure)
    boundary.points += 0.01
    boundary.write(river)
    with pytest.raises(InputError, match=r"river.vtu.*not one of the mesh"):
        build_mesh(MeshSpec(file=path, tags=river))


def test_opengeosys_xdmf_with_a_quadrilateral_and_two_triangles(tmp_path):
    arrays = {
        "geometry": [[x, y, 0.0] for y in (0, 1) for x in (0, 1, 2)],
        "topology": [4, 1, 2, 5, 2, 2, 0, 3, 5, 0, 1, 4, 3, 4, 1, 5, 4],
        "MaterialIDs": [1, 9, 0, 1],
        "k": [[3.0, 0], [9, 0], [2, 0], [3, 0]],
    }
    items = {}
    with h5py.File(tmp_path / "ogs.h5", "w") as store:
        for name, own in arrays.items():
            store[f"meshes/a/{name}"] = [own, np.zeros_like(own)]
            size, rank = " ".join(map(str, np.shape(own))), np.ndim(own) + 1
            slab = f"{'0 ' * rank}:{'1 ' * rank}:1 {size}:2 {size}"
            items[name] = (
                f'<DataItem Dimensions="{size}" Format="HDF">ogs.h5:/meshes/a/{name}|{slab}</DataItem>'
            )
    data = [
        f'<Attribute Center="Cell" Name="{n}" Type="None">{items[n]}</Attribute>'
        for n in ("MaterialIDs", "k")
    ]
    (path := tmp_path / "ogs.xdmf").write_text(
        '<Xdmf><Domain><Grid CollectionType="Temporal" GridType="Collection"><Grid GridType="Uniform">'
        f'<Geometry Type="XYZ">{items["geometry"]}</Geometry><Topology Dimensions="4" Type="Mixed">'
        f"{items['topology']}</Topology>{''.join(data)}</Grid></Grid></Domain></Xdmf>"
    )
    mesh = read_mesh(path)
    assert mesh.midpoints[mesh.cell_groups["0"], 0].max() < 1
    assert field(mesh, path, "k", column=1).tolist() == (2 + (mesh.midpoints[:, 0] > 1)).tolist()


def test_functions_and_tags_that_dolfinx_writes(tmp_path):
    import dolfinx
    from mpi4py import MPI

    own = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 2)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path := tmp_path / "k.xdmf", "w") as file:
        file.write_mesh(own)
        for name, element in (("k", ("DG", 0)), ("head", ("Lagrange", 1))):
            function = dolfinx.fem.Function(dolfinx.fem.functionspace(own, element), name=name)
            function.interpolate(lambda x: linear(x.T))
            file.write_function(function)
    mesh = read_mesh(path)
    for name in ("k", "head"):
        assert field(mesh, path, name) == pytest.approx(linear(mesh.midpoints))


@pytest.mark.parametrize("scale", [1, 0.001])
def test_conductivity_from_the_mesh_file_follows_its_scale(tmp_path, scale):
    box = box_mesh((2, 2, 2))
    cells, data = [("hexahedron", swap_corner_order("hexahedron", box.cells))], {"k": [[1.0, 4.0] * 4]}
    meshio.Mesh(box.points, cells, cell_data=data).write(path := tmp_path / "k.vtu")
    case = {
        "mesh": {"file": str(path), "scale": scale, "refine": 1},
        "medium": {"base": {"file": str(path), "keyword": "k"}},
        "loads": ACROSS,
        "outputs": {"q": {"flux": "right"}},
    }
    assert Study(case).run().estimate.mean == pytest.approx([1.6 * scale])
