"""A file of MODFLOW arrays under their control lines, with no model around them."""

import re
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose, shown
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.modflow.control_lines import CONTROL, Control, is_unit_zero, parse_control
from stomsfem_fx.io.grids.modflow.files import content, head_text, simulation_folder
from stomsfem_fx.io.grids.reader import CellGrid, Reader, Request
from stomsfem_fx.limits import check_cell_count

_NAME = re.compile(r"\s*([A-Z]\w*)(?:\s+LAYERED)?\s*", re.IGNORECASE)
_DATA = re.compile(r"\s*(?:[-+]?\.?\d|nan\b)", re.IGNORECASE)
_BLOCK = re.compile(r"\s*(?:BEGIN|END)\s+GRIDDATA\s*", re.IGNORECASE)


class ArrayRecord(NamedTuple):
    """One control line and the lines of values under it."""

    line: int
    control: Control
    rows: list[str]


class ModflowArrays(Reader):
    """Each array is one record, or a record for each layer. A line above it may give its name."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        lines = [line for line in head_text(head).split("\n") if line.strip()]
        # Above numbers, "Constant 5 m cells" is the title of a table.
        return any(
            CONTROL.match(line) and not (line.split()[0].upper() == "CONSTANT" and _DATA.match(below))
            for line, below in zip(lines, [*lines[1:], ""], strict=False)
        )

    def read(self, request: Request) -> CellGrid:
        if request.column is not None or request.axes is not None:
            raise InputError("a MODFLOW array has its own order and no columns; leave out column and axes")
        arrays: dict[str, list[ArrayRecord]] = {}
        for name, record in _records(content(self.path)):
            arrays.setdefault(name, []).append(record)
        name = "" if [*arrays] == [""] else choose("array", request.keyword, [*arrays])
        records = arrays[name]
        values = _stacked([self._values(record) for record in records], request)
        _refuse_transposed(records[0], values.shape, request)
        is_older = any(record.control.is_older for record in records)
        if name == "idomain" or request.key.startswith("mesh.active"):
            # A negative IBOUND is a fixed head, but a negative IDOMAIN is no part of the model.
            is_ibound = name == "ibound" or (is_older and name != "idomain")
            values = np.abs(values) if is_ibound else np.maximum(values, 0)
        factors = {record.control.factor for record in records if not record.control.is_constant} - {0, 1}
        reading = "MODFLOW array, northern row and top layer first"
        if factors:
            reading += ", times " + " or ".join(f"{factor:g}" for factor in sorted(factors))
        return CellGrid(values[::-1, ::-1], reading)

    def _values(self, record: ArrayRecord) -> Floats:
        try:
            return record.control.values(record.rows, simulation_folder(self.path))
        except InputError as error:
            if error.file:
                raise
            raise InputError(f"the array at line {record.line}: {error.cause}") from None


def _records(text: str) -> Iterator[tuple[str, ArrayRecord]]:
    """Each record under its array's name. Its rows are filled in as the text is read on."""
    lines = [(at, line) for at, line in enumerate(text.split("\n"), start=1) if line.strip(" \t,")]
    lines = [(at, line) for at, line in lines if not _BLOCK.fullmatch(line)]
    name, record = "", None
    for (at, line), (_, below) in zip(lines, [*lines[1:], (0, "")], strict=False):
        # Among rows of values, only the blank format field tells a constant's record from a row.
        is_constant = is_unit_zero(line) and (not record or not record.rows or line[40:].strip())
        if CONTROL.match(line) or (is_constant and _may_end(record, line)):
            try:
                record = ArrayRecord(at, parse_control(line), [])
            except InputError as error:
                raise InputError(f"line {at}: {error.cause}") from None
            yield name, record
        elif _DATA.match(line) and record is None:
            raise InputError(
                f"line {at}: {shown(line.strip())} is under no control line; "
                "if this is a whole package, give the model's name file"
            )
        elif CONTROL.match(below) and not _DATA.match(line):
            name = named[1].lower() if (named := _NAME.fullmatch(line)) else name
        elif record is not None:
            record.rows.append(line)


def _may_end(record: ArrayRecord | None, line: str) -> bool:
    """Whether a new record can start here, rather than a row that begins with 0."""
    if record is None or record.control.is_constant or record.control.file:
        return True
    return bool(record.rows) and not line[20:40].strip()


def _stacked(parts: list[Floats], request: Request) -> Floats:
    """The records as a grid indexed [layer, row, column]."""
    size = request.cells or request.default
    if size is None and len(parts) == 1 and parts[0].ndim == 0:
        size = (1, 1)
    if size is None:
        raise InputError("a MODFLOW array does not state its size; give cells = [ncol, nrow, nlay]")
    columns, rows, layers = (*size, 1, 1)[:3]
    if len(parts) > 1 and len(size) == 2:
        is_section = len(parts) == rows and {part.size for part in parts if part.ndim} == {columns}
        rows, layers = 1 if is_section else rows, len(parts)
    if len(parts) not in (1, layers):
        raise InputError(f"there are {len(parts)} control lines, one for each layer, but {layers} layers")
    check_cell_count(total := prod((columns, rows, layers)))
    for part in parts:
        if part.ndim and part.size != total // len(parts):
            raise InputError(
                f"an array has {part.size:,} values, but {total // len(parts):,} are needed for a grid of "
                f"{columns} x {rows} x {layers} cells; if that is not its size, give cells = [...]"
            )
    return np.reshape([np.broadcast_to(part, total // len(parts)) for part in parts], (layers, rows, columns))


def _refuse_transposed(record: ArrayRecord, shape: tuple[int, ...], request: Request) -> None:
    """Only the lengths of the lines can show that the case's box is not the array's grid."""
    _, rows, columns = shape
    lengths = {len(row.replace(",", " ").split()) for row in record.rows}
    is_plain = not any("*" in row for row in record.rows)
    if not request.cells and is_plain and lengths == {rows} and rows > 1 and columns % rows:
        raise InputError(
            f"lines of {rows} values do not make rows of {columns}, so the array looks transposed; "
            "give its size with cells = [ncol, nrow]"
        )
