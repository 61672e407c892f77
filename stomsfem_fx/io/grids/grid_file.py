"""Cartesian grids of cell values: reading them from any format, and laying them over a mesh."""

from __future__ import annotations

from math import prod
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.messages import choose, naming
from stomsfem_fx.case.text import read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.grdecl import Deck
from stomsfem_fx.io.grids.grdecl_records import is_grdecl
from stomsfem_fx.io.grids.gslib import GslibFile, is_gslib, parse_gslib
from stomsfem_fx.io.grids.numpy_files import is_numpy_file, read_array
from stomsfem_fx.io.grids.tables import UNEVEN, TextTable, parse_table
from stomsfem_fx.parallel.reporting import log

type Size = tuple[int, ...] | None
"""Cell counts along x, y and perhaps z."""


class GridFile:
    """A file of cell values in any format, parsed once.

    ``cells`` must agree with any size that the file states; ``default`` serves when neither gives one.
    """

    def __init__(self, path: Path, key: str, cells: Size = None, default: Size = None) -> None:
        self._path, self._key, self._cells, self._default = Path(path), key, cells, default
        with naming(key, path):
            self._text = None if is_numpy_file(path, key) else _parse(self._path, cells or default)

    @property
    def has_actnum(self) -> bool:
        """Whether it is a GRDECL deck that marks its active cells."""
        return isinstance(self._text, Deck) and "ACTNUM" in self._text.arrays

    @property
    def gslib(self) -> GslibFile | None:
        """The file's content if it is in GSLIB's format, else None."""
        return self._text if isinstance(self._text, GslibFile) else None

    def values(self, keyword: str | None = None, column: int | None = None) -> Floats:
        """A new array indexed [z, y, x], with NaN where the file has no value."""
        with naming(self._key, self._path):
            if self._text is None:
                values, stated = self._from_array(read_array(self._path, self._key, keyword), column)
            else:
                values, stated = self._from_text(self._text, keyword, column)
            return _shaped(values, stated, self._cells, self._default)

    def _from_array(self, array: Floats, column: int | None) -> tuple[Floats, Size]:
        size = tuple(self._cells or self._default or ())
        is_table = array.ndim == 2 and len(array) == prod(size) > 1
        if array.ndim <= 2 and (column is not None or is_table):
            table = array.reshape(-1, array.shape[1] if array.ndim == 2 else 1)
            return table[:, column_index(column, table.shape[1])], None
        if column is not None or array.ndim > 3:
            wanted = "a table with columns" if column else "a grid indexed [z, y, x]"
            raise InputError(f"an array of shape {array.shape} is not {wanted}")
        if not self._cells and array.shape == size != size[::-1]:
            log.warning("%s: shape %s looks transposed; arrays are indexed [z, y, x]", self._path, size)
        return array.ravel(), array.shape[::-1] if array.ndim > 1 else None

    def _from_text(
        self, content: Deck | GslibFile | TextTable, keyword: str | None, column: int | None
    ) -> tuple[Floats, Size]:
        if isinstance(content, Deck):
            if column is not None:
                raise InputError("a GRDECL file has no columns; choose with keyword = ...")
            names = [name for name in content.arrays if keyword or name != "ACTNUM"] or list(content.arrays)
            return content.arrays[choose("keyword", keyword, names)], content.cells
        if keyword is not None and column is not None:
            raise InputError("give keyword or column, not both")
        if keyword is not None or (column is None and isinstance(content, GslibFile)):
            if content.names is None:
                raise InputError(
                    f"no keyword {keyword!r}: the file is a table without names; use column = ..."
                )
            column = content.names.index(choose("variable", keyword, content.names)) + 1
        if isinstance(content, GslibFile):
            return content.values[:, column_index(column, len(content.names))], content.cells
        if column is None:
            return _whole_table(content, self._cells, self._default), None
        index = column_index(column, content.values.shape[1])
        if fault := content.faults.get(index) or content.faults.get(UNEVEN):
            raise InputError(fault)
        if content.may_be_decimal_commas and column == 1:
            log.warning("%s: taking each comma to separate two columns; decimals need a point", self._path)
        return content.values[:, index], None


def read_grid(
    path: Path,
    key: str,
    keyword: str | None = None,
    column: int | None = None,
    cells: Size = None,
    default: Size = None,
) -> Floats:
    """One grid of a `GridFile`."""
    return GridFile(path, key, cells, default).values(keyword, column)


def grid_index(shape: tuple[int, ...], points: Floats, bounds: Floats, key: str | None = None) -> Ints:
    """For each point, its flat index in a [z, y, x] grid laid over the bounds.

    A flat grid is extruded along z in 3D, and a vertical section such as 100 x 1 x 20 fills a 2D mesh.
    """
    counts, dim = [*shape[::-1], 1, 1][:3], points.shape[1]
    if dim == 2 and min(counts) > 1:
        size = spelled(counts)
        raise InputError(f"a grid of {size} cells does not fit a 2D mesh; choose one with layer = ...", key)
    if dim == 2:
        del counts[max(axis for axis in range(3) if counts[axis] == 1)]
    index = np.zeros(len(points), np.intp)
    for axis in reversed(range(dim)):
        lower, upper = bounds[:, axis]
        # The nudge sends a point on a grid line to the same side whatever its round-off.
        position = (points[:, axis] - lower) * (counts[axis] / (upper - lower)) + 1e-9
        index *= counts[axis]
        index += np.clip(position, 0, counts[axis] - 1, out=position).astype(np.intp)
    return index


def _parse(path: Path, size: Size) -> Deck | GslibFile | TextTable:
    text = read_text(path, None)
    if not text.strip():
        raise InputError("the file is empty")
    if path.suffix.lower() == ".grdecl" or is_grdecl(text):
        return Deck(text, path, size)
    return parse_gslib(text) if is_gslib(text) else parse_table(text)


def column_index(column: int | None, count: int) -> int:
    """The index from 0 of a column numbered from 1. It may be left out if the table has only one."""
    if column is None and count > 1:
        raise InputError(f"the table has {count} columns; choose one with column = ...")
    column = 1 if column is None else column
    if not 1 <= column <= count:
        raise InputError(f"there is no column {column}: the table has {count}, numbered from 1")
    return column - 1


def _whole_table(table: TextTable, cells: Size, default: Size) -> Floats:
    """All values in reading order, however they are broken into lines."""
    for column, fault in table.faults.items():
        if column != UNEVEN:
            raise InputError(fault)
    if table.stream is not None:
        return table.stream
    (rows, columns), size = table.values.shape, cells or default or ()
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
        if (rows, columns) == tuple(size) and rows != columns:
            raise InputError(
                f"the table has {rows} rows of {columns} values and looks transposed: x runs along a line; "
                f"if it is x fastest after all, say so with cells = {list(size)}"
            )
    return table.values.ravel()


def _shaped(values: Floats, stated: Size, cells: Size, default: Size) -> Floats:
    if stated and cells and not same_size(stated, cells):
        raise InputError(f"cells gives {spelled(cells)}, but the file's grid is {spelled(stated)}")
    size = cells or stated or default
    if not size:
        raise InputError(
            f"{len(values):,} values on a grid of unknown size; give cells = [nx, ny] or [nx, ny, nz]"
        )
    if len(values) != prod(size):
        hint = (
            ""
            if cells or stated
            else "; if the grid differs from mesh.cells, give its size with cells = [...]"
        )
        raise InputError(
            f"{len(values):,} values, but a grid of {spelled(size)} cells needs {prod(size):,}{hint}"
        )
    return np.array(values).reshape((*size, 1)[2::-1])


def same_size(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Axes of one cell do not count."""
    return [n for n in first if n != 1] == [n for n in second if n != 1]


def spelled(size: tuple[int, ...] | list[int]) -> str:
    """A grid's size as a message shows it, such as ``60 x 220``."""
    return " x ".join(map(str, size))
