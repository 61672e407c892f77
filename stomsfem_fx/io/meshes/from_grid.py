"""Meshes that take their geometry from the grid in a data file."""

from pathlib import Path

import numpy as np

from stomsfem_fx.case.messages import naming
from stomsfem_fx.case.spec import GridChoice
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.box import box_with_edges
from stomsfem_fx.geometry.file_fields import file_data, laid, request_for
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.overlay import is_even
from stomsfem_fx.geometry.subset import keep_cells
from stomsfem_fx.io.grids.grid_file import data_files
from stomsfem_fx.io.grids.rasters import is_stack_of_files
from stomsfem_fx.io.grids.reader import CellGrid
from stomsfem_fx.io.grids.readings import reading_of
from stomsfem_fx.io.meshes.mesh_file import MeshFile
from stomsfem_fx.io.meshes.read import is_meant_as_mesh, read_mesh, tagged_mesh
from stomsfem_fx.parallel.reporting import log

_KEY = "mesh.file"


def mesh_of_file(path: Path, tags: list[Path] | Path | None = None) -> Mesh:
    """The mesh in a mesh file, or that of the cells of a grid file that have values."""
    files = data_files()
    with naming(_KEY, path):
        if not tags and (is_stack_of_files(path) or not is_meant_as_mesh(path)):
            mesh, how = _of_data_file(path)
        elif any(field.file == path for field in files.fields.values()) and isinstance(
            reader := files.reader(path, _KEY), MeshFile
        ):
            mesh, how = tagged_mesh(reader.raw, path, tags), "a mesh"
        else:
            mesh, how = read_mesh(path, tags), "a mesh"
    bounds = mesh.bounds * np.asarray(files.mesh_scale)
    files.readings[_KEY] = reading_of(path, how, mesh.counts or (len(mesh.cells),), bounds)
    return mesh


def _of_data_file(path: Path) -> tuple[Mesh, str]:
    files = data_files()
    if (mesh := files.reader(path, _KEY).mesh()) is not None:
        return mesh, "the file's own grid"
    # mesh.file has no keys of its own to choose an array, so it takes those of a field in the same file.
    choice = next((field for field in files.fields.values() if field.file == path), GridChoice())
    grid = files.read(path, request_for(choice, _KEY, None))
    if not isinstance(grid, CellGrid):
        return grid.mesh, grid.reading
    counts = grid.values.shape[::-1][: 2 if len(grid.values) == 1 else 3]
    edges = [np.arange(count + 1.0) for count in counts]
    for axis, own in enumerate((grid.edges or [])[: len(counts)]):
        edges[axis] = own if np.isfinite(own).all() else edges[axis]
    mesh, known = box_with_edges(edges), ~np.isnan(grid.values).ravel()
    how = grid.reading if grid.edges else f"{grid.reading}, with cells of size 1"
    if not known.any():
        raise InputError("no cell of the grid has a value")
    if known.all() or choice.fill is not None:
        return mesh, how
    how += f", without the {np.count_nonzero(~known):,} cells that have no value"
    return keep_cells(mesh, known), how


def with_spacings_of_files(box: Mesh) -> Mesh:
    """A box of equal cells takes the unequal ones of a field's grid that has the same counts."""
    for key, field in data_files().fields.items() if box.grid else ():
        grid = file_data(field, box, key)
        if not isinstance(grid, CellGrid) or grid.edges is None:
            continue
        with naming(key, field.file):
            laying = laid(grid, field, box)
        same = [
            len(edges) - 1 == count or is_even(edges)
            for edges, count in zip(laying.edges, box.grid or (), strict=True)
        ]
        if laying.is_stretched and all(same) and not all(map(is_even, laying.edges)):
            log.warning("mesh.cells: the box takes the unequal spacings of %s (%s)", field.file, key)
            edges = [
                np.linspace(own[0], own[-1], count + 1) if is_even(own) else own
                for own, count in zip(laying.edges, box.grid or (), strict=True)
            ]
            return box_with_edges(edges, box.cell_type)
    return box
