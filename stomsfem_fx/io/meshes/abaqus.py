"""The mesh in an Abaqus or CalculiX input file.

meshio is not used: it knows no heat transfer elements and no surfaces, puts sets on the wrong elements,
and keeps only the last block of nodes.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.text import read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.meshes.elements import Elements, Groups, RawMesh, side_elements
from stomsfem_fx.io.meshes.numbers import damaged, parse_numbers, whole
from stomsfem_fx.limits import MAX_CASE_DEPTH, check_cell_count

_FAMILIES = {
    r"(?:D|DC|A|Q)?C?3D(\d+)": {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
    | dict.fromkeys((8, 20, 27), "hexahedron"),
    r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|D?S|M3D|R3D|SFM3D|STRI)(\d)": {3: "triangle", 6: "triangle"}
    | dict.fromkeys((4, 8, 9), "quadrilateral"),
    r"(?:T[23]D|DC1D|R2D)(\d)": {2: "interval", 3: "interval"},
}
"""The start of an element type's name, which ends in its number of nodes, and the shapes by that number."""
_SIDES = {
    "triangle": ["01", "12", "20"],
    "quadrilateral": ["01", "12", "23", "30"],
    "tetrahedron": ["012", "031", "132", "230"],
    "pyramid": ["0123", "041", "142", "243", "340"],
    "prism": ["012", "354", "0341", "1452", "2530"],
    "hexahedron": ["0123", "4765", "0451", "1562", "2673", "3740"],
}
"""The corners of the sides S1, S2 and so on."""
_UNREAD = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
"""Keywords that make or move nodes and elements."""
_KEYWORD = re.compile(r"^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*.*)\n?", re.MULTILINE)


def read_abaqus(path: Path) -> RawMesh:
    """Element sets are cell groups. Surfaces and node sets are facet groups."""
    deck = _AbaqusDeck()
    for keyword, options, body in _cards(_text(path, [])):
        deck.take(keyword, options, body)
    return deck.mesh()


def _text(path: Path, included: list[Path]) -> str:
    """Without comments, and with included files in their places."""
    if included.count(path.resolve()) >= MAX_CASE_DEPTH:
        raise InputError(f"{path.name} is included again and again")
    included.append(path.resolve())
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", read_text(path, None) + "\n")
    include = r'(?im)^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=\s*"?([^"\n]*?)"?[ \t]*\n'
    return re.sub(
        include, lambda card: _text(included[0].parent / card[1].replace("\\", "/"), included), text
    )


def _cards(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    pieces = _KEYWORD.split(text)
    for line, body in zip(pieces[1::2], pieces[2::2], strict=True):
        keyword, *rest = line.split(",")
        pairs = (option.partition("=") for option in rest)
        yield keyword.strip().upper(), {k.strip().upper(): v.strip().strip('"') for k, _, v in pairs}, body


def _table(body: str, width: int, where: str) -> Floats:
    values = parse_numbers(body.replace(",", " "), where)
    if len(values) % width:
        raise damaged(f"{where} does not hold {width} numbers in each entry")
    return values.reshape(-1, width)


def _element_type(name: str) -> tuple[str, int]:
    if beam := re.match(r"B[23]([123])", name):
        return "interval", 3 if beam[1] == "2" else 2
    for pattern, shapes in _FAMILIES.items():
        if (found := re.match(pattern, name)) and int(found[1]) in shapes:
            return shapes[int(found[1])], int(found[1])
    raise InputError(f"the Abaqus element type {name!r} is not supported")


class _AbaqusDeck:
    def __init__(self) -> None:
        self.nodes: list[Floats] = [np.zeros((0, 4))]
        self.blocks: list[tuple[Ints, Elements]] = []
        self.sets: dict[str, dict[str, list[Ints]]] = {"NSET": {}, "ELSET": {}}
        self.spellings: dict[str, str] = {}
        self.surfaces: list[tuple[str, Ints, str]] = []
        self.seen: set[str] = set()
        self.shift = np.zeros(3)

    def take(self, keyword: str, options: dict[str, str], body: str) -> None:
        if keyword in _UNREAD and body.strip():
            raise InputError(f"*{keyword} is not supported; write the nodes and elements out in full")
        if keyword in ("PART", "INSTANCE") and keyword in self.seen:
            raise InputError("it has several parts or instances, which share no nodes; merge them into one")
        self.seen.add(keyword)
        if keyword in ("NODE", "ELEMENT") and (
            "INPUT" in options or options.get("SYSTEM", "R").upper() != "R"
        ):
            raise InputError(f"*{keyword} with INPUT or SYSTEM is not supported; use *INCLUDE and x, y, z")
        # After the instance, bare nodes and numbers are the assembly's own: reference points, not the mesh.
        is_of_mesh = "END INSTANCE" not in self.seen or "INSTANCE" in options
        if keyword == "INSTANCE":
            self._move(_table(body, 1, "*INSTANCE").ravel())
        elif keyword == "NODE" and is_of_mesh and body.strip():
            self._nodes(options, body)
        elif keyword == "ELEMENT" and is_of_mesh:
            self._elements(options, body)
        elif keyword in self.sets and (is_of_mesh or re.search("[A-Za-z]", body)):
            self._add(keyword, options.get(keyword), self._listed(keyword, body, "GENERATE" in options))
        elif keyword == "SURFACE":
            self._surface(options.get("NAME", ""), options.get("TYPE", "ELEMENT").upper(), body)

    def _move(self, numbers: Floats) -> None:
        """A translation, then perhaps an axis and an angle."""
        if len(numbers) > 3 and numbers[-1]:
            raise InputError("its instance is rotated; write the file without parts and assemblies")
        self.shift[: len(numbers[:3])] = numbers[:3]

    def _nodes(self, options: dict[str, str], body: str) -> None:
        width = len(body.strip().partition("\n")[0].replace(",", " ").split())
        table = _table(body, max(width, 1), "*NODE")[:, :4]
        if len(table) != len(re.findall(r"(?m)^[ \t]*\S", body)):
            raise damaged("the lines of *NODE differ in length")
        self.nodes.append(np.pad(table, [(0, 0), (0, 4 - table.shape[1])]))
        self._add("NSET", options.get("NSET"), whole(table[:, 0], "*NODE"))

    def _elements(self, options: dict[str, str], body: str) -> None:
        shape, width = _element_type(options.get("TYPE", "").upper())
        numbers = whole(_table(body, 1 + width, "*ELEMENT"), "*ELEMENT")
        nodes = numbers[:, [1, -1]] if shape == "interval" else numbers[:, 1:]  # a line's middle comes second
        self.blocks.append((numbers[:, 0], Elements(shape, nodes)))
        self._add("ELSET", options.get("ELSET"), numbers[:, 0])

    def _surface(self, name: str, kind: str, body: str) -> None:
        for member, _, side in (line.partition(",") for line in body.split("\n") if line.strip()):
            if kind == "NODE":
                self._add("NSET", name, self._members("NSET", member))
            elif kind == "ELEMENT":
                self.surfaces.append((name, self._members("ELSET", member), side.strip(" ,\t").upper()))

    def _add(self, kind: str, name: str | None, members: Ints) -> None:
        if name:
            self.spellings.setdefault(name.upper(), name)
            self.sets[kind].setdefault(name.upper(), []).append(members)

    def _listed(self, kind: str, body: str, are_ranges: bool) -> Ints:
        parts: list[Ints] = [np.zeros(0, dtype=np.int64)]
        if are_ranges:
            for line in filter(str.strip, body.split("\n")):
                first, last, step, *_ = [
                    *whole(_table(line, 1, f"*{kind}"), f"*{kind}").ravel().tolist(),
                    1,
                    1,
                    1,
                ]
                check_cell_count((last - first) // max(step, 1))
                parts.append(np.arange(first, last + 1, max(step, 1)))
        elif re.search("[A-Za-z]", body):
            parts += [self._members(kind, word) for word in re.split("[,\n]", body) if word.strip()]
        else:
            parts.append(whole(_table(body, 1, f"*{kind}"), f"*{kind}").ravel())
        return np.unique(np.concatenate(parts))

    def _members(self, kind: str, word: str) -> Ints:
        """A number or a set's name, perhaps after that of the instance."""
        word = word.strip().strip('"').upper()
        name = word if word in self.sets[kind] else word.rpartition(".")[2]
        if re.fullmatch("[0-9]{1,18}", name):
            return np.array([int(name)])
        if name not in self.sets[kind]:
            raise damaged(f"it uses the set {word[:60]}, which it does not define")
        return np.concatenate(self.sets[kind][name])

    def mesh(self) -> RawMesh:
        if "PART" in self.seen and "END PART" not in self.seen:
            raise damaged("it ends inside *PART")
        table = np.concatenate(self.nodes)[::-1]  # a later definition of a node replaces an earlier one
        numbers, last = np.unique(whole(table[:, 0], "*NODE"), return_index=True)
        node_sets, element_sets = (
            {self.spellings[name]: np.concatenate(parts) for name, parts in own.items() if name[0] != "_"}
            for own in self.sets.values()
        )
        sides: dict[tuple[str, str], list[Ints]] = {}
        for name, members, side in self.surfaces:
            sides.setdefault((name, side), []).append(members)
        elements = []
        for own, block in self.blocks:
            if not (known := np.isin(block.nodes, numbers)).all():
                raise damaged(f"an element uses node {block.nodes[~known][0]}, which *NODE does not list")
            rows = {name: np.flatnonzero(np.isin(own, members)) for name, members in element_sets.items()}
            groups: Groups = {name: members for name, members in rows.items() if len(members)}
            elements.append(
                block := replace(block, nodes=np.searchsorted(numbers, block.nodes), groups=groups)
            )
            for (name, side), parts in sides.items():
                chosen = np.flatnonzero(np.isin(own, np.concatenate(parts)))
                table_of_sides = {
                    f"{letter}{n}": corners
                    for letter in "SE"
                    for n, corners in enumerate(_SIDES.get(block.shape, ()), 1)
                }
                if len(chosen) and side in table_of_sides:
                    elements.append(side_elements(block, chosen, table_of_sides[side], [name]))
                elif len(chosen) and side in ("SPOS", "SNEG"):
                    elements.append(replace(block, groups={name: chosen}))
                elif len(chosen):
                    raise InputError(f"the surface {name} must name a side of its elements, such as S1")
        node_sets = {name: np.flatnonzero(np.isin(numbers, members)) for name, members in node_sets.items()}
        return RawMesh(table[last, 1:] + self.shift, elements, {}, node_sets=node_sets)
