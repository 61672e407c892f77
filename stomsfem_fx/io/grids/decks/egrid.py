"""The files that the simulator writes: the grid in EGRID and its arrays in INIT, binary or formatted."""

import re
import warnings
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import naming
from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.decks.reservoir import LENGTH_UNITS, TRANSMISSIBILITY, Reservoir
from stomsfem_fx.io.grids.reader import library
from stomsfem_fx.limits import check_cell_count

_FIRST_RECORD = re.compile(rb"(?:\0\0\0\x10|\s*')(FILEHEAD|GRIDHEAD|INTEHEAD)(?:\0|'\s+\d+\s+'INTE')")
_HEADERS = re.compile(r".*HEAD|TAB|TABDIMS|CON|.*NNC")


def first_record(head: bytes) -> str | None:
    """The name of the record that starts an EGRID or INIT file, or None for any other file."""
    found = _FIRST_RECORD.match(head)
    return found[1].decode() if found else None


def read_egrid(path: Path) -> Reservoir:
    """Read an EGRID file and the INIT of the same name. The path may be that of either."""
    is_init = first_record(read_bytes(path, None, first=100)) == "INTEHEAD"
    grid, init = (_beside(path, "EGRID"), path) if is_init else (path, _beside(path, "INIT"))
    if grid is None:
        raise InputError(f"an INIT file needs its grid; put {path.stem}.EGRID beside it")
    reservoir = Reservoir()
    records = read_geometry(grid, reservoir)
    with naming(None, grid):
        pairs = [_numbers(records, name) if name in records else np.empty(0) for name in ("NNC1", "NNC2")]
        if len(pairs[0]) != len(pairs[1]):
            raise InputError("NNC1 and NNC2 differ in length; is the file cut short?")
    reservoir.connected_pairs = np.sort(np.column_stack(pairs).astype(np.intp) - 1, axis=1)
    if init is not None:
        with naming(None, init):
            _read_init(init, reservoir)
        reservoir.notes.add(f"arrays from {init.name}")
    return reservoir


def read_geometry(path: Path, reservoir: Reservoir) -> dict[str, Any]:
    """Give a reservoir the corners and active cells of an EGRID file, and return all its records."""
    with naming(None, path):
        records = _records(path)
        head = _numbers(records, "GRIDHEAD")
        if len(head) < 4 or not (head[1:4] >= 1).all():
            raise InputError("GRIDHEAD gives no size; the file is damaged")
        cells = tuple(int(count) for count in head[1:4])
        check_cell_count(prod(cells))
        if "LGR" in records:
            raise InputError("local grid refinements (LGR) are not supported")
        if len(head) > 26 and head[26]:
            raise InputError("radial grids are not supported")
        if "FILEHEAD" in records and _numbers(records, "FILEHEAD")[5:6].any():
            raise InputError("grids of dual porosity are not supported")
        if reservoir.cells not in (None, cells):
            raise InputError(f"the grid has {cells} cells, but the deck gave {reservoir.cells}")
        reservoir.cells = cells
        reservoir.geometry |= {name: _numbers(records, name) for name in ("COORD", "ZCORN")}
        if "ENDGRID" not in records:
            raise InputError("there is no ENDGRID; is the file cut short?")
        if "ACTNUM" in records:
            reservoir.arrays["ACTNUM"] = _numbers(records, "ACTNUM", prod(cells))
    for unit in np.atleast_1d(records.get("GRIDUNIT", []))[:1]:
        reservoir.grid_unit = (unit.decode("latin-1") if isinstance(unit, bytes) else str(unit)).strip()
    if "MAPAXES" in records:
        reservoir.notes.add("MAPAXES not applied")
    return records


def read_arrays(path: Path) -> dict[str, Floats]:
    """The arrays of numbers in a file that a deck imports."""
    with naming(None, path):
        records = _records(path)
        return {name: _numbers(records, name) for name in records if _is_numeric(records[name])}


def _read_init(path: Path, reservoir: Reservoir) -> None:
    assert reservoir.cells is not None
    records, count = _records(path), prod(reservoir.cells)
    active = reservoir.arrays.setdefault("ACTNUM", np.ones(count)) > 0
    head = _numbers(records, "INTEHEAD")
    if tuple(head[8:12]) != (*reservoir.cells, active.sum()):
        raise InputError("its grid or its active cells are not those of the EGRID file of the same name")
    reservoir.units = dict(enumerate(LENGTH_UNITS, start=1)).get(int(head[2]))
    for name, record in records.items():
        if _is_numeric(record) and len(record) in (count, active.sum()) and not _HEADERS.fullmatch(name):
            values = np.full(count, np.nan)
            values[active if len(record) < count else slice(None)] = record
            is_on_faces = TRANSMISSIBILITY.fullmatch(name)
            (reservoir.transmissibilities if is_on_faces else reservoir.arrays)[name] = values
    # The simulator has already made cells below this limit inactive.
    reservoir.arrays.pop("MINPVV", None)


def _beside(path: Path, suffix: str) -> Path | None:
    endings = (suffix, suffix.lower(), f"F{suffix}", f"f{suffix.lower()}")
    return next(filter(Path.is_file, (path.with_suffix(f".{ending}") for ending in endings)), None)


def _records(path: Path) -> dict[str, Any]:
    """The first record of each name, which is the main grid's."""
    is_binary = read_bytes(path, None, first=1) == b"\0"
    resfo, records = library("resfo", "reservoir"), dict[str, Any]()
    try:
        with warnings.catch_warnings(action="ignore"):
            for entry in resfo.lazy_read(path, resfo.Format["UNFORMATTED" if is_binary else "FORMATTED"]):
                if entry.read_length() > path.stat().st_size:
                    raise ValueError(f"{entry.read_keyword().strip()} is longer than the file")
                records.setdefault(entry.read_keyword().strip(), entry.read_array())
    except (ValueError, IndexError, OverflowError, TypeError, resfo.errors.ResfoParsingError) as error:
        raise InputError(f"the file is damaged or cut short: {str(error)[:200]}") from None
    return records


def _is_numeric(record: Any) -> bool:
    return isinstance(record, np.ndarray) and record.dtype.kind in "if"


def _numbers(records: dict[str, Any], name: str, count: int | None = None) -> Floats:
    if not _is_numeric(records.get(name)) or count not in (None, len(records[name])):
        raise InputError(f"{name} is missing or has the wrong length; is the file cut short?")
    with np.errstate(invalid="ignore"):
        return np.array(records[name], dtype=float)
