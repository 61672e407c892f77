"""Grids in GSLIB files and in delimited text."""

import re
from math import prod
from pathlib import Path

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.text import read_text, start_of_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.column_roles import counts_rows, guessed_roles, named_roles
from stomsfem_fx.io.grids.columns import grid_of_column, value_column
from stomsfem_fx.io.grids.gslib import is_gslib, mentions, parse_gslib
from stomsfem_fx.io.grids.headings import check_titles, without_declared
from stomsfem_fx.io.grids.matrices import check_wrapped, without_frame
from stomsfem_fx.io.grids.reader import CellGrid, Reader, Request, Size
from stomsfem_fx.io.grids.shaping import order_of, same_size, shaped, spelled
from stomsfem_fx.io.grids.tables import UNEVEN, TextTable, parse_table
from stomsfem_fx.parallel.reporting import log


class GslibReader(Reader):
    """A file in the format of GSLIB and SGeMS."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return is_gslib(start_of_text(head))

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.content = parse_gslib(read_text(path, None))
        if not self.content.title.lstrip().startswith("#"):
            check_titles([self.content.title])

    def read(self, request: Request) -> CellGrid:
        content = self.content
        stated = content.cells or _if_it_fits(content.mentioned_cells, len(content.values), request)
        if not content.cells and re.search(r"\d\s*[x*\N{MULTIPLICATION SIGN}]\s*\d", content.title):
            _check_mention(stated, request)
        column = value_column(content.values, content.names, request)
        grid = grid_of_column(content.values, content.names, column, stated, request, "GSLIB")
        return without_declared(content.placed(grid, request), [content.title], request)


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
        check_titles(self._table.titles)

    def read(self, request: Request) -> CellGrid:
        table = without_frame(self._table, request)
        if _has_a_row_for_each_cell(table, request):
            column = value_column(table.values, table.names, request)
            if fault := table.faults.get(column) or table.faults.get(UNEVEN):
                raise InputError(fault)
            if table.may_be_decimal_commas and column == 0:
                log.warning("%s: taking each comma to separate two columns; decimals need a point", self.path)
            stated = _size(table, len(table.values), request)
            grid = grid_of_column(table.values, table.names, column, stated, request, "table")
        else:
            stated = _size(table, table.values.size if table.stream is None else len(table.stream), request)
            grid = CellGrid(
                shaped(_whole(table, stated, request), stated, request), f"table, {order_of(request)}"
            )
        return without_declared(grid, table.heading, request)


def _has_a_row_for_each_cell(table: TextTable, request: Request) -> bool:
    values, names = table.values, table.names
    if request.keyword is not None or request.column is not None:
        return True
    if names and named_roles(values, names, None).columns:
        return True
    if names and not names[0] and len(names) == 2 and counts_rows(values[:, 0]):
        return True  # one column beside its row numbers
    is_matrix = values.size == prod(request.cells or request.default or ())
    return not is_matrix and bool(guessed_roles(values, values.shape[1] - 1, bool(names)).columns)


def _size(table: TextTable, count: int, request: Request) -> Size:
    """That which a title or a comment gives."""
    for line in table.heading:
        size = _if_it_fits(mentions(line[:1000], "")[0], count, request)
        if not (is_named := "nx" in line.casefold()):
            if table.values.shape == size == (request.default or ())[::-1]:
                continue  # rows and columns
            _check_mention(size, request)
        if size:
            # A matrix shows for itself whether its heading names rows or columns first.
            return size[::-1] if table.values.shape == size and not is_named and not request.axes else size
    return None


def _whole(table: TextTable, stated: Size, request: Request) -> Floats:
    """All values in reading order, however they are broken into lines."""
    cells = request.cells or stated
    for column, fault in table.faults.items():
        if column != UNEVEN:
            raise InputError(fault)
    if table.stream is not None:
        return table.stream
    (rows, columns), size = table.values.shape, cells or request.default or ()
    if size and columns > 1 and rows == prod(size):
        hint = ", or write decimals with a point" if table.may_be_decimal_commas else ""
        raise InputError(f"the table has {columns} columns; choose one with column = ...{hint}")
    if min(rows, columns) > 1 and not cells:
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
        if not request.axes:
            check_wrapped(table.values, size)
    return table.values.ravel()


def _check_mention(size: Size, request: Request) -> None:
    """A title's ``3 x 4`` may count rows first, or be no size at all."""
    if size and (box := request.default) and prod(box) == prod(size) and not same_size(size, box):
        raise InputError(
            f"the heading mentions {spelled(size)}, but the mesh has {spelled(box)} cells; "
            "say which is the grid's size with cells = [nx, ny]"
        )


def _if_it_fits(mentioned: Size, count: int, request: Request) -> Size:
    """A size in a title may be that of something else, so it must agree with the number of values."""
    return mentioned if mentioned and prod(mentioned) == count and not request.cells else None
