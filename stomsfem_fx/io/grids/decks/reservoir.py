"""What a deck or an EGRID file says of a reservoir."""

import re
from dataclasses import dataclass, field

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.errors import InputError

MULTIPLIER = re.compile(r"MULT[XYZ]-?")
"""Arrays that multiply the flow through one face of each cell."""
TRANSMISSIBILITY = re.compile(r"TRAN[XYZ]")
"""The flow through a face for a unit drop in pressure, which the simulator works out from the rest."""
LENGTH_UNITS = {"METRIC": "METRES", "FIELD": "FEET", "LAB": "CM", "PVT-M": "METRES"}
"""The unit of length in each system of units."""


@dataclass
class Reservoir:
    """Arrays are flat, with I fastest, then J, then K, and NaN where the file gives no value."""

    cells: tuple[int, ...] | None = None
    """The counts along I, J and K, if the file states them."""
    arrays: dict[str, Floats] = field(default_factory=dict)
    """One value for each cell."""
    geometry: dict[str, Floats] = field(default_factory=dict)
    """COORD, ZCORN, DXV, DYV, DZV and DEPTHZ, which have other lengths."""
    transmissibility_factors: dict[str, Floats] = field(default_factory=dict)
    """What MULTIPLY did to TRANX, TRANY and TRANZ."""
    transmissibilities: dict[str, Floats] = field(default_factory=dict)
    """TRANX, TRANY and TRANZ as the simulator wrote them."""
    unknown: dict[str, InputError] = field(default_factory=dict)
    """Arrays whose values cannot be told, and why."""
    flow_changes: list[InputError] = field(default_factory=list)
    """Keywords that change the flow in ways that no permeability can."""
    extra_connections: list[InputError] = field(default_factory=list)
    """Keywords that join cells which share no face."""
    connected_pairs: Ints | None = None
    """(pairs, 2): the cells that an EGRID file joins although they are not neighbours."""
    pinch: float | None = None
    """With PINCH, the thickness of inactive cells up to which those above and below them are joined."""
    least_pore_volume: float = 0.0
    """MINPV, below which a cell is inactive."""
    units: str | None = None
    """A key of `LENGTH_UNITS`."""
    grid_unit: str | None = None
    """The unit of length that GRIDUNIT gives."""
    notes: set[str] = field(default_factory=set)
    """What ``stomsfem info`` should say of the reading."""


def refuse_cells(faulty: Bools, cause: str) -> None:
    """Raise `InputError` if any cell of a [K, J, I] array is faulty. ``{}`` becomes the first's (I, J, K)."""
    if faulty.any():
        indices = np.unravel_index(faulty.argmax(), faulty.shape)[::-1]
        raise InputError(cause.format(tuple(int(index) + 1 for index in indices)))


def sides(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Indices of a [K, J, I] array for the cells before and after each inner face. Axis 0 is I."""
    whole = (slice(None),) * (2 - axis)
    return (*whole, slice(None, -1)), (*whole, slice(1, None))
