"""A variable of a NetCDF file, or a dataset of an HDF5 file, as a grid."""

import re
from math import prod
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose, listed
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.rasters.bands import band_index
from stomsfem_fx.io.grids.rasters.geometry import in_degrees, rising, unit_ratio
from stomsfem_fx.io.grids.rasters.netcdf_axes import Dimension, dimensions_of, edges_along, visible
from stomsfem_fx.io.grids.rasters.netcdf_files import Variable, variables_of
from stomsfem_fx.io.grids.rasters.raster_reader import RasterReader
from stomsfem_fx.io.grids.reader import UNKNOWN_SIDES, CellGrid, Request
from stomsfem_fx.io.grids.shaping import check_not_transposed
from stomsfem_fx.limits import check_cell_count

_MESH_SUFFIXES = (".e", ".exo", ".ex2", ".exii", ".g", ".gen", ".med", ".rmed", ".h5m", ".hmf", ".cgns")
_UNNAMED = re.compile(r"(?:phony_)?dim_\d+")
"""What h5netcdf and xarray call a dimension that has no name."""


class NetCdf(RasterReader):
    """A NetCDF file, classic or version 4, or a plain HDF5 file."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Whether it starts as those do, and is not named as one of the meshes that are stored in them."""
        is_container = head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))
        return is_container and path.suffix.lower() not in _MESH_SUFFIXES

    def grid(self, request: Request) -> CellGrid:
        """The variable that ``keyword`` names, with its dimensions put in order."""
        with variables_of(self.path) as variables:
            variable = _chosen(variables, request)
            dimensions = _with_roles(variable.name, dimensions_of(variable, variables), request.axes)
            if not (request.axes or request.cells) and all(_UNNAMED.fullmatch(o.name) for o in dimensions):
                check_not_transposed(variable.data.shape, request.default)
            axes = {own.role: own for own in dimensions if own.role in ("x", "y", "z")}
            check_cell_count(prod(own.size for own in axes.values()))
            _check_rectangular(variable, variables, axes)
            band = band_index(
                request._replace(keyword=None), prod(o.size for o in dimensions if o.role == "band")
            )
            values = variable.values()[
                tuple(slice(None) if own.role in axes else band * (own.role == "band") for own in dimensions)
            ]
            edges, remarks = _edges(axes, variables, request)
            no_data = " or ".join(dict.fromkeys(f"{mark:g}" for mark in variable.marks()))
        order = [list(axes).index(role) for role in "zyx" if role in axes]
        values = values.transpose(order).reshape([axes[role].size if role in axes else 1 for role in "zyx"])
        indices = ", ".join(
            f"{own.name} as {role}" if own.name != role else role for role, own in axes.items()
        )
        if all(_UNNAMED.fullmatch(own.name) for own in dimensions):
            indices = ", ".join(axes)
        reading = ", ".join([f"NetCDF or HDF5 variable {variable.name} indexed [{indices}]", *remarks])
        grid = rising(_grid(values, reading, edges, no_data))
        return in_degrees(grid, request) if any(own.is_in_degrees for own in axes.values()) else grid


def _chosen(variables: dict[str, Variable], request: Request) -> Variable:
    if any("num_nodes" in own.dimensions or own.name.startswith("ENS_MAA/") for own in variables.values()):
        raise InputError("this is an Exodus or MED mesh, not a grid; give it the suffix .exo or .med")
    helpers = {
        name
        for own in variables.values()
        for key in ("bounds", "coordinates")
        for name in own.text(key).split()
    }
    names = [
        name
        for name, own in variables.items()
        if len(own.dimensions) > 1 and name.rpartition("/")[2] not in helpers
    ]
    if not names:
        raise InputError(
            f"it holds no array with two or three dimensions; its arrays are: {listed(variables)}"
        )
    keyword = request.keyword and request.keyword.removeprefix("/")
    if keyword in variables and keyword not in names and len(variables[keyword].dimensions) < 2:
        raise InputError(f"{keyword} is not a grid of two or three dimensions; these are: {listed(names)}")
    inner = [name for name in names if name.rpartition("/")[2] == keyword]
    if keyword is None and request.key == "mesh.file" and _are_alike([variables[name] for name in names]):
        return variables[names[0]]
    return variables[inner[0] if len(inner) == 1 else choose("variable", keyword, names)]


def _are_alike(variables: list[Variable]) -> bool:
    """Whether any of them would make the same mesh."""
    if len({own.dimensions for own in variables}) > 1:
        return False
    gaps = np.isnan(variables[0].values()) if len(variables) > 1 else None
    return all(np.array_equal(np.isnan(own.values()), gaps) for own in variables[1:] if gaps is not None)


def _with_roles(name: str, dimensions: list[Dimension], axes: str | None) -> list[Dimension]:
    """The dimensions, with the roles that the file leaves open taken from ``axes``."""
    for own in dimensions:
        if own.size == 0:
            raise InputError(f"{name} is empty along {own.name}")
        if own.role == "t" and own.size > 1:
            raise InputError(f"{name} has {own.size} times along {own.name}; save the one that is wanted")
    spatial = [at for at, own in enumerate(dimensions) if own.role not in ("t", "band")]
    if axes is None and all(_UNNAMED.fullmatch(own.name) for own in dimensions) and len(spatial) <= 3:
        axes = "zyx"[-len(spatial) :]
    if axes and len(axes) < len(spatial):
        spatial = [at for at in spatial if dimensions[at].size > 1]
    spelled = f"{name} has the dimensions ({', '.join(own.name for own in dimensions)})"
    if axes:
        if len(axes) != len(spatial) or any(
            dimensions[at].role not in ("", role) for at, role in zip(spatial, axes, strict=True)
        ):
            raise InputError(f'{spelled}, which axes = "{axes}" does not fit')
        for at, role in zip(spatial, axes, strict=True):
            own = dimensions[at]
            # Whole numbers without a unit, such as those of layers, are counts and not positions.
            counts = (
                not own.role and not own.unit and own.coordinate and own.coordinate.data.dtype.kind != "f"
            )
            dimensions[at] = own._replace(role=role, coordinate=None if counts else own.coordinate)
    roles = [own.role for own in dimensions if own.role or own.size > 1]
    if "" in roles or len(set(roles)) < len(roles) or len({"x", "y", "z"} & set(roles)) < 2:
        raise InputError(
            f"{spelled}, and the file does not say that they are x, y and perhaps z; if they are, "
            'give their order, as in axes = "zyx", and each then runs from its lower end'
        )
    return dimensions


def _check_rectangular(
    variable: Variable, variables: dict[str, Variable], axes: dict[str, Dimension]
) -> None:
    """Coordinates with several dimensions are harmless only beside true ones, as latitudes beside metres."""
    nearby = visible(variable, variables)
    unplaced = {own.name for own in axes.values() if own.coordinate is None and own.size > 1}
    for name, own in nearby.items():
        is_position = name in variable.text("coordinates").split() or re.fullmatch(
            r"[xy]c?|x?lon(g|gitude)?|x?lat(itude)?", name.lower()
        )
        if is_position and own is not variable and len(own.dimensions) > 1 and unplaced & set(own.dimensions):
            raise InputError(
                f"its coordinate {name} has several dimensions, so the grid may be rotated or curved; "
                "save it with one list of coordinates for each axis"
            )
    if "z" in axes and axes["z"].size > 1 and (level := axes["z"].coordinate) and level.text("formula_terms"):
        raise InputError(f"its levels {level.name} follow the terrain; resample them to fixed heights")


def _edges(
    axes: dict[str, Dimension], variables: dict[str, Variable], request: Request
) -> tuple[dict[str, Floats], list[str]]:
    """The sides of the cells along the axes that have coordinates, in one unit, and remarks on them."""
    edges: dict[str, Floats] = {}
    remarks, common = [], axes[min(axes)].unit
    bounds = dict(zip(sorted(axes), request.bounds or (), strict=False))
    for role, own in axes.items():
        ratio, is_depth = unit_ratio(own.unit, common), role == "z" and own.points_down
        ends = np.array(bounds[role]) / ratio * (-1 if is_depth else 1) if role in bounds else None
        sides, remark = edges_along(own, variables, ends)
        if sides is None and is_depth and own.size > 1:
            raise InputError(f"the dimension {own.name} has no coordinates; add a variable of that name")
        if sides is not None:
            edges[role] = 0.0 + sides * ratio * (-1 if is_depth else 1)
            remarks += [remark, f"z = -{own.name}" * is_depth, f"{own.name} in {common}" * (ratio != 1)]
    return edges, list(filter(None, remarks))


def _grid(values: Floats, reading: str, edges: dict[str, Floats], no_data: str) -> CellGrid:
    counts = dict(zip("zyx", values.shape, strict=True))
    if not edges:
        return CellGrid(values, reading, no_data=no_data)
    roles = "xyz" if counts["z"] > 1 and "z" in edges else "xy"
    is_placed = all(role in edges or counts[role] == 1 for role in roles)
    unknown = {role: np.arange(n + 1.0) if n > 1 else UNKNOWN_SIDES for role, n in counts.items()}
    return CellGrid(values, reading, [edges.get(role, unknown[role]) for role in roles], is_placed, no_data)
