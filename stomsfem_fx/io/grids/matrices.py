"""Matrices in text: labels around their numbers, and lines that may or may not be rows of the grid."""

import re
from math import prod

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.column_roles import counts_rows, named_roles
from stomsfem_fx.io.grids.reader import Request
from stomsfem_fx.io.grids.shaping import spelled
from stomsfem_fx.io.grids.tables import TextTable

_MORE_ALIKE, _BY_CHANCE = 1.25, 8.0
"""Neighbours differ so many times less than other values, plus the second over the root of the pairs' count.

Noise hardly ever does that.
"""


def without_frame(table: TextTable, request: Request) -> TextTable:
    """Without the row and column numbers of pandas and R, or with a pivot table's coordinates as columns."""
    values, names, size = table.values, table.names, prod(request.cells or request.default or (0,))
    if request.keyword is not None or request.column is not None or len(values) < 2 or values.size == size:
        return table
    if names:
        has_row_numbers = not names[0] and len(names) > 2 and counts_rows(values[:, 0]) and not table.faults
        if has_row_numbers and len(values) != size and all(re.fullmatch(r"[VX]?\d+", n) for n in names[1:]):
            return table._replace(values=values[:, 1:], names=None)
        return table
    if table.first_row == tuple(map(str, range(values.shape[1]))) and values[1:].size == size:
        return table._replace(values=values[1:])
    if counts_rows(values[:, 0]) and values[:, 1:].shape[::-1] == (request.cells or request.default):
        return table._replace(values=values[:, 1:])
    along, down = values[0, 1:], values[1:, 0]
    if not (
        np.isnan(values[0, 0]) and table.faults.keys() <= {0} and _are_sorted(along) and _are_sorted(down)
    ):
        return table
    # The corner names the coordinate below it, as in "y" or "y/x".
    corner = re.split(r"[\\/]", table.first_row[0] if table.faults else "y")[0]
    axes = named_roles(values[:, :2], [corner, ""], 1).coordinates.keys()
    if not axes:
        return table
    columns = [*np.meshgrid(along, down), values[1:, 1:]]
    names = ["y", "x", "value"] if axes == {0} else ["x", "y", "value"]
    return TextTable(np.column_stack([own.ravel() for own in columns]), names, {}, heading=table.heading)


def _are_sorted(labels: Floats) -> bool:
    steps = np.diff(labels)
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def check_wrapped(matrix: Floats, size: tuple[int, ...]) -> None:
    """Refuse lines of another length than the grid's rows if each value resembles the one a line above.

    In wrapped lines, it resembles the one a row of the grid before, or those nearer along its own row.
    """
    rows, columns = matrix.shape
    if columns in np.cumprod(size) or columns < 2 or size[0] >= matrix.size:
        return
    ranks = np.unique(matrix.ravel(), return_inverse=True)[1]
    own, *others = (np.abs(ranks[lag:] - ranks[:-lag]).mean() for lag in (columns, columns // 2, size[0]))
    if (_MORE_ALIKE + _BY_CHANCE / (matrix.size - columns) ** 0.5) * own < min(others):
        raise InputError(
            f"the table looks like a grid of {columns} x {rows} cells, but the mesh has {spelled(size)}; say "
            f"cells = [{columns}, {rows}] if each line is a row, or cells = {list(size)} if they are wrapped"
        )
