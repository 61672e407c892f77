"""Realisations in one GSLIB file: stacked in a column as by sgsim, or side by side as by SGeMS."""

import re
from dataclasses import replace
from fnmatch import fnmatchcase
from math import prod
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose, listed
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.column_roles import named_roles, short_name
from stomsfem_fx.io.grids.columns import roles_beside
from stomsfem_fx.io.grids.gslib import GslibFile
from stomsfem_fx.io.grids.headings import without_declared
from stomsfem_fx.io.grids.lattice import find_lattice
from stomsfem_fx.io.grids.reader import CellGrid, Request, Size
from stomsfem_fx.io.grids.shaping import column_index, order_of, same_size, shaped, spelled
from stomsfem_fx.io.grids.text_grids import GslibReader
from stomsfem_fx.parallel.reporting import log

_NUMBERED = re.compile(r"(?P<stem>.*?)[\W_]*(?P<word>real\w*?|sim\w*?)?[\W_]*\d+\W*", re.IGNORECASE)


def realisations_of(reader: GslibReader, request: Request, among_others: bool) -> tuple[Floats, CellGrid]:
    """The values indexed [realisation, cell], and a grid that shows how the cells lie."""
    content, path = reader.content, reader.path
    places = named_roles(content.values, content.names, None).columns if request.column is None else set()
    kept = [at for at in range(len(content.names)) if at not in places]
    names = [short_name(content.names[at]) for at in kept]
    columns = [kept[at] for at in _realisation_columns(names, request.keyword, request.column, path)]
    rows, size = len(content.values), request.cells or content.cells or request.default
    roles = named_roles(content.values, content.names, columns[0])
    if not roles.columns and size and prod(size):
        roles = roles_beside(content.values[: prod(size)], content.names, columns[0], size, request)
    if len(where := sorted(roles.columns)) > 1:
        positions = content.values[:, where]
        each = int(np.r_[np.flatnonzero((positions == positions[0]).all(axis=1)), rows][1])
        if rows % each or (positions.reshape(-1, each, len(where)) != positions[:each]).any():
            each = rows
        lattice = find_lattice(content.values[:each], roles, content.cells, request)
        grids = [lattice.grid(own, "GSLIB") for own in content.values[:, columns].T.reshape(-1, each)]
        return _flat(np.array([grid.values for grid in grids]), grids[0], content, request)
    if among_others and len(columns) == 1 and rows == prod(size or (0,)):
        # A file that was split into its realisations often keeps the header of the whole.
        grid = reader.read(request._replace(keyword=None, column=columns[0] + 1))
        return grid.values.reshape(1, -1), grid
    stack = _realisations_in(content, columns, request.cells, request.default, path)
    if request.axes:
        size = stack.shape[:0:-1]
        stack = np.array([shaped(own.ravel(), size, request) for own in stack])
    return _flat(stack, CellGrid(stack[0], f"GSLIB, {order_of(request)}"), content, request)


def _flat(stack: Floats, grid: CellGrid, content: GslibFile, request: Request) -> tuple[Floats, CellGrid]:
    marked = without_declared(replace(content.placed(grid, request), values=stack), [content.title], request)
    return marked.values.reshape(len(stack), -1), replace(marked, values=marked.values[0])


def _realisation_columns(names: list[str], keyword: str | None, column: int | None, path: Path) -> list[int]:
    """The one variable that is asked for, or all that are realisations of one property."""
    if keyword is not None and column is not None:
        raise InputError("give keyword or column, not both")
    if column is not None or (keyword is None and len(names) == 1):
        return [column_index(column, len(names))]
    numbered = [_NUMBERED.fullmatch(name) for name in names]
    stems = [match and match["stem"].casefold() for match in numbered]
    if keyword is None:
        if None in stems or len(set(stems)) > 1:
            raise InputError(
                f"the variables {listed(names)} do not look like realisations of one property; choose one "
                'with keyword = ..., or several with a pattern such as keyword = "perm*", or all with "*"'
            )
        if not all(match and match["word"] for match in numbered):
            log.warning('%s: taking %s to be realisations; keyword = "*" confirms it', path, listed(names))
        return list(range(len(names)))
    wanted, folded = keyword.strip().casefold(), [name.casefold() for name in names]
    several = [at for at, name in enumerate(folded) if wanted == stems[at] or fnmatchcase(name, wanted)]
    return several if several and wanted not in folded else [names.index(choose("variable", keyword, names))]


def _realisations_in(
    content: GslibFile, columns: list[int], cells: Size, default: Size, path: Path
) -> Floats:
    """Indexed [realisation, z, y, x]. ``default`` is the size if neither ``cells`` nor the file has one."""
    stated, rows = content.cells or content.mentioned_cells, len(content.values)
    if stated and cells and not same_size(stated, cells):
        if content.cells:
            raise InputError(f"cells gives {spelled(cells)}, but the file's grid is {spelled(stated)}")
        log.warning("%s: its header mentions %s, but cells gives %s", path, spelled(stated), spelled(cells))
    if not (size := cells or stated or default):
        raise InputError(f"{rows:,} rows on a grid of unknown size; give cells = [nx, ny] or [nx, ny, nz]")
    if not prod(size) or rows % prod(size):
        hint = "is the file cut short?" + ("" if cells or content.cells else " If not, give cells = [...]")
        raise InputError(f"{rows:,} rows are not a whole number of grids of {spelled(size)} cells; {hint}")
    stacked = rows // prod(size)
    if stacked > 1 and len(columns) > 1:
        raise InputError(
            f"each of {len(columns):,} variables holds {stacked:,} grids of {spelled(size)} cells; "
            "choose one with keyword = ..., or give the grid's size with cells = [...]"
        )
    # One variable of a file that has one for each realisation holds fewer than the header says.
    if content.realisations not in (None, stacked, len(columns), len(content.names) if stacked == 1 else 0):
        raise InputError(
            f"the header promises {content.realisations:,} realisations, but the file holds "
            f"{stacked * len(columns):,} of {spelled(size)} cells"
        )
    if stacked > 1 and not (cells or stated or content.realisations):
        log.warning(
            "%s: taking its rows to be %d realisations of the mesh's %s cells, and not a finer grid; "
            "medium.cells says which",
            *(path, stacked, spelled(size)),
        )
    return content.values[:, columns].T.reshape(-1, *(*size, 1)[2::-1])
