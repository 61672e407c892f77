"""Where a raster's cells lie."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.text import read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.numbers import number
from stomsfem_fx.io.grids.reader import CellGrid, Request

_NEGLIGIBLE_SHIFT = 1e-3
"""A rotation that moves no cell by more than this share of its width is round-off in the file."""
_METRES = {
    name: metres
    for names, metres in {
        "km kilometer kilometre": 1e3,
        "m meter metre": 1.0,
        "ft foot feet": 0.3048,
        "in inch": 0.0254,
        "cm centimeter centimetre": 1e-2,
        "mm millimeter millimetre": 1e-3,
        "um \N{GREEK SMALL LETTER MU}m \\u00b5m micron micrometer micrometre": 1e-6,
        "nm nanometer nanometre": 1e-9,
        "\N{LATIN SMALL LETTER A WITH RING ABOVE} angstrom": 1e-10,
    }.items()
    for name in names.split()
}


class Transform(NamedTuple):
    """GDAL's map from the corner at (column, row), counted from the file's first value, to (x, y)."""

    x: float
    x_per_column: float
    x_per_row: float
    y: float
    y_per_column: float
    y_per_row: float


def unit_ratio(unit: str, common: str) -> float:
    """How many of the ``common`` unit of length make one ``unit``. It is 1 if either is unknown."""
    own, other = (_METRES.get(name.strip().casefold().removesuffix("s")) for name in (unit, common))
    return own / other if own and other else 1.0


def rising(grid: CellGrid) -> CellGrid:
    """The same grid, turned over along each axis whose edges fall."""
    values, edges = grid.values, list(grid.edges or ())
    for axis, own in enumerate(edges):
        if own[0] > own[-1]:
            values, edges[axis] = np.flip(values, 2 - axis), own[::-1]
        if not (np.diff(edges[axis]) > 0).all():
            raise InputError(f"its {'xyz'[axis]} coordinates must be finite, and rise or fall throughout")
    return replace(grid, values=np.ascontiguousarray(values), edges=edges or None)


def on_map(values: Floats, transform: Transform, kind: str, no_data: str = "") -> CellGrid:
    """The grid of ``values``, indexed [layer, row, column] as in the file, where the transform puts it."""
    rows, columns = values.shape[1:]
    x, dx, x_per_row, y, y_per_column, dy = transform
    if not np.isfinite(transform).all():
        raise InputError("the raster's corner and cell size must be finite")
    shifts = (x_per_row * rows, dx), (y_per_column * columns, dy)
    if not all(abs(shift) <= _NEGLIGIBLE_SHIFT * abs(width) for shift, width in shifts):
        raise InputError("the raster is rotated or sheared; resample it along the axes, as gdalwarp does")
    edges = [x + dx * np.arange(columns + 1.0), y + dy * np.arange(rows + 1.0)]
    reading = f"{kind}, {'north' if dy < 0 else 'south'} row first{', east column first' * (dx < 0)}"
    return rising(CellGrid(values, reading, edges, is_placed=True, no_data=no_data))


def in_degrees(grid: CellGrid, request: Request) -> CellGrid:
    """A grid of longitudes and latitudes. It may give values to a mesh, but makes none."""
    if request.key == "mesh.file":
        raise InputError(
            "its coordinates are degrees of longitude and latitude, which are not lengths; "
            "project it to metres first, as gdalwarp -t_srs does"
        )
    return replace(grid, reading=f"{grid.reading}, in degrees of longitude and latitude")


def with_projection(grid: CellGrid, path: Path, request: Request) -> CellGrid:
    """The grid, marked as being in degrees if the .prj file beside it says so."""
    projection = beside(path, [f"{path.stem}.prj"])
    geographic = r"\s*(GEOGCS|GEOGCRS|Projection\s+GEOGRAPHIC)"
    is_geographic = projection and re.match(geographic, read_text(projection, None), re.IGNORECASE)
    return in_degrees(grid, request) if is_geographic else grid


def beside(path: Path, names: Sequence[str]) -> Path | None:
    """The first of these files that lies in the same folder, with its ending in either case."""
    endings = [name.removeprefix(path.stem) for name in names]
    spellings = (spelling for ending in endings for spelling in (ending, ending.lower(), ending.upper()))
    files = (path.with_name(path.stem + spelling) for spelling in spellings)
    return next((file for file in files if file.is_file()), None)


def world_file(path: Path) -> Transform | None:
    """The transform in the world file of a picture, such as map.pgw for map.png, if there is one."""
    suffix = path.suffix or "."
    endings = [f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w", ".wld"]
    if (file := beside(path, [path.stem + ending for ending in endings])) is None:
        return None
    words = read_text(file, None).replace(",", ".").split()
    numbers = [value for value in map(number, words) if value is not None]
    if not len(words) == len(numbers) == 6:
        raise InputError(f"its world file {file.name} must hold six numbers, one on each line")
    dx, y_per_column, x_per_row, dy, x, y = numbers
    # A world file gives the centre of the first pixel.
    return Transform(x - (dx + x_per_row) / 2, dx, x_per_row, y - (dy + y_per_column) / 2, y_per_column, dy)
