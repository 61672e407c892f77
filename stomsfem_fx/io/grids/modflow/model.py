"""What is taken from a MODFLOW model of any version, and the lists of files that make one up."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import listed
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.modflow.files import FILE_NAME, content, named_file, simulation_folder
from stomsfem_fx.io.grids.modflow.layers import LayeredGrid
from stomsfem_fx.io.grids.reader import library

_ENTRY = re.compile(rf"^[ \t]*(?P<kind>[A-Z][\w()]*)[ \t]+(?:(?P<unit>\d+)[ \t]+)?{FILE_NAME}", re.I | re.M)


class FlowModel(NamedTuple):
    """A model's grid and conductivities."""

    grid: LayeredGrid
    conductivities: dict[str, Floats]
    """k, k22 and k33, along rows, along columns and vertically; empty if the files have none."""
    is_convertible: bool = False
    turned_by: str = ""
    """The array that turns the axes of an anisotropic conductivity, such as ANGLE1, if one does."""

    def refuse_turned_axes(self) -> None:
        """The three conductivities must lie along x, y and z."""
        given, turned_by = self.conductivities, self.turned_by
        if self.grid.angle % 180 and (given["k"] != given["k22"])[self.grid.active].any():
            turned_by = f"the grid's rotation of {self.grid.angle:g} degrees"
        if turned_by:
            raise InputError(
                f"{turned_by} turns the axes of k, k22 and k33, which differ, away from x, y and z"
            )


class NameEntry(NamedTuple):
    """A line of a name file."""

    kind: str
    """In upper case, such as NPF6."""
    file: str
    unit: str | None
    """Only name files older than MODFLOW 6 have units."""


def name_entries(path: Path) -> list[NameEntry]:
    """The models that mfsim.nam lists, or the packages of a model's name file."""
    found = [
        NameEntry(line["kind"].upper(), line["file"], line["unit"]) for line in _ENTRY.finditer(content(path))
    ]
    return [entry for entry in found if entry.unit or entry.kind.endswith("6")]


def model_name_file(path: Path) -> Path | None:
    """The name file of the one flow model that mfsim.nam lists, or that lists this package."""
    folder = simulation_folder(path)
    if re.search(r"^\s*BEGIN\s+MODELS\b", content(path), re.I | re.M):
        names = [entry.file for entry in name_entries(path) if entry.kind == "GWF6"]
        if not names:
            raise InputError("the simulation has no groundwater flow model (GWF6)")
        found = [named_file(name, path.parent) for name in names]
    else:
        beside = sorted(
            {file.resolve() for own in (folder, path.parent) for file in own.glob("*.[nN][aA][mM]")}
        )
        found = [file for file in beside if file.is_file() and _lists(file, path, folder)]
    if len(found) > 1:
        names = [file.name for file in found]
        raise InputError(f"there are several models; give the name file of one: {listed(names)}")
    return found[0] if found else None


def _lists(name_file: Path, package: Path, folder: Path) -> bool:
    entries = name_entries(name_file)
    alike = [
        entry.file for entry in entries if entry.file.strip("'\"").lower().endswith(package.name.lower())
    ]
    is_flow = not any(entry.kind in ("ADV6", "DSP6", "MST6", "EST6", "MIP6") for entry in entries)
    return is_flow and any(named_file(name, folder).samefile(package) for name in alike)


@contextmanager
def quiet_flopy(what: str) -> Iterator[Any]:
    """The library, silenced. Whatever it raises on a damaged file becomes a message about ``what``."""
    with (
        warnings.catch_warnings(action="ignore"),
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
    ):
        flopy = library("flopy", "modflow")
        try:
            yield flopy
        except InputError:
            raise
        except Exception as error:
            detail = " ".join(str((getattr(error, "messages", None) or [error])[0]).split())[:200]
            raise InputError(f"{what} is damaged or cut short; flopy says: {detail}") from None
