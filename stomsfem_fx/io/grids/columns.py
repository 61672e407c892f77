"""The grid in one column of a table that has a row for each cell."""

from collections.abc import Sequence
from math import prod

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.column_roles import (
    ROWS_EITHER_WAY,
    Roles,
    are_reversed,
    counts_rows,
    guessed_roles,
    has_row_numbers,
    in_order,
    named_roles,
    short_name,
)
from stomsfem_fx.io.grids.lattice import find_lattice
from stomsfem_fx.io.grids.reader import CellGrid, Request, Size
from stomsfem_fx.io.grids.shaping import column_index, order_of, shaped
from stomsfem_fx.io.grids.summary_rows import check_numbers
from stomsfem_fx.parallel.reporting import log

type Names = Sequence[str] | None

_ROW_NUMBERS = ("", "unnamed: 0", "index", "id", "row", "cell", "no", "n")


def value_column(table: Floats, names: Names, request: Request) -> int:
    """The column, from 0, that the request chooses, or else the only one that does not give positions."""
    keyword, count = request.keyword, table.shape[1]
    if request.column is not None:
        return column_index(request.column, count)
    if keyword is not None:
        if names is None:
            raise InputError(f"no keyword {keyword!r}: the file is a table without names; use column = ...")
        known = list(names) if keyword in names else [short_name(name) for name in names]
        return known.index(choose("variable", keyword, known))
    if len(unlabelled := [column for column in range(count) if not _holds_labels(table, names, column)]) == 1:
        return unlabelled[0]
    places = (
        named_roles(table, names or (), None).columns or guessed_roles(table, count - 1, bool(names)).columns
    )
    others = [column for column in range(count) if column not in places]
    if not others:
        raise InputError("the table has positions, but no column of values")
    others = [column for column in others if column in unlabelled] or others
    if len(others) > 1 and request.key != "mesh.file":
        if names is None:
            column_index(None, count)
        choose("variable", None, [short_name((names or ())[column]) for column in others])
    return others[0]


def _holds_labels(table: Floats, names: Names, column: int) -> bool:
    """Notes, or the numbers of the rows."""
    is_counter = names and names[column].casefold() in _ROW_NUMBERS and counts_rows(table[:, column])
    return bool(is_counter or np.isnan(table[:, column]).all())


def roles_beside(table: Floats, names: Names, column: int, stated: Size, request: Request) -> Roles:
    """The columns that place the values of this one. ``stated`` is the size in the file's header."""
    roles, size = named_roles(table, names or (), column), request.cells or stated or request.default
    is_profile = len(roles.columns) == 1
    if is_profile and size and len(table) == prod(size) > max(size):
        return Roles({}, {})
    if roles.columns:
        if request.axes:
            raise InputError("the table's columns place its rows, so leave axes out")
        columns = list(roles.indices.values())
        if not roles.coordinates and size and size != size[::-1] and are_reversed(table, columns, size):
            return Roles({}, dict(enumerate(columns[::-1])))  # i counts a matrix's rows
        return roles
    roles = guessed_roles(table, column, bool(names))
    return in_order(roles, table, names, request._replace(default=size)) if roles.columns else roles


def grid_of_column(
    table: Floats, names: Names, column: int, stated: Size, request: Request, kind: str
) -> CellGrid:
    """``stated`` is the size in the file's header, and ``kind`` the name of its format."""
    roles = roles_beside(table, names, column, stated, request)
    if not roles.columns:
        return CellGrid(shaped(table[:, column], stated, request), f"{kind}, {order_of(request)}")
    if has_row_numbers(roles, names or ()):
        log.warning("%s: the first row is taken as the southern one, but %s", request.key, ROWS_EITHER_WAY)
    lattice = find_lattice(table, roles, stated, request)
    if len(table) < prod(lattice.size):
        check_numbers(table[:, sorted({column, *roles.columns})])
    return lattice.grid(table[:, column], kind)
