"""Finding the Cartesian grid that a set of points lies on."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod

import numpy as np

from stomsfem_fx.arrays import Floats, Ints

_SAME_COORDINATE = 1e-9
"""Of the extent: far above round-off, and far below the width of a cell."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Point i is (axes[0][index[0, i]], axes[1][index[1, i]], ...). Not every grid point need be used."""

    axes: list[Floats]
    index: Ints

    @classmethod
    def through(cls, points: Floats) -> Grid:
        """The smallest one that holds these (dim, n) points. Scattered points give n^dim grid points."""
        axes, index = [], np.empty(points.shape, np.int32)
        for axis, coordinates in enumerate(points):
            values = np.unique(coordinates)
            noise = _SAME_COORDINATE * (values[-1] - values[0]) + 1e-15 * np.abs(values).max()
            axes.append(values[np.diff(values, prepend=-np.inf) > noise])
            index[axis] = np.searchsorted(axes[-1], coordinates, side="right") - 1
        return cls(axes, index)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def size(self) -> int:
        return prod(self.counts)

    def evenly_spaced(self, max_size: int) -> Grid | None:
        """This grid with its gaps filled in, if that gives equal steps and few enough points."""
        axes, places = [], []
        for values in self.axes:
            offsets = values - values[0]
            steps = round(offsets[-1] / np.diff(values).min()) if len(values) > 1 else 0
            place = offsets * steps / (offsets[-1] or 1)
            if steps >= max_size or np.abs(place - np.round(place)).max() > 1e-5:
                return None
            axes.append(np.linspace(values[0], values[-1], steps + 1))
            places.append(np.round(place).astype(np.int32))
        grid = Grid(axes, np.array([place[index] for place, index in zip(places, self.index, strict=True)]))
        return grid if grid.size <= max_size else None
