"""What net-to-gross ratios and the multipliers on faces do to a permeability.

The simulator's flow from a cell to the next along I is MULTX times that through two half cells of
permeability PERMX * NTG. Along J it is likewise, and along K there is no NTG. A multiplier that is the
same all along a row of cells is thus a factor on their permeability. No value of a cell can stand
for any other.
"""

import re

import numpy as np

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.decks.corners import Corners
from stomsfem_fx.io.grids.decks.reservoir import Reservoir, refuse_cells, sides

DIRECTED = ("PERMX", "PERMY", "PERMZ")
"""The permeabilities along I, J and K."""
_NO_PERMEABILITY = re.compile(r"POR[OV]|NTG|.*NUM|FIP.*|MULT.*|D[XYZ]|TOPS|DEPTH|PRESSURE|S[WGO].*")
_ROUNDED = 1e-6
"""The relative error of the numbers in an INIT file, with a margin."""
_NEGLIGIBLE = 0.01
"""The relative change in a flow that is let pass: less than permeabilities are ever known to."""
_DARCY = {"METRIC": 0.00852702, "FIELD": 0.00112712, "LAB": 3.6, "PVT-M": 0.00864}
"""A transmissibility over the permeability times area over length, in each system of units."""


def may_be_permeability(name: str) -> bool:
    """False for the arrays that are known to be something else."""
    return not _NO_PERMEABILITY.fullmatch(name)


def factors(reservoir: Reservoir, name: str, joined: Bools, served: set[str]) -> dict[str, Floats]:
    """The [K, J, I] arrays that multiply a permeability, by keyword.

    ``joined`` marks the cells through which fluid passes. ``served`` names the permeabilities that the
    case does not need this one to stand in for.
    """
    for change in reservoir.flow_changes:
        raise InputError(f"{change.cause}, which no permeability of cells can express", file=change.file)
    along = [_multipliers(reservoir, axis, joined) for axis in range(3)]
    net = reservoir.arrays.get("NTG", np.ones(joined.size)).reshape(joined.shape)
    gross = {"NTG": net} if (net[joined] != 1).any() else {}
    if name not in DIRECTED:
        for keyword in [*along[0], *along[1], *along[2], *(gross if name.startswith(("PERM", "K")) else ())]:
            raise InputError(f"{keyword} acts on PERMX, PERMY or PERMZ, and {name} is none of them")
        return {}
    own = along[DIRECTED.index(name)]
    for other in (along[axis] for axis in range(3) if DIRECTED[axis] not in served):
        if other and not np.allclose(
            _product(own, joined)[joined], _product(other, joined)[joined], _ROUNDED, 0
        ):
            advice = "give PERMX, PERMY and PERMZ as the list medium.scale"
            raise InputError(
                f"{next(iter(other))} acts in one direction, which {name} alone would lose; {advice}"
            )
    return own if name == "PERMZ" else gross | own


def check_directions(reservoir: Reservoir, name: str, active: Bools, corners: Corners) -> None:
    """Refuse PERMY or PERMZ where they differ from PERMX and the grid's axes are not x, y and z."""
    if name not in DIRECTED[1:] or "PERMX" not in reservoir.arrays:
        return
    squares = corners.spans[..., :2, :] ** 2
    with np.errstate(all="ignore"):
        squares /= squares.sum(axis=-1, keepdims=True)
        sine_squared = np.maximum(*(squares[..., at, 2 if name == "PERMZ" else 1 - at] for at in (0, 1)))
        first, own = (_effective(reservoir, DIRECTED.index(each), active) for each in ("PERMX", name))
        error = sine_squared * (np.maximum(first / own, own / first) - 1)
    cause = (
        f"{name} and PERMX differ and follow the grid's axes, which at cell {{}} are turned from x, y and z"
    )
    refuse_cells(active & (error > _NEGLIGIBLE), f"{cause}; use PERMX alone")


def check_transmissibilities(reservoir: Reservoir, active: Bools, corners: Corners) -> None:
    """Refuse an INIT file whose TRANX and kin show changes, as by MULTFLT, that its other arrays do not.

    The simulator gives half a cell the transmissibility k |A . d| / |d|^2, where A is the face's area times
    its normal, and d leads from the cell's middle to the face's.
    """
    for axis, letter in enumerate("XYZ"):
        if f"TRAN{letter}" not in reservoir.transmissibilities or DIRECTED[axis] not in reservoir.arrays:
            continue
        if reservoir.units is None:
            raise InputError(f"the INIT file states no known units, so TRAN{letter} cannot be checked")
        before, after = sides(axis)
        stated = reservoir.transmissibilities[f"TRAN{letter}"].reshape(active.shape)[before]
        permeability = _effective(reservoir, axis, active)
        is_open = active[before] & active[after] & (permeability[before] * permeability[after] > 0)
        areas, half = corners.far_faces(axis)[before], corners.spans[..., axis, :] / 2
        with np.errstate(all="ignore"):
            reach = half * (permeability / np.vecdot(half, half))[..., None]
            resistance = sum(1 / np.abs(np.vecdot(areas, reach[side])) for side in (before, after))
            misfit = np.abs(np.log(stated * resistance / _DARCY[reservoir.units]))
        slack = _NEGLIGIBLE + np.maximum(corners.rounding[before], corners.rounding[after])
        cause = f"TRAN{letter} of cell {{}} is not what {DIRECTED[axis]} gives, so the deck changed that face"
        refuse_cells(is_open & ~(misfit <= slack), f"{cause}; raw:{DIRECTED[axis]} reads the array alone")


def _effective(reservoir: Reservoir, axis: int, active: Bools) -> Floats:
    names = [DIRECTED[axis], "NTG"] if axis < 2 else [DIRECTED[axis]]
    arrays = {
        name: reservoir.arrays[name].reshape(active.shape) for name in names if name in reservoir.arrays
    }
    return _product(arrays | _multipliers(reservoir, axis, active), active)


def _product(arrays: dict[str, Floats], like: Bools) -> Floats:
    return np.asarray(np.prod([np.ones(like.shape), *arrays.values()], axis=0))


def _multipliers(reservoir: Reservoir, axis: int, joined: Bools) -> dict[str, Floats]:
    """Those along one axis that change any flow."""
    letter, (before, after), found = "XYZ"[axis], sides(axis), {}
    is_open = joined[before] & joined[after]
    arrays = reservoir.arrays | reservoir.transmissibility_factors
    for name, owner in ((f"MULT{letter}", before), (f"MULT{letter}-", after), (f"TRAN{letter}", before)):
        if name not in arrays or (arrays[name].reshape(joined.shape)[owner][is_open] == 1).all():
            continue
        found[name] = values = arrays[name].reshape(joined.shape)
        hopeless = "which no permeability of cells can express"
        refuse_cells(joined & ~(values > 0), f"{name} closes a face of cell {{}}, {hopeless}")
        varies = is_open & ~np.isclose(values[before], values[after], _ROUNDED, 0)
        refuse_cells(varies, f"{name} changes from cell {{}} to the next along {'IJK'[axis]}, {hopeless}")
    return found
