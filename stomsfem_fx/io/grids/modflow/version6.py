"""The DIS, DISV and NPF packages of MODFLOW 6, and its binary grid file.

flopy reads the options, dimensions and vertices. It stops at repeat counts and D exponents, and takes
FACTOR 0 at its word, so the arrays go to the reader that serves files of bare arrays.
"""

import re
from collections.abc import Mapping
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import naming
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.modflow.array_records import named_arrays, stacked
from stomsfem_fx.io.grids.modflow.files import (
    FILE_NAME,
    content,
    named_file,
    simulation_folder,
    with_e_exponents,
)
from stomsfem_fx.io.grids.modflow.layers import LayeredGrid
from stomsfem_fx.io.grids.modflow.model import FlowModel, quiet_flopy
from stomsfem_fx.limits import check_cell_count

_GRIDDATA = re.compile(r"^[ \t]*BEGIN\s+GRIDDATA\b.*?^[ \t]*END\s+GRIDDATA\b", re.I | re.M | re.S)
_INCLUDED = re.compile(rf"^[ \t]*OPEN/CLOSE\s+{FILE_NAME}.*", re.I | re.M)
_OTHER_FILES = re.compile(r"^.*\bFILE(?:IN|OUT)\b.*", re.I | re.M)
UNSTRUCTURED = "a DISU grid gives connections, not cells that can be meshed"
"""The message for the kind of grid that is never read."""


class Package:
    """One input file, split into its arrays and the rest."""

    def __init__(self, path: Path, folder: Path | None = None) -> None:
        self._folder, text = folder or simulation_folder(path), content(path)
        if re.search(r"^\s*(?:NJA\s|BEGIN\s+CONNECTIONDATA)", text, re.I | re.M):
            raise InputError(UNSTRUCTURED)
        if not (block := _GRIDDATA.search(text)):
            raise InputError("there is no whole GRIDDATA block; the file may be cut short")
        self._arrays = named_arrays("\n" * text.count("\n", 0, block.start()) + block[0])
        rest = _INCLUDED.sub(self._included, text[: block.start()] + text[block.end() :])
        if "OPEN/CLOSE" in rest.upper():
            raise InputError("a file that OPEN/CLOSE names cannot name another")
        self._rest = with_e_exponents(_OTHER_FILES.sub("", rest))  # so flopy opens no file but this text

    def _included(self, line: re.Match[str]) -> str:
        return content(named_file(line["file"], self._folder))

    def has(self, word: str) -> bool:
        """Whether an array has this name, or a line outside the arrays starts with it."""
        return word in self._arrays or bool(re.search(rf"^\s*{word}\b", self._rest, re.I | re.M))

    def array(self, name: str, shape: tuple[int, ...], default: Floats | float | None = None) -> Floats:
        """An array of the GRIDDATA block, which is required unless it has a default."""
        if name in self._arrays:
            return stacked([record.values(self._folder) for record in self._arrays[name]], shape, name)
        if default is None:
            raise InputError(f"the array {name} is missing")
        return np.broadcast_to(default, shape)

    def check_names(self, known: str) -> None:
        """A misspelt array must not pass for one that is left out."""
        if strange := [name for name in self._arrays if name not in known.split()]:
            raise InputError(
                f"GRIDDATA has an array called {strange[0]!r}; known: {', '.join(known.split())}"
            )

    def settings(self, kind: str, names: str) -> dict[str, Any]:
        """The named options, dimensions and lists, by flopy."""
        with TemporaryDirectory() as folder, quiet_flopy("the package") as flopy:
            Path(folder, kind).write_text(self._rest, encoding="ascii", errors="replace")
            model = flopy.mf6.ModflowGwf(flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0))
            package = model.load_package(kind, kind, kind, True, ".")
            return {name: getattr(package, name).get_data() for name in names.split()}


def read_grid_package(path: Path, folder: Path | None = None) -> LayeredGrid:
    """The grid of a DIS or DISV file."""
    with naming(None, path):
        package = Package(path, folder)
        package.check_names("delr delc top botm idomain")
        kind, counts = ("disv", "nlay ncpl") if package.has("ncpl") else ("dis", "nlay nrow ncol")
        lists = "vertices cell2d" if kind == "disv" else ""
        given = package.settings(kind, f"{counts} {lists} xorigin yorigin angrot")
        for name in counts.split():
            if not package.has(name) or not given[name] or given[name] < 1:
                raise InputError(f"{name.upper()} must be given, and be positive")
        shape = given["nlay"], given.get("nrow", 1), given.get("ncol") or given["ncpl"]
        check_cell_count(prod(shape))
        return LayeredGrid(
            np.concatenate([package.array("top", (1, *shape[1:])), package.array("botm", shape)]),
            package.array("idomain", shape, 1.0),
            (given["xorigin"] or 0.0, given["yorigin"] or 0.0),
            given["angrot"] or 0.0,
            None if lists else (package.array("delr", shape[2:]), package.array("delc", shape[1:2])),
            _polygons(given) if lists else None,
        )


def _polygons(given: Mapping[str, Any]) -> tuple[Floats, list[list[int]]]:
    vertices, cells = (
        sorted(given[name].tolist()) if given[name] is not None else [] for name in ("vertices", "cell2d")
    )
    for name, rows, count in (("VERTICES", vertices, len(vertices) or 1), ("CELL2D", cells, given["ncpl"])):
        if [row[0] for row in rows] != list(range(count)):
            raise InputError(f"the {name} block does not list each of its entries once")
    rings = [[int(vertex) for vertex in row[4 : 4 + row[3]] if vertex is not None] for row in cells]
    if [len(ring) for ring in rings] != [row[3] for row in cells]:
        raise InputError("a cell in CELL2D has fewer vertices than it states")
    return np.array([row[1:3] for row in vertices], dtype=float), rings


def read_flow_package(path: Path, grid: LayeredGrid, folder: Path | None = None) -> FlowModel:
    """The conductivities of an NPF file."""
    with naming(None, path):
        package, shape = Package(path, folder), grid.idomain.shape
        package.check_names("icelltype k k22 k33 angle1 angle2 angle3 wetdry")
        found = {"k": (k := package.array("k", shape))}
        for name in ("k22", "k33"):
            is_ratio = package.has(f"{name}overk") and package.has(name)
            found[name] = package.array(name, shape, k) * (k if is_ratio else 1)
        turned = [
            name
            for name in ("angle1", "angle2", "angle3")
            if (package.array(name, shape, 0.0) % 180)[grid.active].any()
        ]
        # Turning a tensor about the vertical changes nothing if it is the same in all horizontal directions.
        matters = (k != found["k22"]) | ((k != found["k33"]) & (turned != ["angle1"]))
        turned_by = turned[0].upper() if turned and matters[grid.active].any() else ""
        return FlowModel(
            grid, found, bool(package.array("icelltype", shape, 0.0)[grid.active].any()), turned_by
        )


def read_binary_grid(path: Path, head: bytes) -> LayeredGrid:
    """The grid of a .grb file, which MODFLOW 6 writes as it runs."""
    if head.startswith(b"GRID DISU"):
        raise InputError(UNSTRUCTURED)
    for count in re.findall(rb"NDIM 1 (\d{1,30})", head):
        if int(count) > path.stat().st_size:  # before flopy makes room for them
            raise InputError(f"the binary grid file is cut short: it should hold {int(count):,} values")
    with quiet_flopy("the binary grid file") as flopy:
        file = flopy.mf6.utils.MfGrdFile(path)
        is_dis = file.grid_type == "DIS"
        shape = (file.nlay, file.nrow, file.ncol) if is_dis else (file.nlay, 1, file.ncpl)
        return LayeredGrid(
            np.concatenate([np.reshape(file.top, (1, *shape[1:])), np.reshape(file.bot, shape)]),
            np.reshape(file.idomain, shape).astype(float),
            (file.xorigin, file.yorigin),
            file.angrot,
            (file.delr, file.delc) if is_dis else None,
            None if is_dis else (file.verts, file.iverts),
        )
