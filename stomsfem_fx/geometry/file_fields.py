"""The values on a mesh of a field that names a file."""

from dataclasses import replace
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.case.expressions import finite
from stomsfem_fx.case.messages import listed, naming, position
from stomsfem_fx.case.spec import GridChoice, GridField
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.overlay import index_between
from stomsfem_fx.io.grids.grid_file import data_files
from stomsfem_fx.io.grids.laying import Laying, check_covered, check_resolved, lay
from stomsfem_fx.io.grids.reader import CellGrid, MeshData, Request
from stomsfem_fx.io.grids.readings import reading_of

_ACTIVE = "mesh.active"

type Where = tuple[str, tuple[int, ...], Floats]
"""How a grid was read, its size and its bounds."""


def file_values(field: GridField, mesh: Mesh, points: Floats, key: str) -> Floats:
    """The finite values at the points. For ``mesh.active``, no data gives 0."""
    files = data_files()
    with files.opened(), naming(key, field.file):
        data = file_data(field, mesh, key)
        values, files.readings[key] = _at(data, field, mesh, points, key)
        if key.startswith(_ACTIVE):
            return _flags(values, field)
        if np.isnan(values).any():
            raise no_data_error(np.isnan(values), points, data.no_data)
    return finite(values, points, "the file's value for the active cell", key, field.file)


def request_for(choice: GridChoice, key: str, mesh: Mesh | None) -> Request:
    """What a field or an ensemble asks of a file."""
    true_values = tuple(choice.values or ())
    if key.startswith("loads."):  # where a rate of -99 is as likely as any other
        true_values += (-99.0,)
    default = mesh.unrefined_grid if mesh else None
    bounds = None if mesh is None else tuple(map(tuple, mesh.bounds.T.tolist()))
    return Request(
        key, choice.keyword, choice.column, choice.cells, default, choice.axes, bounds, true_values
    )


def file_data(field: GridField, mesh: Mesh, key: str) -> CellGrid | MeshData:
    """The field's layer of the file, with numbers for its labels."""
    data = data_files().read(field.file, request_for(field, key, mesh))
    if field.layer is not None:
        if isinstance(data, MeshData):
            raise InputError("the file holds a mesh, which has no layers", f"{key}.layer", field.file)
        if field.layer > len(data.values):
            cause = f"the grid has {len(data.values)} layers, not {field.layer}"
            raise InputError(cause, f"{key}.layer", field.file)
        layers = data.values[::-1] if data.is_top_first else data.values
        layer, reading = layers[field.layer - 1 : field.layer], f"{data.reading}, layer {field.layer}"
        data = replace(data, values=layer, edges=data.edges and data.edges[:2], reading=reading)
    with naming(key, field.file):
        return replace(data, values=translated(data.values, field))


def translated(values: Floats, choice: GridChoice) -> Floats:
    """After the keys ``values`` and ``fill``."""
    if choice.values is not None:
        labels, numbers = np.array(sorted(choice.values.items())).T
        found = np.unique(values[~np.isnan(values)])
        # A label such as 0.1 may have been stored in single precision.
        nearest = np.searchsorted((labels[1:] + labels[:-1]) / 2, found)
        if len(
            absent := found[
                ~np.isclose(labels[nearest], found, rtol=2e-7, atol=0)
                | ((found == np.round(found)) & (labels[nearest] != found))
            ]
        ):
            raise InputError(
                f"values gives no number for {listed(f'{label:.10g}' for label in absent[:99])}; "
                f"the file has {len(found):,} labels: {listed(f'{label:.10g}' for label in found[:99])}"
            )
        values = np.append(numbers[nearest], np.nan)[np.searchsorted(found, values)]
    return values if choice.fill is None else np.where(np.isnan(values), choice.fill, values)


def no_data_error(missing: Bools, points: Floats, mark: str, subject: str = "the file") -> InputError:
    """For the points of active cells at which a file has no value."""
    more = f" and in {missing.sum() - 1:,} more" if missing.sum() > 1 else ""
    sign = f"the missing value {mark}" if mark else "a blank, an absent row or NaN"
    return InputError(
        f"{subject} has no value ({sign}) at "
        f"{position(points[missing.argmax()])}, in an active cell{more}; drop such cells with mesh.active "
        "or by making the mesh from this file with mesh.file, or give them a value with fill = ..."
    )


def laid(grid: CellGrid, choice: GridChoice, mesh: Mesh) -> Laying:
    """Where the grid's cells lie on the mesh."""
    return lay(grid, mesh, choice.stretch, data_files().mesh_scale)


def locate(grid: CellGrid, choice: GridChoice, mesh: Mesh, points: Floats) -> tuple[Ints, Where]:
    """The flat index of the grid's cell at each point, and where the grid lies."""
    laying = laid(grid, choice, mesh)
    check_covered(laying, points, mesh)
    if choice.stretch is None:
        check_resolved(laying, mesh)
    where = "over the mesh's bounding box" if laying.is_stretched else "at its own coordinates"
    size = grid.values.shape[::-1][: 2 if len(grid.values) == 1 else 3]
    bounds = np.array([edges[[0, -1]] for edges in laying.edges]).T
    return index_between(laying.edges, points), (f"{grid.reading}, laid {where}", size, bounds)


def _at(
    data: CellGrid | MeshData, field: GridField, mesh: Mesh, points: Floats, key: str
) -> tuple[Floats, dict[str, Any]]:
    if isinstance(data, MeshData):
        from stomsfem_fx.io.meshes.mesh_data import values_at  # that package imports this module

        scale, size = np.asarray(data_files().mesh_scale), (len(data.mesh.cells),)
        reading = reading_of(
            field.file, data.reading, size, data.mesh.bounds * scale, data.values, data.no_data
        )
        return values_at(data, points / scale, key), reading
    index, where = locate(data, field, mesh, points)
    return data.values.ravel()[index], reading_of(field.file, *where, data.values, data.no_data)


def _flags(values: Floats, field: GridField) -> Floats:
    values = np.where(np.isnan(values), 0.0, values)
    if field.values is None and values.min(initial=0) < 0 and (values == np.round(values)).all():
        flags = [int(flag) for flag in np.unique(values[np.isfinite(values)])[:8]]
        drop, keep = (
            ", ".join(f"{flag} = {negative if flag < 0 else int(flag > 0)}" for flag in flags)
            for negative in (0, 1)
        )
        raise InputError(
            f"the flag {flags[0]} may mean a cell that is no part of the model, as in MODFLOW 6's IDOMAIN, "
            f"or an active one of fixed head, as in IBOUND; say values = {{ {drop} }} to drop such cells, "
            f"or values = {{ {keep} }} to keep them"
        )
    return values
