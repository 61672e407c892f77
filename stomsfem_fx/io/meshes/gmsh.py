"""Gmsh's formats 2.2 and 4.1, text and binary.

meshio is not used: it fails on elements in no group, keeps one unnamed group per entity, and sizes
an array by the largest node number.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.meshes.elements import Arrays, Elements, Groups, RawMesh, rows_by_tag
from stomsfem_fx.io.meshes.numbers import (
    ListedNumbers,
    Numbers,
    PackedNumbers,
    damaged,
    parse_numbers,
    whole,
)
from stomsfem_fx.limits import check_cell_count

# Gmsh's element types, with their node counts.
_TYPES_BY_SHAPE = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "prism": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {code: (shape, nodes) for shape, codes in _TYPES_BY_SHAPE.items() for code, nodes in codes.items()}
_HEADING = re.compile(rb"\$(\w+)[ \t\r]*\n")
_FORMAT = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])[ \t\r]*\n")
_DATA_HEADER = re.compile(rb'\s*\d+\s+"([^"\n]*)"(?:\s*"[^"\n]*")*')
_NAME = re.compile(r'\s*(\d)\s+(-?\d+)\s+"?(.*?)"?\s*')


def is_binary(head: bytes) -> bool:
    """Whether these first bytes declare a binary Gmsh file."""
    header = _FORMAT.search(head)
    return header is not None and header[2] == b"1"


def read_gmsh(data: bytes) -> RawMesh:
    """``data`` is a binary file, or a text file as UTF-8."""
    return _GmshFile(data).read()


class _GmshFile:
    def __init__(self, data: bytes) -> None:
        header = _FORMAT.search(data)
        if header is None:
            raise damaged("$MeshFormat is not followed by a version, a file type and a data size")
        version = header[1].decode()
        self.modern = version == "4.1"
        if not self.modern and version.split(".")[0] != "2":
            raise InputError(f"Gmsh format {version} is not read; save the mesh with -format msh41 or msh22")
        self.data, self.binary, self.size_bytes = data, header[2] == b"1", int(header[3])
        self.byte_order = ">" if data[header.end() : header.end() + 4] == b"\0\0\0\1" else "<"
        self.names: dict[str, list[tuple[int, int]]] = {}
        self.entity_groups: dict[tuple[int, int], list[int]] = {}
        self.node_numbers: list[Ints] = []
        self.points: list[Floats] = []
        self.elements: list[Elements] = []
        self.element_numbers: list[Ints] = []
        self.views: dict[str, dict[str, list[bytes]]] = {"NodeData": {}, "ElementData": {}}
        self.tables: dict[tuple[str, str], Floats] = {}

    def read(self) -> RawMesh:
        readers: dict[str, Callable[[Numbers], None]] = {"Nodes": self._nodes_2, "Elements": self._elements_2}
        if self.modern:
            readers = {"Nodes": self._nodes_4, "Elements": self._elements_4, "Entities": self._entities}
            readers["PartitionedEntities"] = self._partitioned_entities
        position, seen = 0, set()
        while heading := _HEADING.search(self.data, position):
            name, start = heading[1].decode(), heading.end()
            if name.startswith("End"):
                raise damaged(f"${name} closes no section")
            end = self.data.find(b"$End" + heading[1], start)
            if end < 0:
                raise damaged(f"it ends inside ${name}, with no $End{name}")
            if name == "PhysicalNames":
                self._names(self.data[start:end])
            elif name in self.views and (title := _DATA_HEADER.match(self.data, start)):
                parts = self.views[name].setdefault(title[1].decode(errors="replace"), [])
                parts.append(self.data[title.end() : end])
            elif name in readers:
                self._section(name, start, end, readers[name])
            seen.add(name)
            position = end + len("$End" + name)
        for name in ("Nodes", "Elements"):
            if name not in seen:
                raise damaged(f"it has no ${name} section")
        return self._numbered_from_zero()

    def _section(self, name: str, start: int, end: int, reader: Callable[[Numbers], None]) -> None:
        body, where = self.data[start:end], f"${name}"
        if self.binary:
            packed = PackedNumbers(body, 0, self.byte_order, self.size_bytes, where)
            reader(packed)
            left_over = bool(body[packed.position :].strip())
        else:
            listed = ListedNumbers(parse_numbers(body, where), where)
            reader(listed)
            left_over = len(listed.ahead("int")) > 0
        if left_over:
            raise damaged(f"{where} holds more numbers than it declares")

    def _names(self, body: bytes) -> None:
        try:
            text = body.decode()
        except UnicodeDecodeError:
            text = body.decode("cp1252", errors="replace")
        for line in text.strip().split("\n")[1:]:
            if entry := _NAME.fullmatch(line):
                self.names.setdefault(entry[3], []).append((int(entry[1]), abs(int(entry[2]))))
            elif line.strip():
                raise damaged(f"$PhysicalNames has the line {line[:60]!r}")

    def _entities(self, numbers: Numbers, partitioned: bool = False) -> None:
        for dim, count in enumerate(numbers.take("size", 4)):
            for _ in range(count):
                entity, parent_dim = numbers.one("int"), dim
                if partitioned:
                    parent_dim = int(numbers.take("int", 2)[0])
                    numbers.take("int", numbers.one("size"))
                numbers.take("double", 6 if dim else 3)
                # A minus sign only reverses an entity. A cut between partitions is in no group.
                groups = np.abs(numbers.take("int", numbers.one("size"))).tolist()
                self.entity_groups[dim, entity] = groups if parent_dim == dim else []
                if dim:
                    numbers.take("int", numbers.one("size"))

    def _partitioned_entities(self, numbers: Numbers) -> None:
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))
        self._entities(numbers, partitioned=True)

    def _nodes_4(self, numbers: Numbers) -> None:
        for _ in range(numbers.take("size", 4)[0]):
            dim, _entity, parametric = numbers.take("int", 3).tolist()
            if not 0 <= dim <= 3:
                raise damaged(f"$Nodes has an entity of dimension {dim}")
            count, width = numbers.one("size"), 3 + dim * bool(parametric)
            self.node_numbers.append(numbers.take("size", count))
            self.points.append(numbers.take("double", count * width).reshape(count, width)[:, :3])

    def _elements_4(self, numbers: Numbers) -> None:
        blocks, total = numbers.take("size", 4)[:2].tolist()
        check_cell_count(total)
        for _ in range(blocks):
            dim, entity, code = numbers.take("int", 3).tolist()
            count = numbers.one("size")
            shape, width = _element_type(code)
            table = numbers.take("size", count * (1 + width)).reshape(count, 1 + width)
            self.element_numbers.append(table[:, 0])
            groups: Groups = dict.fromkeys(self.entity_groups.get((dim, entity), ()), np.arange(count))
            self.elements.append(Elements(shape, table[:, 1:], groups))
            total -= count
        if total:
            raise damaged("$Elements holds another number of elements than it declares")

    def _count_2(self, numbers: Numbers) -> int:
        """Format 2.2 writes a section's count as text, even in a binary file."""
        if not isinstance(numbers, PackedNumbers):
            return numbers.one("int")
        line = re.match(rb"\s*(\d{1,18})[ \t\r]*\n", numbers.data)
        if line is None:
            raise damaged(f"{numbers.where} does not start with a count")
        numbers.position = line.end()
        return int(line[1])

    def _nodes_2(self, numbers: Numbers) -> None:
        count = self._count_2(numbers)
        if isinstance(numbers, PackedNumbers):
            dtype = np.dtype([("number", numbers.types["int"]), ("point", numbers.types["double"], 3)])
            records = numbers.take_records(dtype, count)
            self.node_numbers.append(records["number"].astype(np.int64))
            self.points.append(records["point"].astype(float))
        else:
            table = numbers.take("double", 4 * count).reshape(count, 4)
            self.node_numbers.append(whole(table[:, 0], "$Nodes"))
            self.points.append(table[:, 1:])

    def _elements_2(self, numbers: Numbers) -> None:
        left = self._count_2(numbers)
        check_cell_count(left)
        runs: dict[int, list[Ints]] = {}
        while left > 0:
            header = numbers.peek(3)
            code, count, tags = header if self.binary else (header[1], 1, header[2])
            width = _element_type(code)[1]
            if tags < 0 or not 0 < count <= left:
                raise damaged("$Elements has an impossible count")
            # Gmsh itself gives each element a header; other programs give one to a whole block.
            if not self.binary:
                rows = numbers.take_alike(3 + tags + width, (1, 2), left)
                rows = np.delete(rows, [1, 2], axis=1)
            elif count == 1:
                rows = numbers.take_alike(4 + tags + width, (0, 1, 2), left)[:, 3:]
            else:
                rows = numbers.take("int", 3 + count * (1 + tags + width))[3:].reshape(count, -1)
            physical = np.abs(rows[:, 1]) if tags else np.zeros(len(rows), dtype=np.int64)
            runs.setdefault(code, []).append(np.column_stack([physical, rows[:, 0], rows[:, 1 + tags :]]))
            left -= len(rows)
        for code, pieces in runs.items():
            rows = np.concatenate(pieces)
            groups: Groups = {tag: members for tag, members in rows_by_tag(rows[:, 0]).items() if tag}
            self.element_numbers.append(rows[:, 1])
            self.elements.append(Elements(_TYPES[code][0], rows[:, 2:], groups))

    def _numbered_from_zero(self) -> RawMesh:
        listed = np.concatenate([np.zeros(0, dtype=np.int64), *self.node_numbers])
        numbers, first, index = np.unique(listed, return_index=True, return_inverse=True)
        points = np.concatenate([np.zeros((0, 3)), *self.points])
        if not np.array_equal(points[first][index], points, equal_nan=True):
            raise damaged("$Nodes gives one number to different points")
        elements = []
        for block, own in zip(self.elements, self.element_numbers, strict=True):
            known = np.isin(block.nodes, numbers)
            if not known.all():
                raise damaged(f"an element uses node {block.nodes[~known][0]}, which $Nodes does not list")
            arrays: Arrays = {
                "gmsh:physical": partial(_physical_tags, block),
                **self._arrays("ElementData", own),
            }
            elements.append(replace(block, nodes=np.searchsorted(numbers, block.nodes), arrays=arrays))
        return RawMesh(points[first], elements, self.names, self._arrays("NodeData", numbers))

    def _arrays(self, section: str, numbers: Ints) -> Arrays:
        return {name: partial(self._view_at, section, name, numbers) for name in self.views[section]}

    def _view_at(self, section: str, name: str, numbers: Ints) -> Floats:
        """A view's first time step, for the nodes or elements with these numbers. NaN where it has none."""
        if (section, name) not in self.tables:
            parts = [self._view_part(body, f"${section} {name!r}") for body in self.views[section][name]]
            table = np.concatenate([table for step, table in parts if step == parts[0][0]])
            self.tables[section, name] = table[np.argsort(table[:, 0], kind="stable")]
        table = self.tables[section, name]
        rows = table[np.searchsorted(table[:, 0], numbers).clip(max=len(table) - 1)]
        return np.where(rows[:, :1] == numbers[:, None], rows[:, 1:], np.nan)

    def _view_part(self, body: bytes, where: str) -> tuple[int, Floats]:
        """The time step, and rows of a number and its values. The tags before them are always text."""
        for _kind in ("real tags", "integer tags"):
            count, _, body = body.lstrip().partition(b"\n")
            *lines, body = body.split(b"\n", ListedNumbers(parse_numbers(count, where), where).one("int"))
        step, width, rows = ListedNumbers(parse_numbers(b" ".join(lines), where), where).peek(3)
        if not 1 <= width <= 9 or rows < 1:
            raise damaged(f"{where} declares {rows} rows of {width} values")
        if not self.binary:
            listed = ListedNumbers(parse_numbers(body, where), where)
            return step, listed.take("double", rows * (1 + width)).reshape(rows, -1)
        packed = PackedNumbers(body, 0, self.byte_order, self.size_bytes, where)
        dtype = np.dtype([("number", packed.types["int"]), ("values", packed.types["double"], (width,))])
        records = packed.take_records(dtype, rows)
        return step, np.column_stack([records["number"], records["values"]])


def _physical_tags(block: Elements) -> Floats:
    """Under the name that meshio gives them. An element in several groups has the last one's."""
    tags = np.zeros(len(block.nodes))
    for tag, rows in block.groups.items():
        tags[rows] = tag
    return tags


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise InputError(f"Gmsh element type {code} is not supported, or the file is damaged")
    return _TYPES[code]
