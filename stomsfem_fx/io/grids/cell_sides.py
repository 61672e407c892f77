"""The sides of cells of which a file gives only the centres."""

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.io.grids.numbers import COORDINATE_ROUNDING


def sides_around(centres: Floats, ends: tuple[float, ...] | None = None) -> Floats:
    """For two or more rising coordinates. ``ends`` are those of the mesh along this axis.

    One side fixes all the others. It is the mesh's end if that leads to its other end, or lies between two
    equal cells, or is 0. Failing those, the values belong to points, and the sides lie halfway between them.
    """
    gaps = np.diff(centres)
    slack = COORDINATE_ROUNDING * gaps.min()
    halfway = np.r_[centres[0] - gaps[0] / 2, centres[:-1] + gaps / 2, centres[-1] + gaps[-1] / 2]
    is_even = np.ptp(gaps) <= slack
    fits_already = ends is not None and is_even and np.allclose(halfway[[0, -1]], ends, rtol=0, atol=slack)
    if ends is not None and not fits_already and (sides := sides_between(centres, *ends)) is not None:
        return sides
    if is_even:
        return halfway
    known = [(at + 1, halfway[at + 1]) for at in np.flatnonzero(np.abs(np.diff(gaps)) <= 1e-3 * gaps[1:])[:1]]
    for at, side in [*known, *([(0, 0.0)] if centres[0] > 0 else [])]:
        if (sides := _from_one(centres, at, side)) is not None:
            return sides
    return halfway


def sides_between(centres: Floats, lower: float, upper: float) -> Floats | None:
    """The sides of cells that have these rising centres and fill that interval, if there are such."""
    sides = _from_one(centres, 0, lower)
    return (
        sides
        if sides is not None and abs(sides[-1] - upper) <= COORDINATE_ROUNDING * np.diff(centres).min()
        else None
    )


def _from_one(centres: Floats, at: int, side: float) -> Floats | None:
    """Each side is the mirror image of the one before it in the centre between them."""
    signs = (-1.0) ** np.arange(len(centres) + 1)
    sums = np.r_[0, np.cumsum(2 * signs[1:] * (centres - side))]
    sides = side + signs * (sums - sums[at])
    return sides if np.diff(sides).min() > COORDINATE_ROUNDING * np.diff(centres).min() else None
