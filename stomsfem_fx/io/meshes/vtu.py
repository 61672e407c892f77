"""VTK's XML unstructured grids, whole or in pieces.

meshio is not used: it refuses current versions of the format, DOLFINx's included, and skips cells
that it does not know.
"""

import base64
import lzma
import re
import zlib
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.text import read_bytes, read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.meshes.elements import Arrays, Elements, RawMesh, rows_by_tag, rows_of, swap_corner_order
from stomsfem_fx.io.meshes.markup import count_in, parse_xml
from stomsfem_fx.io.meshes.numbers import damaged, parse_numbers, whole
from stomsfem_fx.io.meshes.tags import groups_from, tag_arrays
from stomsfem_fx.limits import MAX_FILE_BYTES, check_cell_count

# VTK's numbers for its cell types.
_TYPES_BY_SHAPE = {
    "point": (1, 2),
    "interval": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 30, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 33, 72),
    "prism": (13, 26, 31, 32, 73),
    "pyramid": (14, 27, 74),
}
_SHAPES = {code: shape for shape, codes in _TYPES_BY_SHAPE.items() for code in codes}
_POLY_CELLS = {(4, 2): "interval", (7, 3): "triangle", (7, 4): "quadrilateral"}
_PIXEL_AND_VOXEL = (8, 11)
_NUMBER_TYPE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


class _VtuPiece(NamedTuple):
    points: Floats
    connectivity: Ints
    sizes: Ints
    types: Ints
    data: dict[str, NDArray[Any]]
    cell_arrays: Arrays
    point_arrays: Arrays


def read_vtu(path: Path) -> RawMesh:
    """Read a VTU file, or a PVTU file with its pieces."""
    pieces = _VtuFile(path).pieces()
    if not pieces:
        raise InputError("the file holds no cells")
    check_cell_count(sum(len(piece.types) for piece in pieces))
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    points = np.concatenate([piece.points for piece in pieces])
    connectivity = np.concatenate([p.connectivity + start for p, start in zip(pieces, starts, strict=False)])
    cell_arrays, point_arrays = (
        _joined([p.cell_arrays for p in pieces]),
        _joined([p.point_arrays for p in pieces]),
    )
    if len(pieces) > 1:  # each piece has its own copy of the nodes between pieces
        points, first, merged = np.unique(points, axis=0, return_index=True, return_inverse=True)
        point_arrays = rows_of(point_arrays, first)
        connectivity = merged.ravel()[connectivity]
    sizes, types = np.concatenate([p.sizes for p in pieces]), np.concatenate([p.types for p in pieces])
    shared = [name for name in pieces[0].data if all(name in piece.data for piece in pieces)]
    data = {name: np.concatenate([piece.data[name] for piece in pieces]) for name in shared}
    names, offsets, elements = tag_arrays(data), np.cumsum(sizes) - sizes, []
    for code, of_type in rows_by_tag(types).items():
        for size, members in rows_by_tag(sizes[of_type]).items():
            shape = _SHAPES.get(code) or _POLY_CELLS.get((code, size))
            if shape is None:
                raise InputError(f"VTK cell type {code} with {size} points is not supported")
            rows = of_type[members]
            nodes = connectivity[offsets[rows, None] + np.arange(size)]
            if (code, size) in zip(_PIXEL_AND_VOXEL, (4, 8), strict=True):
                nodes = swap_corner_order(shape, nodes)
            elements.append(
                Elements(shape, nodes, groups_from(data, names, rows), rows_of(cell_arrays, rows))
            )
    return RawMesh(points, elements, {}, point_arrays)


def _joined(pieces: list[Arrays]) -> Arrays:
    """The arrays that every piece has, end to end."""

    def load(name: str) -> NDArray[Any]:
        return np.concatenate([piece[name]() for piece in pieces])

    return {name: partial(load, name) for name in pieces[0] if all(name in piece for piece in pieces)}


class _VtuFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        content = read_bytes(path, None)
        # Appended data may be raw bytes, which no XML parser takes.
        appended = re.search(rb"(<AppendedData[^>]*>)\s*_", content)
        self.appended, self.raw = b"", False
        if appended is None:
            self.root = parse_xml(read_text(path, None))
        else:
            end = content.rfind(b"</AppendedData>")
            if end < 0:
                raise damaged("it ends inside <AppendedData>")
            self.appended, self.raw = content[appended.end() : end], b"raw" in appended[1]
            self.root = parse_xml(content[: appended.start()].decode("utf-8-sig", "replace") + "</VTKFile>")
        self.byte_order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = np.dtype(self.byte_order + ("u8" if self.root.get("header_type") == "UInt64" else "u4"))
        arrays = [array for array in self.root.iter("DataArray") if array.get("format") == "appended"]
        self.offsets = [count_in(array, "offset") for array in arrays]

    def pieces(self, nested: bool = False) -> list[_VtuPiece]:
        kind = self.root.get("type")
        if kind == "PUnstructuredGrid" and not nested:
            files = [self.path.parent / piece.get("Source", "") for piece in self.root.iter("Piece")]
            return [piece for file in files for piece in _VtuFile(file).pieces(nested=True)]
        if kind != "UnstructuredGrid":
            raise InputError(f"this VTK file holds a {kind}, not an UnstructuredGrid")
        pieces = [piece for piece in self.root.iter("Piece") if count_in(piece, "NumberOfCells")]
        check_cell_count(sum(count_in(piece, "NumberOfCells") for piece in pieces))
        return [self._piece(piece) for piece in pieces]

    def _piece(self, piece: Element) -> _VtuPiece:
        cells, points = count_in(piece, "NumberOfCells"), count_in(piece, "NumberOfPoints")

        def listed(name: str, count: int) -> Ints:
            return whole(self._array(piece.find(f"Cells/DataArray[@Name='{name}']"), name, count), name)

        ends = listed("offsets", cells)
        sizes, connectivity = np.diff(ends, prepend=0), listed("connectivity", int(ends[-1]))
        if sizes.min() < 1 or connectivity.min() < 0 or connectivity.max() >= points:
            raise damaged("its cells use points that it does not hold")
        coordinates = piece.find("Points/DataArray")
        width = 2 if coordinates is not None and coordinates.get("NumberOfComponents") == "2" else 3
        positions = self._array(coordinates, "Points", width * points).reshape(points, width).astype(float)
        data = {
            array.get("Name", ""): self._array(array, array.get("Name", ""), cells)
            for array in piece.findall("CellData/DataArray")
            if array.get("NumberOfComponents", "") in ("", "1")
            and _NUMBER_TYPE.fullmatch(array.get("type", ""))
        }
        return _VtuPiece(
            np.pad(positions, [(0, 0), (0, 3 - width)]),
            connectivity,
            sizes,
            listed("types", cells),
            data,
            self._arrays(piece.findall("CellData/DataArray"), cells),
            self._arrays(piece.findall("PointData/DataArray"), points),
        )

    def _arrays(self, arrays: list[Element], count: int) -> Arrays:
        def load(array: Element) -> NDArray[Any]:
            width = count_in(array, "NumberOfComponents") if array.get("NumberOfComponents") else 1
            return self._array(array, array.get("Name", ""), count * width).reshape(count, width)

        numeric = [array for array in arrays if _NUMBER_TYPE.fullmatch(array.get("type", ""))]
        return {array.get("Name", ""): partial(load, array) for array in numeric}

    def _array(self, array: Element | None, name: str, count: int) -> NDArray[Any]:
        if array is None or not _NUMBER_TYPE.fullmatch(array.get("type", "")):
            raise damaged(f"it has no array of numbers named {name}")
        dtype = np.dtype(array.get("type", "").lower())
        dtype = np.dtype(self.byte_order + dtype.str[1:])
        if count * dtype.itemsize > MAX_FILE_BYTES:
            raise InputError(f"the array {name} is over the limit of {MAX_FILE_BYTES:,} bytes")
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        if array.get("format", "ascii") == "ascii":
            values: NDArray[Any] = parse_numbers(text, f"the array {name}")
            values = values if dtype.kind == "f" else whole(values, f"the array {name}")
        else:
            try:
                values = np.frombuffer(
                    self._unpacked(self._bytes(array, text), count * dtype.itemsize), dtype
                )
            except InputError:
                raise
            except (ValueError, IndexError, zlib.error, lzma.LZMAError, EOFError):
                raise damaged(f"the array {name} cannot be decoded") from None
        if len(values) != count:
            raise damaged(f"the array {name} holds {len(values):,} values, not {count:,}")
        return values

    def _bytes(self, array: Element, text: str) -> bytes:
        encoded = text.encode()
        if array.get("format") == "appended":
            start = count_in(array, "offset")
            encoded = self.appended[start : min((o for o in self.offsets if o > start), default=None)]
            if self.raw:
                return encoded
        # The header and the values may have been encoded apart, each with its own padding.
        return b"".join(
            base64.b64decode(part + b"==") for part in b"".join(encoded.split()).split(b"=") if part
        )

    def _unpacked(self, content: bytes, expected: int) -> bytes:
        width, compressor = self.header.itemsize, self.root.get("compressor")
        first = int(np.frombuffer(content, self.header, 1)[0])
        if not compressor:
            return content[width : width + first]
        if compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise InputError(f"{compressor} is not supported; save the file with zlib or no compression")
        start, parts = (3 + first) * width, []
        for size in np.frombuffer(content[3 * width : start], self.header).tolist():
            if expected < 0:
                break
            stream = zlib.decompressobj() if "ZLib" in compressor else lzma.LZMADecompressor()
            parts.append(stream.decompress(content[start : start + size], expected + 1))
            start, expected = start + size, expected - len(parts[-1])
        return b"".join(parts)
