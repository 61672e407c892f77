"""Reading an ensemble's realisations, from arrays and from files that hold one or many."""

from math import prod
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case import EnsembleSpec
from stomsfem_fx.case.messages import naming
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.overlay import grid_index
from stomsfem_fx.io.grids.grid_file import DataFiles, read_grid
from stomsfem_fx.io.grids.gslib_stack import realisation_columns, realisations_in
from stomsfem_fx.io.grids.numpy_files import is_numpy_file, read_array
from stomsfem_fx.io.grids.shaping import spelled
from stomsfem_fx.io.grids.text_grids import GslibReader

KEY = "medium.files"
MAX_VALUES = 2**28
"""2 GB, which every rank holds."""


def read_realisations(spec: EnsembleSpec, mesh: Mesh) -> tuple[Floats, Ints, list[Path | None]]:
    """The values (realisations, grid cells that the mesh reads), each mesh cell's column, each row's file."""
    if isinstance(spec.files, np.ndarray):
        return *_from_stack(spec.files, spec, mesh, None), [None] * len(spec.files)
    paths = spec.paths()
    if len(paths) == 1 and is_numpy_file(paths[0], KEY):
        stack = read_array(paths[0], KEY, spec.keyword)
        return *_from_stack(stack, spec, mesh, paths[0]), [paths[0]] * len(stack)

    grids = _grids_in(paths[0], spec, mesh, len(paths) > 1)
    shape, parts = grids.shape[1:], []
    used, grid_cell = _columns(shape, len(grids) + len(paths) - 1, mesh)
    files: list[Path | None] = []
    for number, path in enumerate(paths):
        grids = _grids_in(path, spec, mesh, True) if number else grids
        if grids.shape[1:] != shape:
            own, first = spelled(grids.shape[:0:-1]), spelled(shape[::-1])
            raise InputError(f"its grid is {own}, but that of {paths[0].name} is {first}", KEY, path)
        files += [path] * len(grids)
        _check_count(len(files), len(used))
        parts.append(grids.reshape(len(grids), -1).take(used, axis=1))
    return np.concatenate(parts), grid_cell, files


def _grids_in(path: Path, spec: EnsembleSpec, mesh: Mesh, among_others: bool) -> Floats:
    """Indexed [realisation, z, y, x]."""
    default = mesh.unrefined_grid
    file = DataFiles().reader(path, KEY)
    if not isinstance(file, GslibReader):
        return read_grid(path, KEY, spec.keyword, spec.column, spec.cells, default)[None]
    content = file.content
    with naming(KEY, path):
        columns = realisation_columns(content, spec.keyword, spec.column, path)
        one_grid = len(content.values) == prod(spec.cells or content.cells or default or (0,))
        if among_others and one_grid and len(columns) == 1:
            # A file that was split into its realisations often keeps the header of the whole.
            return read_grid(path, KEY, None, columns[0] + 1, spec.cells, default)[None]
        return realisations_in(content, columns, spec.cells, default, path)


def _from_stack(stack: Floats, spec: EnsembleSpec, mesh: Mesh, path: Path | None) -> tuple[Floats, Ints]:
    shape: tuple[int, ...] | None = stack.shape[1:]
    if stack.ndim == 2:
        size = spec.cells or mesh.unrefined_grid
        shape = tuple(size[::-1]) if size and prod(size) == stack.shape[1] else None
        if stack.shape[1] == len(mesh.cells) and not spec.cells and (path is None or shape is None):
            shape = ()  # one value for each cell of the mesh
    if (
        shape is None
        or stack.dtype.kind not in "fiu"
        or not stack.size
        or stack.ndim not in (2, mesh.dim + 1, 4)
    ):
        layout = "[realisation, z, y, x]" + (" or [realisation, y, x]" if mesh.dim == 2 else "")
        raise InputError(f"an array of shape {stack.shape} is not one of numbers indexed {layout}", KEY, path)
    if spec.cells and [n for n in shape[::-1] if n > 1] != [n for n in spec.cells if n > 1]:
        raise InputError(f"it does not match an array of shape {stack.shape}", "medium.cells", path)
    if spec.column:
        raise InputError("one array of realisations has no columns", "medium.column", path)
    used, grid_cell = _columns(shape, len(stack), mesh)
    return stack.reshape(len(stack), -1).take(used, axis=1).astype(float, copy=False), grid_cell


def _columns(shape: tuple[int, ...], count: int, mesh: Mesh) -> tuple[Ints, Ints]:
    index = grid_index(shape, mesh.midpoints, mesh.bounds, KEY) if shape else np.arange(len(mesh.cells))
    used, grid_cell = np.unique(index, return_inverse=True)
    _check_count(count, len(used))
    return used, grid_cell


def _check_count(count: int, width: int) -> None:
    if count * width > MAX_VALUES:
        size = f"{count:,} realisations of {width:,} values"
        raise InputError(f"{size} are over the limit of {MAX_VALUES:,} values in all; use fewer", KEY)
