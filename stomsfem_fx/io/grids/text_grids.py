"""Grids in GSLIB files and in delimited text."""

from math import prod
from pathlib import Path

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose
from stomsfem_fx.case.text import read_text, start_of_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.gslib import is_gslib, parse_gslib
from stomsfem_fx.io.grids.reader import CellGrid, Reader, Request
from stomsfem_fx.io.grids.shaping import column_index, order_of, shaped
from stomsfem_fx.io.grids.tables import UNEVEN, parse_table


class GslibReader(Reader):
    """A file in the format of GSLIB and SGeMS."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return is_gslib(start_of_text(head))

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.content = parse_gslib(read_text(path, None))

    def read(self, request: Request) -> CellGrid:
        content = self.content
        column = request.column or content.names.index(choose("variable", request.keyword, content.names)) + 1
        values = content.values[:, column_index(column, len(content.names))]
        return CellGrid(shaped(values, content.cells, request), f"GSLIB, {order_of(request)}")


class TableReader(Reader):
    """Delimited text: a row for each cell, or all values in reading order."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        if not (text := read_text(path, None)).strip():
            raise InputError("the file is empty")
        self._table = parse_table(text)

    def read(self, request: Request) -> CellGrid:
        table, column = self._table, request.column
        if request.keyword is not None:
            column = (table.names or []).index(choose("variable", request.keyword, table.names or [])) + 1
        values = (
            self._whole(request)
            if column is None
            else table.values[:, column_index(column, table.values.shape[1])]
        )
        return CellGrid(shaped(values, None, request), f"table, {order_of(request)}")

    def _whole(self, request: Request) -> Floats:
        """All values in reading order, however they are broken into lines."""
        table = self._table
        for column, fault in table.faults.items():
            if column != UNEVEN:
                raise InputError(fault)
        if table.stream is not None:
            return table.stream
        (rows, columns), size = table.values.shape, request.cells or request.default or ()
        if size and columns > 1 and rows == prod(size):
            hint = ", or write decimals with a point" if table.may_be_decimal_commas else ""
            raise InputError(f"the table has {columns} columns; choose one with column = ...{hint}")
        if min(rows, columns) > 1 and not request.cells:
            if rows * columns != prod(size):
                raise InputError(
                    f"the table has {rows:,} rows of {columns:,} values, {rows * columns:,} in all"
                    + (f", but mesh.cells has {prod(size):,} cells" if size else "")
                    + f"; choose a column = ..., or give the grid's size, as in cells = [{columns}, {rows}]"
                )
            if (rows, columns) == tuple(size) and rows != columns and not request.axes:
                raise InputError(
                    f"the table has {rows} rows of {columns} values and looks transposed; if y runs along "
                    f'a line, say axes = "xy", and if it is x fastest after all, cells = {list(size)}'
                )
        return table.values.ravel()
