"""fields.xdmf and fields.h5: the mean and standard deviation of u at the fine nodes, for ParaView."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.arrays import Floats
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.io.meshes.elements import swap_corner_order
from stomsfem_fx.io.stores.files import new_hdf5

FORMAT = 1
"""The version of the layout of fields.xdmf and fields.h5."""

# The order of the corners that turns a cell of each type inside out.
_MIRRORED = {"triangle": [0, 2, 1], "quadrilateral": [0, 3, 2, 1], "tetrahedron": [0, 2, 1, 3]}
_MIRRORED["hexahedron"] = [4, 5, 6, 7, 0, 1, 2, 3]
_NOT_IN_XML = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def write_fields(path: Path, mesh: Mesh, load_names: Sequence[str], mean: Floats, std: Floats | None) -> None:
    """``mean`` and ``std`` are (loads, nodes). The arrays go beside ``path``, with the suffix .h5."""
    heavy = Path(path).with_suffix(".h5")
    root = ElementTree.Element("Xdmf", Version="3.0")
    root.append(ElementTree.Comment(f" stomsfem fields, format {FORMAT} "))
    grid = ElementTree.SubElement(
        ElementTree.SubElement(root, "Domain"), "Grid", Name="u", GridType="Uniform"
    )
    with new_hdf5(heavy) as store:
        store.attrs["format"] = FORMAT

        def add(tag: str, place: str, array: NDArray[Any], **attributes: str) -> None:
            store[place] = array
            ElementTree.SubElement(
                ElementTree.SubElement(grid, tag, attributes),
                "DataItem",
                DataType="Float" if array.dtype.kind == "f" else "Int",
                Precision=str(array.dtype.itemsize),
                Dimensions=" ".join(map(str, array.shape)),
                Format="HDF",
            ).text = f"{heavy.name}:/{place}"

        shape = {"TopologyType": mesh.cell_type.capitalize(), "NumberOfElements": str(len(mesh.cells))}
        add("Topology", "mesh/cells", _vtk_cells(mesh), **shape)
        points = mesh.frame.embedded(mesh.points)
        add("Geometry", "mesh/points", points, GeometryType="XYZ"[: points.shape[1]])
        # Loads are numbered in HDF5, where a slash or colon in a name would change the path.
        for index, load in enumerate(load_names):
            name = _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", load)
            for statistic, values in (("mean", mean), ("std", std)):
                if values is not None:
                    kind = {"Name": f"{name}.{statistic}", "AttributeType": "Scalar", "Center": "Node"}
                    add("Attribute", f"loads/{index}/{statistic}", np.asarray(values[index], float), **kind)
            store[f"loads/{index}"].attrs["name"] = name
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _vtk_cells(mesh: Mesh) -> NDArray[np.int32]:
    """VTK's vertex order, with positive volumes so that ParaView's integrals and normals are right."""
    cells = swap_corner_order(mesh.cell_type, mesh.cells).astype(np.int32)
    if mesh.counts is None or mesh.reference.simplex:
        inverted = mesh.determinants(mesh.reference.centre)[:, 0] < 0
        cells[inverted] = cells[inverted][:, _MIRRORED[mesh.cell_type]]
    return np.ascontiguousarray(cells)
