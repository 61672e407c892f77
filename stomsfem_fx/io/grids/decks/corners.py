"""The corners of a reservoir's cells, from any of the ways in which a deck gives them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.decks.reservoir import Reservoir, refuse_cells

_SAME = 1e-3
"""Lengths that differ by under this share of a typical cell are equal: decks round their numbers."""
_SINGLE_PRECISION = 2.0**-23
"""EGRID files, and the decks made from them, hold coordinates with this relative error."""


@dataclass(frozen=True, eq=False)
class Corners:
    """Each cell has its own eight corners, which lie on straight pillars between the columns of cells."""

    pillars: Floats
    """[J, I, end, axis]: two points of each pillar."""
    depths: Floats
    """[K, 2, J, 2, I, 2]: the depth of each corner, in the order of ZCORN."""
    source: str
    """The keyword that gives the depths, for messages."""
    lacking: tuple[str, ...] = ()
    """Keywords that the file leaves out. Cells are equal, of size 1, along their axes."""

    @cached_property
    def thickness(self) -> Floats:
        """[K, J, I]: the mean over a cell's four pillars."""
        return np.abs((self.depths[:, 1] - self.depths[:, 0]).mean(axis=(2, 4)))

    @cached_property
    def tolerance(self) -> float:
        """Depths that are no further apart than this are the same."""
        solid = self.thickness > 0
        if not solid.any():
            raise InputError(f"{self.source} gives every cell a thickness of 0")
        return tolerance(self.thickness[solid], self.depths[:, 0, :, 0, :, 0][solid])

    def each(self) -> Iterator[tuple[tuple[slice, ...], Floats]]:
        """For the 8 corners in Basix's order: their place in a [K, J, I] array of nodes, and their depths."""
        nk, nj, ni = self.depths.shape[::2]
        for k, j, i in product((0, 1), repeat=3):
            yield (slice(k, k + nk), slice(j, j + nj), slice(i, i + ni)), self.depths[:, k, :, j, :, i]

    def points(self, depths: Floats, place: tuple[slice, ...] = ()) -> Floats:
        """[K, J, I, axis]: the points at these depths on all pillars, or on those of a place from `each`."""
        top, bottom = np.moveaxis(self.pillars[place[1:]], 2, 0)
        along = bottom - top
        slope = np.divide(along, along[..., 2:], out=np.zeros_like(along), where=along[..., 2:] != 0)
        points = top + slope * (depths - top[..., 2])[..., None]
        points[..., 2] = depths
        return points

    @cached_property
    def spans(self) -> Floats:
        """[K, J, I, direction, axis]: the vectors between the middles of each cell's opposite faces."""
        spans = np.zeros((*self.thickness.shape, 3, 3))
        for place, depths in self.each():
            points = self.points(depths, place)
            for direction, part in enumerate(place[::-1]):
                spans[..., direction, :] += points * (0.25 if part.start else -0.25)
        return spans

    def far_faces(self, direction: int) -> Floats:
        """[K, J, I, axis]: the area times the normal of each cell's face towards a higher I, J or K."""
        first, second, third, last = (
            self.points(depths, place) for place, depths in self.each() if place[2 - direction].start
        )
        return np.cross(last - first, third - second) / 2

    @cached_property
    def rounding(self) -> Floats:
        """[K, J, I]: the share by which single precision can change a product of a cell's three sizes."""
        place, depths = next(self.each())
        errors = _SINGLE_PRECISION * np.abs(self.points(depths, place))[..., None, :]
        with np.errstate(all="ignore"):
            shares = np.vecdot(errors, np.abs(self.spans)) / np.vecdot(self.spans, self.spans)
        return np.asarray(shares.sum(axis=-1))


def tolerance(sizes: Floats, coordinates: Floats) -> float:
    """How far apart two coordinates may be and still be the same, among cells of these sizes."""
    return float(max(_SAME * np.median(sizes), 2 * _SINGLE_PRECISION * np.median(np.abs(coordinates))))


def corners_of(reservoir: Reservoir, cells: tuple[int, ...]) -> Corners | None:
    """None if the file says nothing of the cells' sizes."""
    ni, nj, nk = cells
    geometry, given = reservoir.geometry, reservoir.geometry.keys() | reservoir.arrays.keys()
    if not given & {"COORD", "ZCORN", "DX", "DY", "DZ", "DXV", "DYV", "DZV"}:
        return None
    lacking = [] if "COORD" in given else [name for name in ("DX", "DY") if not given & {name, f"{name}V"}]
    if "COORD" in given:
        pillars = _shaped(geometry["COORD"], "COORD", (nj + 1, ni + 1, 2, 3))
    else:
        pillars = np.zeros((nj + 1, ni + 1, 2, 3))
        pillars[..., 0] = _edges(reservoir, 0, cells)[:, None]
        pillars[..., 1] = _edges(reservoir, 1, cells)[:, None, None]
    if "ZCORN" in given:
        depths = _shaped(geometry["ZCORN"], "ZCORN", (nk, 2, nj, 2, ni, 2))
        return Corners(pillars, depths, "ZCORN", ("COORD",) if lacking else ())
    if not given & {"DZ", "DZV"}:
        lacking.append("ZCORN" if "COORD" in given else "DZ")
    return Corners(pillars, _stacked(reservoir, cells, pillars), "TOPS with DZ", tuple(lacking))


def _shaped(values: Floats, name: str, shape: tuple[int, ...]) -> Floats:
    if len(values) != np.prod(shape):
        raise InputError(f"{name} has {len(values):,} values, where the grid needs {np.prod(shape):,}")
    if not np.isfinite(values).all():
        raise InputError(f"{name} has values that are left out or not finite")
    return values.reshape(shape)


def _sizes(reservoir: Reservoir, axis: int, cells: tuple[int, ...]) -> Floats:
    """[K, J, I]: the cells' sizes along an axis. A layer that is not given repeats the one above."""
    name = "D" + "XYZ"[axis]
    if f"{name}V" in reservoir.geometry:
        sizes = _shaped(reservoir.geometry[f"{name}V"], f"{name}V", (cells[axis], *[1] * axis))
    elif name in reservoir.arrays:
        sizes = reservoir.arrays[name].reshape(cells[::-1]).copy()
        for layer in np.flatnonzero(np.isnan(sizes[1:]).any(axis=(1, 2))):
            np.copyto(sizes[layer + 1], sizes[layer], where=np.isnan(sizes[layer + 1]))
        _shaped(sizes.ravel(), name, sizes.shape)
    else:
        sizes = np.ones(1)
    if (sizes < 0).any() or (axis < 2 and not sizes.all()):
        raise InputError(f"{name} has sizes that are not positive")
    return np.broadcast_to(sizes, cells[::-1])


def _edges(reservoir: Reservoir, axis: int, cells: tuple[int, ...]) -> Floats:
    sizes = _sizes(reservoir, axis, cells)
    first = sizes[:1, :1] if axis == 0 else sizes[:1, :, :1]
    cause = f"D{'XY'[axis]} varies across its own direction at cell {{}}, so that faces do not meet"
    refuse_cells(np.abs(sizes - first) > _SAME * first, cause)
    return np.concatenate([[0], np.cumsum(first)])


def _stacked(reservoir: Reservoir, cells: tuple[int, ...], pillars: Floats) -> Floats:
    """The depths of cells that lie one on another, from TOPS or DEPTHZ down."""
    ni, nj, nk = cells
    thickness = _sizes(reservoir, 2, cells)
    tops = reservoir.arrays.get("TOPS", np.zeros(thickness.size)).reshape(thickness.shape)
    _shaped(tops[0].ravel(), "TOPS", (nj, ni))
    stacked = tops[0] + np.cumsum(thickness, axis=0) - thickness
    # One depth for a whole column, as EQUALS without a box gives it, is meant for the top layer.
    tops = stacked if (tops == tops[0]).all() else np.where(np.isnan(tops), stacked, tops)
    depths = np.empty((nk, 2, nj, 2, ni, 2))
    depths[:, 0], depths[:, 1] = tops[:, :, None, :, None], (tops + thickness)[:, :, None, :, None]
    if "DEPTHZ" in reservoir.geometry:
        surface = _shaped(reservoir.geometry["DEPTHZ"], "DEPTHZ", (nj + 1, ni + 1))
    elif (dip := _even_dip(tops[0], pillars[:, :, 0, :2], tolerance(thickness, tops))) is not None:
        surface = dip
        reservoir.notes.add("TOPS taken as a dipping plane")
    else:
        return depths
    depths -= tops[0][:, None, :, None]
    for j, i in product((0, 1), repeat=2):
        depths[:, :, :, j, :, i] += surface[j : j + nj, i : i + ni]
    return depths


def _even_dip(tops: Floats, places: Floats, slack: float) -> Floats | None:
    """The depths at the pillars of a sloping plane through the middles of the top faces, if there is one."""
    # Two columns cannot tell a slope from a fault.
    is_step = any(tops.shape[axis] == 2 and np.ptp(tops, axis=axis).max() > slack for axis in (0, 1))
    if is_step or np.ptp(tops) <= slack:
        return None
    middles = (places[:-1, :-1] + places[1:, 1:]).reshape(-1, 2) / 2
    centre, rise = middles.mean(axis=0), tops.ravel() - tops.mean()
    slope = np.linalg.lstsq(middles - centre, rise, rcond=1e-9)[0]
    if np.abs((middles - centre) @ slope - rise).max() > slack:
        return None
    return np.asarray(tops.mean() + (places - centre) @ slope)
