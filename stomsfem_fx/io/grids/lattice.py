"""The grid that the rows of a table make, from their coordinates or indices."""

from math import prod
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.cell_sides import sides_around
from stomsfem_fx.io.grids.column_roles import Roles
from stomsfem_fx.io.grids.numbers import COORDINATE_ROUNDING, last_digit
from stomsfem_fx.io.grids.reader import UNKNOWN_SIDES, CellGrid, Request, Size
from stomsfem_fx.io.grids.shaping import same_size, spelled
from stomsfem_fx.limits import check_cell_count

_JITTER = 1e-6
"""Of an axis's length: coordinates this close are one, as after single precision."""
_LONG, _COARSEST_DIGIT = 10, 0.25
"""So many coordinates that are even up to their last digit are even, if it is below this share of a step."""
_LEAST_FILLED, _LEAST_FILLED_IF_EVEN = 0.5, 0.02
"""The share of the cells that must have a row. n scattered points fill 1/n of their lattice."""


class _Strip(NamedTuple):
    """The cells along one axis."""

    cell: Ints
    """Of each row."""
    length: int
    centres: Floats | None = None


class Lattice(NamedTuple):
    """The cell of each row."""

    cell: Ints
    size: tuple[int, ...]
    edges: list[Floats]
    reading: str

    def grid(self, values: Floats, format_name: str) -> CellGrid:
        """One column of the table. Cells without a row have no data."""
        flat = np.full(prod(self.size), np.nan)
        flat[self.cell] = values
        is_placed = any(np.isfinite(own).all() for own in self.edges)
        edges = self.edges if is_placed else None
        return CellGrid(flat.reshape(self.size[::-1]), f"{format_name}, {self.reading}", edges, is_placed)


def find_lattice(table: Floats, roles: Roles, stated: Size, request: Request) -> Lattice:
    """``stated`` is the size that the file's header gives."""
    where = sorted(roles.indices.values() if len(roles.indices) > 1 else roles.columns)
    if len(bad := np.argwhere(~np.isfinite(table[:, where]))):
        raise InputError(f"data row {bad[0, 0] + 1} has no position in column {where[bad[0, 1]] + 1}")
    axes = {
        axis: _levels(table[:, at]) for axis, at in roles.coordinates.items() if axis not in roles.indices
    }
    axes |= _by_indices(table, roles, request.cells or stated, request.default)
    if len(axes) == 3 and len(np.unique(axes[0].cell * axes[1].length + axes[1].cell)) == len(table):
        del axes[2]  # one layer, whose z may vary
    filled = len(table) / prod(axis.length for axis in axes.values())
    wanted = request.cells or stated or request.default or ()
    evened = {at: _with_absent_lines(axis, filled < 1, wanted[at:]) for at, axis in axes.items()}
    is_even = all(axis.centres is None or _steps(axis.centres) is not None for axis in axes.values())
    if filled < (_LEAST_FILLED_IF_EVEN if is_even else _LEAST_FILLED):
        raise InputError(
            f"the {len(table):,} points are scattered, or on a rotated grid, and not on lines along the "
            "axes; interpolate them to a grid, add the columns i and j, or give them as medium.measurements"
        )
    full = [evened.get(at, _Strip(np.zeros(len(table), np.intp), 1)) for at in range(3)]
    size = tuple(axis.length for axis in full)
    check_cell_count(prod(size))
    if request.cells and filled == 1 and not same_size(size, request.cells):
        raise InputError(f"cells gives {spelled(request.cells)}, but the rows make a grid of {spelled(size)}")
    cell = np.ravel_multi_index([axis.cell for axis in full[::-1]], size[::-1])
    if (counts := np.bincount(cell)).max() > 1:
        first, second = np.flatnonzero(cell == counts.argmax())[:2]
        raise InputError(
            f"data rows {first + 1} and {second + 1} both lie at {position(table[first, where])}"
        )
    # A vertical section lies along the axes of a 2D mesh.
    ends = dict(
        zip(
            sorted(axes) if len(request.bounds or ()) == len(axes) else range(3),
            request.bounds or (),
            strict=False,
        )
    )
    edges = [
        UNKNOWN_SIDES
        if axis.centres is None or axis.length == 1
        else sides_around(axis.centres, ends.get(at))
        for at, axis in enumerate(full)
    ]
    columns = ", ".join(str(column + 1) for column in where)
    kind = "indices" if len(roles.indices) > 1 else "coordinates"
    return Lattice(cell, size, edges, f"placed by the {kind} in columns {columns}")


def _levels(coordinates: Floats) -> _Strip:
    distinct, index = np.unique(coordinates, return_inverse=True)
    is_new = np.r_[True, np.diff(distinct) > _JITTER * np.ptp(distinct)]
    return _Strip((np.cumsum(is_new) - 1)[index], int(is_new.sum()), distinct[is_new])


def _steps(centres: Floats) -> Ints | None:
    """The number of each among evenly spaced points, if they are some of such."""
    if len(centres) < 2:
        return np.zeros(1, np.intp)
    gaps = np.diff(centres)
    steps = np.r_[0, np.cumsum(np.round(gaps / gaps.min()))]
    exact = (centres - centres[0]) / np.ptp(centres) * steps[-1]
    digit = last_digit(centres[:100]) / gaps.mean() if len(centres) >= _LONG else 0.0
    stray = max(COORDINATE_ROUNDING, digit if digit < _COARSEST_DIGIT else 0.0)
    # A lattice that is mostly gaps fits any points.
    is_even = steps[-1] < 4 * len(centres) and np.abs(exact - steps).max() <= stray
    return steps.astype(np.intp) if is_even else None


def _with_absent_lines(axis: _Strip, has_holes: bool, wanted: tuple[int, ...]) -> _Strip:
    """A gap of some whole steps is a line of cells without rows, unless unequal cells explain it better."""
    if axis.centres is None or (steps := _steps(axis.centres)) is None:
        return axis
    length = int(steps[-1]) + 1
    if length != axis.length and wanted[:1] != (length,) and (wanted[:1] == (axis.length,) or not has_holes):
        return axis
    return _Strip(steps[axis.cell], length, np.linspace(axis.centres[0], axis.centres[-1], length))


def _by_indices(table: Floats, roles: Roles, stated: Size, default: Size) -> dict[int, _Strip]:
    numbers = {axis: table[:, column].astype(np.intp) for axis, column in roles.indices.items()}
    if 2 in numbers and np.ptp(numbers[2]) == 0:
        del numbers[2]
    base = min([1, *(int(own.min()) for own in numbers.values())])
    counts = {axis: int(own.max()) + 1 - base for axis, own in numbers.items()}
    box = dict(enumerate(default or ()))
    if (
        len(counts) == 2
        and not stated
        and counts[min(counts)] != counts[max(counts)]
        and (list(counts.values()) == list(default or ())[::-1])
    ):
        raise InputError(
            f"the indices make a grid of {spelled(list(counts.values()))} cells, the mesh's the other way "
            "round; i runs along x and j along y, so swap their names, or confirm it with "
            f"cells = {list(counts.values())}"
        )
    # The last cells along an axis may have no rows.
    if stated or (
        len(table) < prod(counts.values()) and all(2 * n > box.get(at, 0) for at, n in counts.items())
    ):
        known = dict(enumerate(stated)) if stated else box
        if stated and any(count > known.get(at, 1) for at, count in counts.items()):
            raise InputError(
                f"the indices reach {spelled(list(counts.values()))}, beyond a grid of {spelled(stated)}"
            )
        counts = {at: max(count, known.get(at, 0)) for at, count in counts.items()}
    axes = {at: _Strip(own - base, counts[at]) for at, own in numbers.items()}
    placed = {
        at: _placed(axis, table[:, roles.coordinates[at]], at)
        for at, axis in axes.items()
        if at in roles.coordinates
    }
    if all(
        placed.get(at, axis).centres is not None or axis.length == 1 for at, axis in axes.items() if at < 2
    ):
        return axes | placed
    return axes


def _placed(axis: _Strip, coordinates: Floats, at: int) -> _Strip:
    """With the coordinate of each index, if it has only one."""
    centres = np.full(axis.length, np.nan)
    centres[axis.cell] = coordinates
    known = np.flatnonzero(~np.isnan(centres))
    if len(known) < 2 or not np.abs(centres[axis.cell] - coordinates).max() <= _JITTER * np.ptp(coordinates):
        return axis
    if len(known) < axis.length:
        centres = np.where(
            np.isnan(centres),
            np.polyval(np.polyfit(known, centres[known], 1), np.arange(axis.length)),
            centres,
        )
    if (np.diff(centres) < 0).all():
        # Layers keep their order, as in a reservoir deck, so z becomes depth.
        axis, centres = (
            (axis, -centres) if at == 2 else (axis._replace(cell=axis.length - 1 - axis.cell), centres[::-1])
        )
    return axis._replace(centres=centres) if (np.diff(centres) > 0).all() else axis
