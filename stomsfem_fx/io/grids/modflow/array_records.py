"""Splitting text into MODFLOW's named arrays."""

import re
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import shown
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.modflow.control_lines import CONTROL, Control, is_unit_zero, parse_control
from stomsfem_fx.limits import check_cell_count

DATA = re.compile(r"\s*(?:[-+\N{MINUS SIGN}]?\.?\d|nan\b)", re.IGNORECASE)
"""The start of a line of values."""
_NAME = re.compile(r"\s*([A-Z]\w*)(?:\s+LAYERED)?\s*", re.IGNORECASE)
_SKIPPED = re.compile(r"[\s,]*|\s*(?:BEGIN|END)\s+GRIDDATA\s*", re.IGNORECASE)


class ArrayRecord(NamedTuple):
    """One control line and the lines of values under it."""

    line: int
    control: Control
    rows: list[str]

    def values(self, folder: Path) -> Floats:
        """The flat array, or a constant with no dimensions. Names of files are relative to the folder."""
        try:
            return self.control.values(self.rows, folder)
        except InputError as error:
            where = "" if error.file else f"the array at line {self.line}: "
            raise InputError(where + error.cause, file=error.file) from None


def named_arrays(text: str) -> dict[str, list[ArrayRecord]]:
    """The records under each name in lower case, or under "" before the first name."""
    lines = [(at, line) for at, line in enumerate(text.split("\n"), start=1) if not _SKIPPED.fullmatch(line)]
    arrays: dict[str, list[ArrayRecord]] = {}
    name, record = "", None
    for (at, line), (_, below) in zip(lines, [*lines[1:], (0, "")], strict=False):
        if CONTROL.match(line) or (is_unit_zero(line) and _may_end(record, line)):
            try:
                record = ArrayRecord(at, parse_control(line), [])
            except InputError as error:
                raise InputError(f"line {at}: {error.cause}") from None
            arrays.setdefault(name, []).append(record)
        elif DATA.match(line) and record is None:
            raise InputError(
                f"line {at}: {shown(line.strip())} is under no control line; "
                "mend the line above it or, for a whole package, give the model's name file"
            )
        elif not DATA.match(line) and CONTROL.match(below):
            name = named[1].lower() if (named := _NAME.fullmatch(line)) else name
            if named and name in arrays:
                raise InputError(f"line {at}: the array {name} is given twice")
        elif record is not None:
            record.rows.append(line)
    return arrays


def _may_end(record: ArrayRecord | None, line: str) -> bool:
    """Whether a fixed-format constant can stand here, rather than a row of values that begins with 0."""
    if record is None or record.control.is_constant or record.control.file:
        return True
    return bool(record.rows and not line[20:40].strip() and line[40:].strip())


def stacked(parts: list[Floats], shape: tuple[int, ...], name: str, hint: str = "") -> Floats:
    """The array of this shape, from one record or from one for each layer."""
    if len(parts) not in (1, shape[0]):
        raise InputError(f"{name} has {len(parts)} control lines, but there are {shape[0]} layers{hint}")
    check_cell_count(total := prod(shape))
    each = total // len(parts)
    for part in parts:
        if part.ndim and part.size != each:
            raise InputError(f"{name} has {part.size:,} values under a control line, not {each:,}{hint}")
    return np.reshape([np.broadcast_to(part, each) for part in parts], shape)
