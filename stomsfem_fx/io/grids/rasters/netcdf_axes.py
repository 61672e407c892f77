"""What the dimensions of a NetCDF variable are, and where its cells lie along them."""

import re
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.cell_sides import sides_between
from stomsfem_fx.io.grids.rasters.netcdf_files import Variable

_NAMES = {
    "x": r"n?x(?:[ct_]|_?(?:dim|axis|coord\w*|cent\w+))?|r?lon(?:g|gitude)?|east(?:ing)?|west_east",
    "y": r"n?y(?:[ct_]|_?(?:dim|axis|coord\w*|cent\w+))?|r?lat(?:itude)?|north(?:ing)?|south_north",
    "z": r"n?z(?:[ct_]|_?(?:dim|axis|coord\w*|cent\w+))?|\w*depth\w*|height|altitude|elevation|bottom_top",
    "t": r"t|\w*times?(?:_\w+)?|date|day|month|year|step",
    "band": r"bands?",
}
_STANDARD_NAMES = {
    "x": r".*(?:x_coordinate|longitude)",
    "y": r".*(?:y_coordinate|latitude)",
    "z": r"(?:depth|height|altitude).*",
    "t": "time",
}
_UNITS = {"x": r"degrees?_?e(?:ast)?", "y": r"degrees?_?n(?:orth)?", "t": r"\w+ since .*"}


class Dimension(NamedTuple):
    """One index of a variable."""

    name: str
    size: int
    role: str
    """One of x, y, z, t and band, or empty if the file does not say."""
    coordinate: Variable | None

    @property
    def unit(self) -> str:
        """That of its coordinates."""
        return self.coordinate.text("units") if self.coordinate else ""

    @property
    def is_in_degrees(self) -> bool:
        """Whether its coordinates are longitudes or latitudes."""
        if self.coordinate is None or self.unit:
            return self.unit.lower().startswith("deg")
        names = self.coordinate.name.rpartition("/")[2], self.coordinate.text("standard_name")
        return any(re.fullmatch(r"r?(?:lon|long|lat)(?:itude)?", name.lower()) for name in names)

    @property
    def points_down(self) -> bool:
        """Whether it is a depth."""
        own = self.coordinate
        if own and own.text("positive"):
            return own.text("positive").lower() == "down"
        words = f"{self.name} {own.name} {own.text('standard_name')}" if own else self.name
        return "depth" in words.lower()


def dimensions_of(variable: Variable, variables: dict[str, Variable]) -> list[Dimension]:
    """A variable's dimensions, each with its role and its coordinates as far as the file gives them."""
    found = []
    for name, size in zip(variable.dimensions, variable.data.shape, strict=True):
        along = [own for own in visible(variable, variables).values() if own.dimensions == (name,)]
        named = [own for own in along if own.name.rpartition("/")[2] == name]
        placing = [own for own in along if _role(own) in tuple(_matching(_NAMES, name) or "xyz")]
        # A dimension such as "layer" may only count, and leave the positions to another variable.
        is_named = named and (_role(named[0]) or len(placing) != 1)
        coordinate = named[0] if is_named else placing[0] if len(placing) == 1 else None
        role = (_role(coordinate) if coordinate else "") or _matching(_NAMES, name)
        found.append(Dimension(name, size, role, coordinate))
    return found


def visible(variable: Variable, variables: dict[str, Variable]) -> dict[str, Variable]:
    """The variables of its group and of those around it, by their own names. The nearest one wins."""
    parts = {name: name.rpartition("/") for name in sorted(variables, key=lambda name: name.count("/"))}
    return {
        own: variables[name]
        for name, (group, slash, own) in parts.items()
        if variable.name.startswith(group + slash)
    }


def edges_along(
    dimension: Dimension, variables: dict[str, Variable], ends: Floats | None
) -> tuple[Floats | None, str]:
    """The sides of the cells in the file's order, if it fixes them, and any remark on how they were found.

    ``ends`` are those of the mesh along this axis.
    """
    own = dimension.coordinate
    if own is None:
        return None, ""
    centres = own.values()
    if bounds := visible(own, variables).get(own.text("bounds")):
        return _from_bounds(bounds, centres), ""
    if len(centres) == 1:
        return None, ""
    steps = np.diff(centres)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(f"its coordinates {own.name} must be finite, and rise or fall throughout")
    even = np.linspace(centres[0], centres[-1], len(centres))
    is_even = np.abs(centres - even).max() <= min(_round_off(own, centres), 0.25 * np.abs(steps).min())
    sides = None if is_even or ends is None else sides_between(np.sort(centres), *sorted(ends))
    if sides is not None:
        return sides[:: 1 if steps[0] > 0 else -1], f"unequal cells around each {own.name}"
    centres = even if is_even else centres
    padded = np.r_[2 * centres[0] - centres[1], centres, 2 * centres[-1] - centres[-2]]
    return (padded[1:] + padded[:-1]) / 2, "" if is_even else f"cells meet midway between unequal {own.name}"


def _from_bounds(bounds: Variable, centres: Floats) -> Floats:
    if bounds.data.shape != (len(centres), 2):
        raise InputError(f"the bounds {bounds.name} must have two numbers for each cell")
    sides = np.sort(bounds.values(), axis=1)[:, :: -1 if centres[0] > centres[-1] else 1]
    if not (np.abs(sides[1:, 0] - sides[:-1, 1]) <= _round_off(bounds, sides)).all():
        raise InputError(f"the cells that {bounds.name} bounds have gaps or overlaps between them")
    return np.r_[sides[:, 0], sides[-1, 1]]


def _round_off(variable: Variable, values: Floats) -> float:
    """The rounding of the stored type: single precision keeps a northing only to half a metre."""
    precision = np.finfo(np.float32).eps if variable.data.dtype.str[1:] == "f4" else 1e-13
    return float(precision * np.abs(values).max())


def _role(coordinate: Variable) -> str:
    axis = coordinate.text("axis").lower()
    return (
        (axis if axis in ("x", "y", "z", "t") else "")
        or _matching(_STANDARD_NAMES, coordinate.text("standard_name"))
        or _matching(_UNITS, coordinate.text("units"))
        or "z" * bool(coordinate.text("positive"))
        or _matching(_NAMES, coordinate.name.rpartition("/")[2])
    )


def _matching(patterns: dict[str, str], word: str) -> str:
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, word.lower())), "")
