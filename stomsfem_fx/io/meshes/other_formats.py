"""The mesh formats that meshio reads for us, guarded against its ways of failing."""

import io
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np

from stomsfem_fx.case.text import read_bytes, read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.reader import library
from stomsfem_fx.io.meshes.elements import Elements, Groups, RawMesh, at_hand, shape_named, swap_corner_order
from stomsfem_fx.io.meshes.numbers import damaged, whole
from stomsfem_fx.io.meshes.tags import groups_from, tag_arrays
from stomsfem_fx.limits import check_cell_count

FORMATS = {
    ".vtk": "vtk",
    ".med": "med",
    ".bdf": "nastran",
    ".fem": "nastran",
    ".nas": "nastran",
    ".mesh": "medit",
    ".meshb": "medit",
    ".xml": "dolfin-xml",
    ".vol": "netgen",
    ".su2": "su2",
    ".avs": "avsucd",
    ".f3grid": "flac3d",
    ".mdpa": "mdpa",
    ".tec": "tecplot",
    ".node": "tetgen",
    ".ele": "tetgen",
    ".post": "permas",
    ".dato": "permas",
    ".ugrid": "ugrid",
    ".h5m": "h5m",
    ".cgns": "cgns",
    **{f".{name}": name for name in ("obj", "off", "ply", "stl")},
}
"""meshio's name for the format of each suffix."""
_ALWAYS_TEXT = ("nastran", "netgen", "su2", "avsucd", "mdpa", "tecplot", "permas", "obj", "off")
_LOSSES = re.compile(r"cannot handle|doesn't know|Unsupported|could not parse|Unknown geomtype|expected \d+")
"""In what meshio prints when it has left out cells."""
_MOST_READS_AT_END = 1000
"""Several of meshio's readers wait for ever for a line that a truncated file does not have."""
_LAST_PARTS = {"su2": b"NMARK", "permas": b"$FIN"}
"""What only a whole file holds, where meshio does not look for it."""
_NASTRAN_UNREAD = re.compile(r"^(INCLUDE|GRDSET|CQUADX\w*|CTRIAX\w*|CQUAD|CPLST\w+)\b", re.MULTILINE)


def read_other(path: Path, kind: str) -> RawMesh:
    """``kind`` is meshio's name for the format."""
    meshio, said = library("meshio", "meshes"), io.StringIO()
    with TemporaryDirectory() as folder, _guarded(said):
        try:
            mesh = _reader(meshio, kind)(str(_tidied(path, kind, Path(folder))))
            if loss := _LOSSES.search(text := " ".join(said.getvalue().split())):
                raise InputError(f"meshio would read only a part of this file: {text[loss.start() :][:100]}")
            return _raw(mesh, kind)._replace(names=_group_names(mesh, kind, text))
        except InputError:
            raise
        except (Exception, SystemExit) as error:  # its readers check little, so they fail in every way
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            raise InputError(
                f"the file is truncated, damaged or of a kind of {kind} that meshio does not read ({cause})"
            ) from None


def _reader(meshio: Any, kind: str) -> Callable[[str], Any]:
    """``meshio.read`` would print an error and exit."""
    if kind != "dolfin-xml":
        return getattr(meshio, kind).read

    def read_dolfin(name: str) -> Any:
        """meshio takes the facet markers beside a mesh for cell data, and then refuses their number."""
        points, cells, _ = meshio.dolfin._dolfin._read_mesh(name)
        data = meshio.dolfin._dolfin._read_cell_data(name)
        fitting = {key: values for key, values in data.items() if len(values[0]) == len(cells[0][1])}
        return meshio.Mesh(points, cells, cell_data=fitting)

    return read_dolfin


def _tidied(path: Path, kind: str, folder: Path) -> Path:
    """The file, or a copy in ``folder`` in the plain UTF-8 and with the header that meshio expects."""
    head = read_bytes(path, None, first=4096).replace(b"\0", b"")
    is_text = kind in _ALWAYS_TEXT or path.suffix.lower() == ".mesh"
    if kind == "stl" and b"facet normal" in head and b"endsolid" not in read_bytes(path, None):
        raise damaged("it has no endsolid")
    if kind == "vtk":
        is_text = re.search(rb"(?i)[\r\n]\s*ASCII\s", head) is not None
    elif not is_text:
        return path
    content = (read_text(path, None).strip() + "\n").encode() if is_text else read_bytes(path, None)
    if kind == "vtk" and (counts := re.search(rb"(?im)^\s*DIMENSIONS((?:\s+\d{1,18}){3})", content[:4096])):
        check_cell_count(prod(max(int(count) - 1, 1) for count in counts[1].split()))
        content = content.replace(b"Version 5.1", b"Version 4.2", 1)  # they differ only in lists of cells
    if (last := _LAST_PARTS.get(kind, b"")) not in content:
        raise damaged(f"it has no {last.decode()}")
    if kind == "nastran":
        if card := _NASTRAN_UNREAD.search(content.decode()):
            raise InputError(f"meshio does not read Nastran's {card[1]} cards")
        content = content if b"BEGIN BULK" in content else b"BEGIN BULK\n" + content
    (copy := folder / f"mesh{path.suffix.lower()}").write_bytes(content)
    return copy


class _EndingFile(io.FileIO):
    """A file that raises an error when it is read again and again at its end."""

    reads_at_end = 0

    def readinto(self, buffer: Any, /) -> int:
        count = super().readinto(buffer) or 0
        self.reads_at_end = 0 if count else self.reads_at_end + 1
        if self.reads_at_end > _MOST_READS_AT_END:
            raise damaged("it ends too early")
        return count


@contextmanager
def _guarded(said: io.StringIO) -> Iterator[None]:
    """What meshio prints goes to ``said``, and the files that it opens are `_EndingFile`."""

    def opened(name: str, mode: str = "r") -> Any:
        file = stack.enter_context(io.BufferedReader(_EndingFile(name)))
        return file if "b" in mode else io.TextIOWrapper(file, "utf-8")

    with ExitStack() as stack, redirect_stdout(said), redirect_stderr(said):
        for name in [name for name in sys.modules if name.startswith("meshio.")]:
            stack.enter_context(patch.object(sys.modules[name], "open", opened, create=True))
        with warnings.catch_warnings(action="ignore"):
            yield


def _group_names(mesh: Any, kind: str, said: str) -> dict[str, list[tuple[int, int]]]:
    """Netgen names its numbers as Gmsh does. SU2's names are only in what meshio prints as it drops them."""
    if kind == "netgen":
        return {name: [(int(own[1]), int(own[0]))] for name, own in mesh.field_data.items()}
    markers = re.findall(r"Surface tag (.+?) will be replaced by (\d+)", said)
    return {name: [(mesh.points.shape[1] - 1, int(number))] for name, number in markers}


def _raw(mesh: Any, kind: str) -> RawMesh:
    if kind == "flac3d":  # its sets count through all blocks, unlike those of other formats
        starts = np.cumsum([0, *map(len, mesh.cells)])
        mesh.cell_data, mesh.cell_sets = (
            {},
            {
                name: [rows - start for rows, start in zip(parts, starts, strict=False)]
                for name, parts in mesh.cell_sets.items()
            },
        )
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise InputError("its GRID cards use local coordinate systems; export them in the basic one")
    check_cell_count(sum(len(block) for block in mesh.cells))
    data = {name: parts for name, parts in mesh.cell_data.items() if all(p is not None for p in parts)}
    columns = {name: np.concatenate([np.ravel(part) for part in parts]) for name, parts in data.items()}
    count = sum(len(block) for block in mesh.cells)
    names = tag_arrays(
        {name: own for name, own in columns.items() if len(own) == count and own.dtype.kind in "iuf"}
    )
    elements, start = [], 0
    for index, block in enumerate(mesh.cells):
        nodes, shape = (
            whole(np.asarray(block.data), "the cells"),
            shape_named(block.type, block.data.shape[1]),
        )
        groups: Groups = groups_from(columns, names, start + np.arange(len(block)))
        groups |= _named_rows(mesh, index)
        arrays = at_hand({name: own[index] for name, own in mesh.cell_data.items() if own[index] is not None})
        nodes = swap_corner_order(shape, nodes) if block.type == "pixel" else nodes
        elements.append(Elements(shape, nodes, groups, arrays))
        start += len(block)
    node_sets = dict(mesh.point_sets)
    for name, families in _families(getattr(mesh, "point_tags", {})).items():
        node_sets[name] = np.flatnonzero(np.isin(mesh.point_data.get("point_tags", []), families))
    points = np.asarray(mesh.points, dtype=float).reshape(len(mesh.points), -1)[:, :3]
    return RawMesh(points, elements, {}, at_hand(mesh.point_data), node_sets)


def _named_rows(mesh: Any, index: int) -> Groups:
    """The members in one block of meshio's cell sets and of MED's groups."""
    found: Groups = {name: parts[index] for name, parts in mesh.cell_sets.items() if parts[index] is not None}
    for name, families in _families(getattr(mesh, "cell_tags", {})).items():
        found[name] = np.flatnonzero(np.isin(mesh.cell_data["cell_tags"][index], families))
    return {name: np.asarray(rows, dtype=int) for name, rows in found.items() if len(rows)}


def _families(tags: dict[int, list[str]]) -> dict[str, list[int]]:
    """MED numbers each combination of groups, and calls it a family."""
    found: dict[str, list[int]] = {}
    for family, names in tags.items():
        for name in names:
            found.setdefault(name, []).append(family)
    return found
