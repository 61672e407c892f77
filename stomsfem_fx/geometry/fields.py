"""Values of a case's fields on a mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from math import prod
from typing import Any

import numpy as np
from pydantic import ValidationError

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.expressions import evaluate, finite
from stomsfem_fx.case.messages import naming, shown, unknown, validation_error
from stomsfem_fx.case.spec import GridField, RegionField, is_ufl, table_field
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.file_fields import file_values
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.overlay import index_between
from stomsfem_fx.io.grids.laying import lay
from stomsfem_fx.io.grids.reader import CellGrid


class GatheredField(ABC):
    """A field from DOLFINx, copied so that each rank can evaluate it alone."""

    shape: tuple[int, ...]
    """That of one value: () for a scalar."""

    @abstractmethod
    def at(self, mesh: Mesh, points: Floats, cells: Ints, key: str) -> Floats:
        """(points, *shape): the values at points of the mesh, each of which lies in the cell given for it."""


def cell_values(field: Any, mesh: Mesh, key: str) -> Floats:
    """A new array of the field's finite value at each cell's midpoint."""
    if isinstance(field, int | float) and np.isfinite(field):
        return np.full(len(mesh.cells), float(field))
    return point_values(field, mesh, mesh.midpoints, slice(None), key)


def point_values(field: Any, mesh: Mesh, points: Floats, cells: Ints | slice, key: str) -> Floats:
    """The field at points. Regions, files and arrays give the value of the cell given for each point."""
    if isinstance(field, Mapping):
        try:
            field = table_field(field)
        except ValidationError as error:
            raise validation_error(error, GridField, key) from None
    if isinstance(field, str):
        return evaluate(field, points, key, mesh.bounds, mesh.frame)
    if isinstance(field, RegionField):
        return _by_region(field, mesh, points, np.arange(len(mesh.cells))[cells], key)
    if isinstance(field, GridField):
        return file_values(field, mesh, mesh.midpoints[cells], key)
    if isinstance(field, GatheredField):
        return finite(
            field.at(mesh, points, np.arange(len(mesh.cells))[cells], key), points, "the value", key
        )
    if is_ufl(field):
        raise InputError("a DOLFINx object is read by Study, which gathers it from all ranks first", key)
    if callable(field):
        return finite(_from_function(field, points, key), points, "the function's value", key)
    values = _real(field, key)
    values = np.full(len(points), values) if values.ndim == 0 else _from_array(values, mesh, cells, key)
    return finite(values, points, "the value", key)


def _by_region(field: RegionField, mesh: Mesh, points: Floats, cells: Ints, key: str) -> Floats:
    owner = np.zeros(len(mesh.cells), np.int32)
    for number, name in enumerate(field.regions, start=1):
        if name not in mesh.cell_groups:
            raise InputError(unknown("cell group", name, mesh.cell_groups), f"{key}.regions")
        owner[mesh.cell_groups[name]] = number
    owner = owner[cells]
    parts = {"default": field.default} | {f"regions.{name}": part for name, part in field.regions.items()}
    members = np.split(np.argsort(owner, kind="stable"), np.bincount(owner, minlength=len(parts)).cumsum())
    values = np.empty(len(points))
    for (name, part), chosen in zip(parts.items(), members, strict=False):
        values[chosen] = point_values(part, mesh, points[chosen], cells[chosen], f"{key}.{name}")
    return values


def _from_function(function: Callable[[Floats], Any], points: Floats, key: str) -> Floats:
    values = _real(function(points.T.copy()), key)
    if values.shape not in ((), (len(points),), (1, len(points))):
        wanted = f"x of shape {points.T.shape} to {len(points)} values"
        raise InputError(f"the function should map {wanted}; it gave shape {values.shape}", key)
    return np.broadcast_to(values.ravel(), len(points)).copy()


def _from_array(array: Floats, mesh: Mesh, cells: Ints | slice, key: str) -> Floats:
    """One value for each cell, before or after refinement, or a grid indexed [z, y, x]."""
    if array.ndim == 2 and 1 in array.shape and array.size == len(mesh.cells):
        array = array.ravel()  # a row or a column vector
    if array.shape == (len(mesh.cells),):
        return np.array(array[cells])
    if mesh.parent is not None and mesh.parent_cell is not None and array.shape == (len(mesh.parent.cells),):
        return array[mesh.parent_cell[cells]]
    for counts in (mesh.unrefined_grid, mesh.counts):
        if counts is not None and array.shape == (prod(counts),):
            array = array.reshape(counts[::-1])
    if array.ndim not in (2, 3) or array.size == 0:
        wanted = f"one value for each of the {len(mesh.cells):,} cells, or a grid indexed [z, y, x]"
        raise InputError(f"the array has shape {array.shape}; give {wanted}", key)
    if array.shape != array.shape[::-1] and array.shape in (mesh.unrefined_grid, mesh.counts):
        cure = "grids are indexed [z, y, x], so give its transpose, array.T"
        raise InputError(f"the array has shape {array.shape}, as if it were indexed x first; {cure}", key)
    with naming(key, None):
        edges = lay(CellGrid(array, ""), mesh).edges
    return array.ravel()[index_between(edges, mesh.midpoints[cells])]


def _real(values: Any, key: str) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"should be real numbers; got {shown(values)}", key)
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(float), np.nan)
    return array.astype(float, copy=False)
