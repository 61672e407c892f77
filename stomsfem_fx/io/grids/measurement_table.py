"""Measurements in a table: which columns hold the position, the value and the noise."""

import re
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose, listed, naming
from stomsfem_fx.case.text import read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.gslib import is_gslib, parse_gslib
from stomsfem_fx.io.grids.no_data import without_marks
from stomsfem_fx.io.grids.numpy_files import is_numpy_file
from stomsfem_fx.io.grids.summary_rows import check_numbers
from stomsfem_fx.io.grids.tables import Table, read_table
from stomsfem_fx.parallel.reporting import log

KEY = "medium.measurements"
"""The key of the case that messages about these files name."""
_NAMES = {
    "x": ("x", "easting", "xlocation"),
    "y": ("y", "northing", "ylocation"),
    "z": ("z", "zlocation"),
    "value": ("value", "kappa", "k", "perm", "permeability", "conductivity", "facies"),
    "noise": ("noise",),
}


def read_measurements(path: Path, keyword: str | None, dim: int) -> tuple[Floats, Floats, Floats]:
    """The points (rows, 2 or 3), their values and their noise. ``keyword`` names the values' column."""
    with naming(KEY, path):
        values, names = _table(path)
        if names is None and keyword is not None:
            raise InputError(f"no keyword {keyword!r}: the table's columns have no names")
        place = _in_order(values.shape[1], dim) if names is None else _by_name(names, keyword, dim, path)
        columns = {role: values[:, column] for role, column in place.items()}
        for role, column in columns.items():
            column, mark = without_marks(column)
            # A coordinate of -99 is as likely as any other.
            if not (known := np.isfinite(columns[role] if role in "xyz" and mark == "-99" else column)).all():
                because = f", only the missing value {mark}" if mark else ""
                raise InputError(f"data row {known.argmin() + 1} has no {role}{because}")
        check_numbers(np.column_stack([columns[role] for role in ("x", "y", "value")]))
        noise = columns.get("noise", np.zeros(len(values)))
        if noise.min() < 0:
            raise InputError(f"data row {noise.argmin() + 1}: the noise {noise.min():g} is negative")
        if dim == 2 and "z" in columns and columns["z"].any():
            raise InputError("the table has a column z, but the mesh is 2D")
    return np.column_stack([columns[axis] for axis in "xyz"[:dim]]), columns["value"], noise


def _table(path: Path) -> Table:
    if not is_numpy_file(path, KEY) and is_gslib(text := read_text(path, KEY)):
        content = parse_gslib(text)
        return Table(content.values, content.names)
    return read_table(path, KEY)


def _in_order(count: int, dim: int) -> dict[str, int]:
    roles = [*"xyz"[:dim], "value", "noise"]
    if count not in (dim + 1, dim + 2):
        raise InputError(
            f"the table has {count} columns of numbers, but on a {dim}D mesh they are "
            f"{', '.join(roles[:-1])} and perhaps noise; with any others, name the columns in a header"
        )
    return {role: column for column, role in enumerate(roles[:count])}


def _by_name(names: list[str], keyword: str | None, dim: int, path: Path) -> dict[str, int]:
    without_units = [re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name).casefold() for name in names]
    place = {} if keyword is None else {"value": names.index(choose("column", keyword, names))}
    for role, known in _NAMES.items():
        found = [column for column, name in enumerate(without_units) if name in known]
        found = [column for column in found if without_units[column] == role] or found
        if len(found) > 1 and role not in place:
            raise InputError(f"each of the columns {listed(names[at] for at in found)} could be {role}")
        if found:
            place.setdefault(role, found[0])
    for role in (*"xyz"[:dim], "value"):
        if role not in place:
            remedy = "; choose one with keyword = ..." if role == "value" else ""
            raise InputError(f"no column of numbers is called {role}, among {listed(names)}{remedy}")
    if unused := [name for column, name in enumerate(names) if column not in place.values()]:
        log.warning("%s: only x, y, z, value and noise are read, not %s", path, listed(unused))
    return place
