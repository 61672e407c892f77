"""The grid in one column of a table that has a row for each cell."""

from collections.abc import Sequence
from math import prod

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.column_roles import Roles, guessed_roles, named_roles, short_name
from stomsfem_fx.io.grids.lattice import find_lattice
from stomsfem_fx.io.grids.reader import CellGrid, Request, Size
from stomsfem_fx.io.grids.shaping import column_index, order_of, shaped
from stomsfem_fx.io.grids.summary_rows import check_numbers

type Names = Sequence[str] | None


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
    places = (
        named_roles(table, names or (), None).columns or guessed_roles(table, count - 1, bool(names)).columns
    )
    others = [column for column in range(count) if column not in places]
    if len(others) > 1 and request.key != "mesh.file":
        if names is None:
            column_index(None, count)
        choose("variable", None, [short_name((names or ())[column]) for column in others])
    return others[0]


def roles_beside(table: Floats, names: Names, column: int, size: Size) -> Roles:
    """The columns that place the values of this one, on a grid that may have this size."""
    roles = named_roles(table, names or (), column)
    is_profile = len(roles.columns) == 1
    if is_profile and size and len(table) == prod(size) > max(size):
        return Roles({}, {})
    return roles if roles.columns else guessed_roles(table, column, bool(names))


def grid_of_column(
    table: Floats, names: Names, column: int, stated: Size, request: Request, kind: str
) -> CellGrid:
    """``stated`` is the size in the file's header, and ``kind`` the name of its format."""
    roles = roles_beside(table, names, column, request.cells or stated or request.default)
    if not roles.columns:
        return CellGrid(shaped(table[:, column], stated, request), f"{kind}, {order_of(request)}")
    if request.axes:
        raise InputError("the table's columns place its rows, so leave axes out")
    lattice = find_lattice(table, roles, stated, request)
    if len(table) < prod(lattice.size):
        check_numbers(table[:, sorted({column, *roles.columns})])
    return lattice.grid(table[:, column], kind)
