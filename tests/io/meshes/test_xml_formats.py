"""XDMF and VTU files as other programs write them."""

import meshio
import numpy as np
import pytest

from stomsfem_fx.errors import InputError
from stomsfem_fx.io.meshes import read_mesh

NAMES = {"triangle": "triangle", "quadrilateral": "quad", "tetrahedron": "tetra", "hexahedron": "hexahedron"}
ROUND = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.xdmf", {"data_format": "HDF"}),
        ("a.xdmf", {"data_format": "XML"}),
        ("a.xdmf", {"data_format": "Binary"}),
        ("a.vtu", {"binary": False}),
        ("a.vtu", {"compression": None}),
        ("a.vtu", {"compression": "zlib", "header_type": "UInt64"}),
        ("a.vtu", {"compression": "lzma"}),
    ],
)
def test_cells_and_facets_with_tags(bent, tmp_path, facet_measure, name, options):
    facet_type = bent.reference.facet_type
    cells = bent.cells[:, ROUND.get(bent.cell_type, slice(None))]
    facets = bent.facet_groups["inlet"][:, ROUND.get(facet_type, slice(None))]
    tags = [np.full(len(facets), 3), np.where(bent.midpoints[:, 0] < 0.5, 3, 4)]
    noise = [np.linspace(0.1, 0.9, len(part)) for part in tags]
    blocks = [(NAMES.get(facet_type, "line"), facets), (NAMES[bent.cell_type], cells)]
    cell_data = {"porosity": noise, "gmsh:geometrical": [part + 7 for part in tags], "zone": tags}
    meshio.write(tmp_path / name, meshio.Mesh(bent.points, blocks, cell_data=cell_data), **options)
    mesh = read_mesh(tmp_path / name)
    assert np.array_equal(mesh.cells, bent.cells) and np.allclose(mesh.points, bent.points, atol=1e-10)
    assert list(mesh.cell_groups) == ["3", "4"]
    assert np.array_equal(mesh.cell_groups["3"], bent.cell_groups["half"])
    assert facet_measure(mesh, mesh.facet_groups["3"]) == pytest.approx(1)


@pytest.mark.parametrize("name", ["a.xdmf", "a.vtu"])
def test_several_arrays_of_tags(tmp_path, name):
    points, cells = [[0, 0], [1, 0], [1, 1], [0, 1]], [("triangle", [[0, 1, 2], [0, 2, 3]])]
    meshio.write(
        tmp_path / name, meshio.Mesh(points, cells, cell_data={"layer": [[1, 2]], "Material": [[2, 1]]})
    )
    groups = {key: rows.tolist() for key, rows in read_mesh(tmp_path / name).cell_groups.items()}
    assert groups == {
        "1": [1],
        "2": [0],
        "Material:1": [1],
        "Material:2": [0],
        "layer:1": [0],
        "layer:2": [1],
    }


def test_xdmf_2_with_split_coordinates_and_a_base_offset(tmp_path):
    (tmp_path / "a.xmf").write_text(
        """<?xml version="1.0" ?><Xdmf Version="2.0"><Domain>
        <DataItem Name="ys" Dimensions="4">0 0 3 3</DataItem>
        <Grid GridType="Collection" CollectionType="Temporal"><Grid Name="any name at all">
        <Topology Type="Quadrilateral" BaseOffset="1"><DataItem Dimensions="4">1 2 3 4</DataItem></Topology>
        <Geometry Type="X_Y"><DataItem Dimensions="4">0 2 2 0</DataItem>
        <DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="ys"]</DataItem></Geometry>
        </Grid></Grid></Domain></Xdmf>"""
    )
    assert read_mesh(tmp_path / "a.xmf").volumes.tolist() == [6]


def test_facet_markers_of_legacy_dolfin(tmp_path):
    (tmp_path / "a.xdmf").write_text(
        """<Xdmf Version="3.0"><Domain><Grid Name="mesh">
        <Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 1 2</DataItem></Topology>
        <Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 1 0 0 1</DataItem></Geometry></Grid>
        <Grid Name="mesh"><Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
        <Topology TopologyType="PolyLine" NodesPerElement="2"><DataItem>2 1</DataItem></Topology>
        <Attribute Name="f" Center="Cell"><DataItem NumberType="UInt">6</DataItem></Attribute>
        </Grid></Domain></Xdmf>"""
    )
    assert read_mesh(tmp_path / "a.xdmf").facet_groups["6"].tolist() == [[1, 2]]


def raw_vtu(pieces):
    """Pixels with big-endian raw appended data, which is how VTK saves an image's cells."""
    xml, tail = "", b""

    def array(name, kind, values):
        nonlocal tail
        content = np.array(values).astype(np.dtype(kind.lower()).newbyteorder(">")).tobytes()
        tag = f'<DataArray Name="{name}" type="{kind}" format="appended" offset="{len(tail)}"/>'
        tail += len(content).to_bytes(4) + content
        return tag

    for x in pieces:
        points = array("Points", "Float32", [[x, 0, 0], [x + 1, 0, 0], [x, 1, 0], [x + 1, 1, 0]])
        cells = (
            array("connectivity", "Int32", range(4))
            + array("offsets", "Int64", [4])
            + array("types", "UInt8", [8])
        )
        xml += '<Piece NumberOfPoints="4" NumberOfCells="1">'
        xml += f"<Points>{points}</Points><Cells>{cells}</Cells></Piece>"
    head = f'<VTKFile type="UnstructuredGrid" version="2.2" byte_order="BigEndian"><UnstructuredGrid>{xml}'
    return (
        f'{head}</UnstructuredGrid><AppendedData encoding="raw">\n_'.encode()
        + tail
        + b"\n</AppendedData></VTKFile>"
    )


def test_raw_pieces_are_joined(tmp_path):
    (tmp_path / "a.vtu").write_bytes(raw_vtu([0, 1, 2]))
    mesh = read_mesh(tmp_path / "a.vtu")
    assert mesh.volumes.tolist() == [1, 1, 1] and len(mesh.points) == 8


def test_an_unknown_cell_is_not_skipped(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [-1, 0.5, 0], [2, 0, 0]]
    meshio.write(
        tmp_path / "a.vtu", meshio.Mesh(points, [("polygon", [range(5)]), ("triangle", [[1, 5, 2]])])
    )
    with pytest.raises(InputError, match="type 7 with 5 points"):
        read_mesh(tmp_path / "a.vtu")
