"""XDMF 2 and 3, with DOLFINx's extra grids for tags, which meshio cannot read."""

import re
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.text import read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.meshes.elements import SHAPES, Arrays, Elements, RawMesh, rows_of
from stomsfem_fx.io.meshes.markup import count_in, parse_xml
from stomsfem_fx.io.meshes.numbers import ListedNumbers, damaged, whole
from stomsfem_fx.io.meshes.tags import groups_from, tag_arrays
from stomsfem_fx.io.meshes.xdmf_items import DataItems
from stomsfem_fx.limits import check_cell_count
from stomsfem_fx.parallel.reporting import log

_SHAPES = {
    **{shape: shape for shape in ("triangle", "quadrilateral", "tetrahedron", "hexahedron", "pyramid")},
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "wedge": "prism",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
}
# The codes in a Mixed topology. Codes 1 to 3 are followed by their node count.
_MIXED = {
    1: "polyvertex",
    2: "polyline",
    3: "polygon",
    4: "triangle",
    5: "quadrilateral",
    6: "tetrahedron",
    7: "pyramid",
    8: "wedge",
    9: "hexahedron",
    34: "edge_3",
    35: "quad_9",
    36: "tri_6",
    37: "quad_8",
    38: "tet_10",
    39: "pyramid_13",
    40: "wedge_15",
    41: "wedge_18",
    48: "hex_20",
    49: "hex_24",
    50: "hex_27",
}


class _CellBlock(NamedTuple):
    shape: str
    nodes: Ints
    rows: Ints
    """Where these elements stand in their grid."""


def read_xdmf(path: Path) -> RawMesh:
    """Read an XDMF file's mesh and tags, with the data files that it names."""
    return _XdmfFile(path).read()


class _XdmfFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.root = parse_xml(read_text(path, None))
        self.items = DataItems(path, self.root)

    def read(self) -> RawMesh:
        grids = self._grids(self.root)
        first = next((grid for grid in grids if grid.find("Geometry") is not None), None)
        if first is None:
            raise InputError("the file has no <Grid> with a <Topology> and a <Geometry>")
        points = self._points(first)
        # A grid of tags points to its mesh's geometry, or repeats it.
        own = [grid for grid in grids if grid is first or self._shares_points(grid, first, points)]
        if len(own) < len(grids):
            log.warning("%s holds several meshes; reading the first, %r", self.path, first.get("Name", ""))
        blocks = [self._blocks(self.items.resolved(grid.findall("Topology")[0])) for grid in own]
        data = [self._cell_data(grid, own_blocks) for grid, own_blocks in zip(own, blocks, strict=True)]
        # A function that DOLFINx writes is a grid with no topology of its own, which points to the mesh's.
        borrowers = [
            grid
            for grid in self.root.iter("Grid")
            if grid.find("Topology") is None and self._shares_points(grid, first, points)
        ]
        arrays = [
            self._arrays(
                [grid, *borrowers] if grid is first else [grid], "cell", sum(len(b.rows) for b in listed)
            )
            for grid, listed in zip(own, blocks, strict=True)
        ]
        point_arrays = self._arrays([*own, *borrowers], "node", len(points))
        return RawMesh(points, _tagged(blocks, data, arrays), {}, point_arrays)

    def _arrays(self, grids: list[Element], centre: str, count: int) -> Arrays:
        """Of attributes with one name, as in a time series, the first."""

        def load(attribute: Element) -> NDArray[Any]:
            name = attribute.get("Name", "")
            if attribute.get("ItemType") == "FiniteElementFunction":
                raise InputError(f"{name!r} is a FEniCS checkpoint; save it with write, not write_checkpoint")
            values = self.items.of(attribute)
            if values.size % count or (values.ndim == 2 and len(values) not in (1, count)):
                raise damaged(f"the attribute {name!r} has {values.size:,} values for {count:,} {centre}s")
            return values.reshape(count, -1)

        found: dict[str, Any] = {}
        for attribute in (attribute for grid in grids for attribute in grid.findall("Attribute")):
            if attribute.get("Center", "Node").lower() == centre or attribute.get("ElementFamily"):
                found.setdefault(attribute.get("Name", ""), partial(load, attribute))
        return found

    def _grids(self, parent: Element, depth: int = 0) -> list[Element]:
        """The grids that have a topology; of a time series, the first."""
        if parent.tag == "Grid" and parent.find("Topology") is not None:
            return [parent]
        children = [child for child in parent if child.tag in ("Domain", "Grid") and depth < 20]
        grids = [grid for child in children for grid in self._grids(child, depth + 1)]
        kind = parent.get("CollectionType", "").lower()
        if kind == "spatial" and sum(grid.find("Geometry") is not None for grid in grids) > 1:
            raise InputError("the mesh is a spatial collection of pieces; merge them into one grid")
        return grids[:1] if kind == "temporal" else grids

    def _shares_points(self, grid: Element, first: Element, points: Floats) -> bool:
        if grid.find("Geometry") is not None:
            return np.array_equal(self._points(grid), points)
        pointers = " ".join(child.get("xpointer", "") for child in grid)
        named = re.search(r"""@Name\s*=\s*(['"])(.*?)\1""", pointers)
        others = {other.get("Name") for other in self.root.iter("Grid") if other.find("Geometry") is not None}
        return named is None or named[2] not in others - {first.get("Name")}

    def _points(self, grid: Element) -> Floats:
        geometry = self.items.resolved(grid.findall("Geometry")[0])
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(f"the geometry type {kind} is not supported; save an unstructured grid")
        if "_" in kind:
            columns = [self.items.array(item).ravel() for item in geometry.findall("DataItem")]
            if len(columns) != len(kind.split("_")) or len({len(column) for column in columns}) != 1:
                raise damaged(f"<Geometry> lacks equal arrays for {kind}")
            return np.column_stack(columns).astype(float)
        values = self.items.of(geometry)
        width = values.shape[1] if values.ndim == 2 and values.shape[1] in (2, 3) else len(kind)
        if values.size % width:
            raise damaged(f"<Geometry> does not hold {width} coordinates for each point")
        return values.reshape(-1, width).astype(float)

    def _blocks(self, topology: Element) -> list[_CellBlock]:
        kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
        if "mesh" in kind:
            raise InputError("structured XDMF grids are not supported; describe the box with mesh.cells")
        declared = count_in(topology, "NumberOfElements") if "NumberOfElements" in topology.attrib else None
        check_cell_count(declared or 0)
        values = whole(self.items.of(topology), "<Topology>")
        offset = count_in(topology, "BaseOffset") if "BaseOffset" in topology.attrib else 0
        if kind == "mixed":
            blocks = _mixed_blocks(values.ravel())
        else:
            width = values.shape[1] if values.ndim == 2 and values.shape[1] > 1 else 0
            if "NodesPerElement" in topology.attrib and not width:
                width = count_in(topology, "NodesPerElement")
            shape, width = _shape(kind, width)
            if values.size % width:
                raise damaged(f"<Topology> does not hold {width} nodes for each element")
            blocks = [_CellBlock(shape, values.reshape(-1, width), np.arange(values.size // width))]
        if declared not in (None, sum(len(block.rows) for block in blocks)):
            raise damaged(f"<Topology> does not hold the {declared:,} elements that it declares")
        return [block._replace(nodes=block.nodes - offset) for block in blocks]

    def _cell_data(self, grid: Element, blocks: list[_CellBlock]) -> dict[str, NDArray[Any]]:
        count, arrays = sum(len(block.rows) for block in blocks), {}
        for attribute in grid.findall("Attribute"):
            kind = attribute.get("AttributeType") or attribute.get("Type") or "Scalar"
            if attribute.get("Center", "").lower() == "cell" and kind.lower() in ("scalar", "none"):
                name, values = attribute.get("Name", ""), self.items.of(attribute).ravel()
                if kind.lower() == "none" and len(values) != count:  # OpenGeoSys gives vectors no type either
                    continue
                if len(values) != count:
                    raise damaged(f"the attribute {name!r} has {len(values):,} values for {count:,} elements")
                arrays[name] = values
        return arrays


def _shape(kind: str, width: int) -> tuple[str, int]:
    """From a name such as ``triangle_6``, and the number of nodes if the file gives it."""
    stem, _, nodes = kind.partition("_")
    shape = {3: "triangle", 4: "quadrilateral"}.get(width) if stem == "polygon" else _SHAPES.get(stem)
    if shape is None:
        raise InputError(f"the topology type {kind!r} is not supported")
    return shape, width or max(int(nodes) if nodes.isdecimal() else 0, SHAPES[shape].corners)


def _mixed_blocks(values: Ints) -> list[_CellBlock]:
    numbers, done = ListedNumbers(values, "<Topology>"), 0
    runs: dict[tuple[str, int], list[Ints]] = {}
    while len(numbers.ahead("int")):
        code, following = numbers.peek(2)
        lead = 2 if code <= 3 else 1
        shape, width = _shape(_MIXED.get(code, f"number {code}"), max(following, 1) if code <= 3 else 0)
        nodes = numbers.take_alike(lead + width, range(lead), len(values))[:, lead:]
        runs.setdefault((shape, width), []).append(np.column_stack([done + np.arange(len(nodes)), nodes]))
        done += len(nodes)
    tables = {shape_and_width: np.concatenate(pieces) for shape_and_width, pieces in runs.items()}
    return [_CellBlock(shape, table[:, 1:], table[:, 0]) for (shape, _), table in tables.items()]


def _tagged(
    blocks: list[list[_CellBlock]], data: list[dict[str, NDArray[Any]]], arrays: list[Arrays]
) -> list[Elements]:
    """In each dimension the likeliest array of tags, among all grids, gives the plain group numbers."""
    elements = []
    for dim in range(4):
        grids = [grid for grid, own in enumerate(blocks) if any(SHAPES[b.shape].dim == dim for b in own)]
        names = tag_arrays({name: values for grid in grids for name, values in data[grid].items()})
        for grid in grids:
            for shape, nodes, rows in (block for block in blocks[grid] if SHAPES[block.shape].dim == dim):
                groups = groups_from(data[grid], names, rows)
                elements.append(Elements(shape, nodes, groups, rows_of(arrays[grid], rows)))
    return elements
