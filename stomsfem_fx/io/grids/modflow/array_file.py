"""A file of MODFLOW arrays under their control lines, with no model around them."""

import re
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.modflow.array_records import DATA, ArrayRecord, named_arrays, stacked
from stomsfem_fx.io.grids.modflow.control_lines import CONTROL
from stomsfem_fx.io.grids.modflow.files import content, head_text, simulation_folder
from stomsfem_fx.io.grids.modflow.order import ORDER, upright
from stomsfem_fx.io.grids.reader import CellGrid, Reader, Request

_GARBLED = re.compile(r"INTERNAL\b.{1,20}(?:FACTOR|IPRN|\(FREE\))")
"""A control line in quotes or other clutter. It is refused, since a table would skip it as a title."""


class ModflowArrays(Reader):
    """Each array is one record, or a record for each layer. A line above it may give its name."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        lines = [line for line in head_text(head).split("\n") if line.strip()]
        if any(map(_GARBLED.search, lines)):
            return True
        # Above numbers, "Constant 5 m cells" is the title of a table.
        return any(
            CONTROL.match(line) and not (line.split()[0].upper() == "CONSTANT" and DATA.match(below))
            for line, below in zip(lines, [*lines[1:], ""], strict=False)
        )

    def read(self, request: Request) -> CellGrid:
        if request.column is not None or request.axes is not None:
            raise InputError("a MODFLOW array has its own order and no columns; leave out column and axes")
        arrays = named_arrays(content(self.path))
        if not arrays:
            raise InputError("the file has no array under a control line")
        name = "" if [*arrays] == [""] else choose("array", request.keyword, [*arrays])
        records = arrays[name]
        parts = [record.values(simulation_folder(self.path)) for record in records]
        hint = "; if the file is whole, give its size with cells = [ncol, nrow, nlay]"
        values = stacked(parts, _shape(parts, request), name or "the array", hint)
        _refuse_transposed(records[0], values.shape, request)
        is_older = any(record.control.is_older for record in records)
        if name == "idomain" or request.key.startswith("mesh.active"):
            # A negative IBOUND is a fixed head, but a negative IDOMAIN is no part of the model.
            is_ibound = name == "ibound" or (is_older and name != "idomain")
            values = np.abs(values) if is_ibound else np.maximum(values, 0)
        factors = {record.control.factor for record in records if not record.control.is_constant} - {0, 1}
        reading = f"MODFLOW array, {ORDER}"
        if factors:
            reading += ", times " + " or ".join(f"{factor:g}" for factor in sorted(factors))
        return upright(values, reading)


def _shape(parts: list[Floats], request: Request) -> tuple[int, int, int]:
    """The layers, rows and columns. Where the case gives two counts, each record is a layer."""
    size = request.cells or request.default
    if size is None and all(part.ndim == 0 for part in parts):
        size = (1, 1)
    if size is None:
        raise InputError("a MODFLOW array does not state its size; give cells = [ncol, nrow, nlay]")
    if len(size) == 3:
        return size[2], size[1], size[0]
    is_section = len(parts) == size[1] and {part.size for part in parts if part.ndim} == {size[0]}
    return len(parts), 1 if is_section else size[1], size[0]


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
