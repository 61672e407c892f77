"""The DIS, BAS6 and LPF or UPW packages of MODFLOW-2005 and MODFLOW-NWT, by flopy."""

import re
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.text import read_bytes, read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.modflow.array_values import has_implied_point
from stomsfem_fx.io.grids.modflow.control_lines import CONTROL
from stomsfem_fx.io.grids.modflow.files import FILE_NAME, content, named_file, with_e_exponents
from stomsfem_fx.io.grids.modflow.layers import LayeredGrid
from stomsfem_fx.io.grids.modflow.model import FlowModel, NameEntry, quiet_flopy
from stomsfem_fx.limits import check_cell_count

PACKAGES = ("DIS", "BAS6", "LPF", "UPW")
"""Those that are read."""
_HEADING = re.compile(r"^#.*\n", re.M)
_FORMAT = re.compile(r"\([\w.,]+\)")
_OPENED = re.compile(rf"^[ \t]*OPEN/CLOSE[ \t]+{FILE_NAME}(?P<rest>.*)", re.I | re.M)
_UNIT = re.compile(r"^[ \t]*(?:EXTERNAL[ \t]+(\d+)|-?(\d+)[-+.\dED \t]*\()", re.I | re.M)


def read_older_model(path: Path, entries: list[NameEntry]) -> FlowModel:
    """The model of a name file with these lines."""
    texts = {
        entry.kind: _HEADING.sub("", read_text(named_file(entry.file, path.parent), None))
        for entry in entries
        if entry.kind in PACKAGES
    }
    for kind in ("DIS", "BAS6"):
        if kind not in texts:
            raise InputError(f"the name file lists no {kind} package")
    if counts := re.match(r"\s*(\d{1,30})[\s,]+(\d{1,30})[\s,]+(\d{1,30})", texts["DIS"]):
        check_cell_count(int(counts[1]) * int(counts[2]) * int(counts[3]))
    flow = next((kind for kind in ("LPF", "UPW") if kind in texts), None)
    if flow and not re.match(r"\s*\S+[\s,]+\S+[\s,]+0\b", texts[flow]):
        raise InputError(
            f"the {flow} package has parameters, which are not read, or its first line is damaged"
        )
    for kind in {"DIS", "LPF", "UPW"} & set(texts):
        _refuse_implied_points(texts[kind], path.parent)
    with TemporaryDirectory() as folder, quiet_flopy("a package of the model") as flopy:
        _copy_for_flopy(entries, texts, path.parent, Path(folder))
        version = "mfnwt" if flow == "UPW" else "mf2005"
        model = flopy.modflow.Modflow.load("model.nam", version, model_ws=folder, check=False, forgive=False)
        dis = model.dis
        if dis.laycbd.array[:-1].any():
            raise InputError("the model has confining beds (LAYCBD), which have no cells to mesh")
        surfaces = np.concatenate([_doubles(dis.top)[None], _doubles(dis.botm)[: dis.nlay]])
        origin, angle = _placement(path, float(_doubles(dis.delc).sum()))
        widths = _doubles(dis.delr), _doubles(dis.delc)
        grid = LayeredGrid(surfaces, np.abs(_doubles(model.bas6.ibound)), origin, angle, widths)
        return _with_conductivities(grid, model.get_package(flow)) if flow else FlowModel(grid, {})


def _refuse_implied_points(text: str, folder: Path) -> None:
    """flopy would read 125 under (10F5.2) as 125, where MODFLOW reads 1.25."""
    for line, below in pairwise(text.split("\n")):
        if CONTROL.match(line) and (form := _FORMAT.search(line)) and form[0].upper() != "(BINARY)":
            opened = _OPENED.match(line)
            row = content(named_file(opened["file"], folder)).partition("\n")[0] if opened else below
            is_elsewhere = line.split()[0].upper() == "EXTERNAL" or CONTROL.match(row)
            if not is_elsewhere and has_implied_point(row, form[0]):
                raise InputError(f"numbers in the format {form[0]} lack their decimal points; write them out")


def _with_conductivities(grid: LayeredGrid, package: Any) -> FlowModel:
    k, vertical = _doubles(package.hk), _doubles(package.vka)
    chani, is_ratio = _doubles(package.chani)[:, None, None], package.layvka.array[:, None, None] != 0
    k22 = k * np.where(chani > 0, chani, _doubles(package.hani) if (chani <= 0).any() else 1)
    found = {"k": k, "k22": k22, "k33": np.where(is_ratio, k / vertical, vertical)}
    return FlowModel(grid, found, bool(package.laytyp.array.any()))


def _doubles(array: Any) -> Floats:
    return np.asarray(array.array, dtype=float)


def _placement(path: Path, height: float) -> tuple[tuple[float, float], float]:
    """The origin and angle. These versions have none, but flopy notes them at the top of the name file."""
    head = read_bytes(path, None, first=4096).decode("latin-1")
    noted = {
        name: float(value) for name, value in re.findall(r"\b([xy][lu]l|rotation):\s*([-+.\deE]+)", head)
    }
    angle = noted.get("rotation", 0.0)
    if "xul" in noted and "yul" in noted:
        turn = np.radians(angle)
        return (noted["xul"] + height * np.sin(turn), noted["yul"] - height * np.cos(turn)), angle
    return (noted.get("xll", 0.0), noted.get("yll", 0.0)), angle


def _copy_for_flopy(entries: list[NameEntry], texts: dict[str, str], source: Path, target: Path) -> None:
    """flopy gets plain copies of just these files, so it meets no other encoding and opens nothing else."""
    copies: list[Path] = []

    def copied(data: bytes) -> str:
        copies.append(target / f"file{len(copies)}")
        copies[-1].write_bytes(data)
        return copies[-1].name

    def plain(text: str) -> bytes:
        return with_e_exponents(text).encode("ascii", "replace")

    def copied_data(name: str, use: str) -> str:
        file = named_file(name, source)
        return copied(read_bytes(file, None) if "BINARY" in use.upper() else plain(content(file)))

    units = {int(named or fixed) for text in texts.values() for named, fixed in _UNIT.findall(text)}
    lines = []
    for kind, file, unit in entries:
        if kind in texts:
            text = _OPENED.sub(
                lambda at: f"OPEN/CLOSE {copied_data(at['file'], at['rest'])}{at['rest']}", texts[kind]
            )
            lines.append(f"{kind} {unit} {copied(plain(text))}\n")
        elif kind.startswith("DATA") and int(unit or 0) in units:
            lines.append(f"{kind} {unit} {copied_data(file, kind)}\n")
    (target / "model.nam").write_text("".join(lines))
