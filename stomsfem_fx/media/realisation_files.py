"""Reading an ensemble's realisations, from arrays and from files that hold one or many."""

from math import prod
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case import EnsembleSpec
from stomsfem_fx.case.messages import naming
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.file_fields import Where, locate, no_data_error, request_for, translated
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.io.grids.grid_file import DataFiles, data_files
from stomsfem_fx.io.grids.gslib_stack import realisations_of
from stomsfem_fx.io.grids.no_data import without_marks
from stomsfem_fx.io.grids.numpy_files import is_numpy_file, read_array
from stomsfem_fx.io.grids.reader import CellGrid, MeshData
from stomsfem_fx.io.grids.readings import reading_of
from stomsfem_fx.io.grids.shaping import check_not_transposed, in_zyx_order, same_size, spelled
from stomsfem_fx.io.grids.text_grids import GslibReader
from stomsfem_fx.io.meshes.mesh_data import values_at

KEY = "medium.files"
MAX_VALUES = 2**28
"""2 GB, which every rank holds."""

type _Stack = tuple[Floats, CellGrid | None]
"""Values indexed [realisation, cell], and a grid that shows how those cells lie. None: the mesh's."""


def read_realisations(spec: EnsembleSpec, mesh: Mesh) -> tuple[Floats, Ints, list[Path | None]]:
    """The values (realisations, grid cells that the mesh reads), each mesh cell's column, each row's file."""
    paths: list[Path | None] = [None] if isinstance(spec.files, np.ndarray) else [*spec.paths()]
    parts: list[Floats] = []
    files: list[Path | None] = []
    first = None
    for path in paths:
        with naming(KEY, path):
            stack, grid = _stack_in(path, spec, mesh, len(paths) > 1)
            if not parts:
                first, (index, where) = grid, _located(grid, spec, mesh)
                used, grid_cell = np.unique(index, return_inverse=True)
            elif _layout(grid) != _layout(first):
                name = Path(paths[0] or "").name
                raise InputError(f"its grid is {_layout(grid)}, but that of {name} is {_layout(first)}")
            files += [path] * len(stack)
            _check_count(len(files) + len(paths) - len(parts) - 1, len(used))
            part, marks = stack.take(used, axis=1).astype(float, copy=False), grid.no_data if grid else ""
            if path is not None:
                part, found = without_marks(part, tuple(spec.values or ()))
                marks = marks or found
            parts.append(part := translated(part, spec))
            if path is not None and np.isnan(part).any():
                row = int(np.isnan(part).any(axis=1).argmax())
                subject = f"realisation {len(files) - len(part) + row + 1}"
                raise no_data_error(np.isnan(part[row])[grid_cell], mesh.midpoints, marks, subject)
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if paths[0] is not None:
        how = f"{len(values):,} realisations" + (f" in {len(paths):,} such files" if len(paths) > 1 else "")
        data_files().readings[KEY] = reading_of(paths[0], f"{how}, {where[0]}", *where[1:], values)
    return values, grid_cell, files


def _stack_in(path: Path | None, spec: EnsembleSpec, mesh: Mesh, among_others: bool) -> _Stack:
    if path is None:
        return _from_array(spec.files, spec, mesh, is_file=False)
    if not among_others and is_numpy_file(path, KEY):
        return _from_array(read_array(path, KEY, spec.keyword), spec, mesh, is_file=True)
    files, request = DataFiles(), request_for(spec, KEY, mesh)  # not the case's, which would keep them all
    if isinstance(reader := files.reader(path, KEY), GslibReader):
        return realisations_of(reader, request, among_others)
    data = files.read(path, request)
    if isinstance(data, MeshData):
        return values_at(data, mesh.midpoints / np.asarray(data_files().mesh_scale), KEY)[None], None
    return data.values.reshape(1, -1), data


def _located(grid: CellGrid | None, spec: EnsembleSpec, mesh: Mesh) -> tuple[Ints, Where]:
    if grid is None:
        return np.arange(len(mesh.cells)), ("on the mesh's cells", (len(mesh.cells),), mesh.bounds)
    return locate(grid, spec, mesh, mesh.midpoints)


def _layout(grid: CellGrid | None) -> str:
    """In words, and the same for grids that lie alike."""
    if grid is None:
        return "a mesh"
    sides = [f"{own[0]:.10g}, {own[1]:.10g} ... {own[-1]:.10g}" for own in grid.edges or ()]
    return spelled(grid.values.shape[::-1]) + (f" with sides at {' and '.join(sides)}" if sides else "")


def _from_array(stack: Floats, spec: EnsembleSpec, mesh: Mesh, is_file: bool) -> _Stack:
    shape: tuple[int, ...] | None = stack.shape[1:]
    if stack.ndim == 2:
        size = spec.cells or mesh.unrefined_grid
        shape = tuple(size[::-1]) if size and prod(size) == stack.shape[1] else None
        shape = shape and tuple(
            dict(zip("xyz", (*shape[::-1], 1), strict=False))[at] for at in spec.axes or "zyx"[-len(shape) :]
        )
        if stack.shape[1] == len(mesh.cells) and not (spec.cells or spec.axes) and not (is_file and shape):
            shape = ()  # one value for each cell of the mesh
    axes = spec.axes or "zyx"[-len(shape or "yx") :]
    if (
        shape is None
        or stack.dtype.kind not in "fiu"
        or not stack.size
        or stack.ndim not in (2, mesh.dim + 1, 4)
        or (shape and (len(axes), prod(shape)) != (len(shape), stack[0].size))
    ):
        layout = "[realisation, z, y, x]" + (" or [realisation, y, x]" if mesh.dim == 2 else "")
        layout = f"[realisation, {', '.join(axes)}]" if spec.axes else layout
        raise InputError(f"an array of shape {stack.shape} is not one of numbers indexed {layout}")
    if spec.column:
        raise InputError("one array of realisations has no columns", "medium.column")
    if not shape:
        return stack, None
    if stack.ndim > 2 and not (spec.axes or spec.cells):
        check_not_transposed(shape, mesh.unrefined_grid)
    grids = in_zyx_order(stack.reshape(-1, *shape), axes)
    if spec.cells and not same_size(grids.shape[:0:-1], spec.cells):
        raise InputError(f"it does not match an array of shape {stack.shape}", "medium.cells")
    reading = f"NumPy array indexed [realisation, {', '.join(axes)}], from the lower corner"
    return grids.reshape(len(stack), -1), CellGrid(grids[0], reading)


def _check_count(count: int, width: int) -> None:
    if count * width > MAX_VALUES:
        size = f"{count:,} realisations of {width:,} values"
        raise InputError(f"{size} are over the limit of {MAX_VALUES:,} values in all; use fewer", KEY)
