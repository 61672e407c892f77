"""Finding the cell of a Cartesian grid that holds a point."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import InputError

_NUDGE = 1e-9
"""Of a cell. It sends a point on a grid line to the same side whatever its round-off."""


def grid_axes(shape: tuple[int, ...], dim: int, key: str | None = None) -> dict[int, int]:
    """The axis of a [z, y, x] grid that lies along each axis of a mesh, with its count. x is 0.

    A flat grid is extruded along z in 3D, and a vertical section such as 100 x 1 x 20 fills a 2D mesh.
    """
    counts = dict(enumerate([*shape[::-1], 1, 1][:3]))
    if dim == 2 and min(counts.values()) > 1:
        size = " x ".join(map(str, counts.values()))
        raise InputError(f"a grid of {size} cells does not fit a 2D mesh; choose one with layer = ...", key)
    if dim == 2:
        del counts[max(axis for axis in counts if counts[axis] == 1)]
    return counts


def grid_index(shape: tuple[int, ...], points: Floats, bounds: Floats, key: str | None = None) -> Ints:
    """For each point, its flat index in a [z, y, x] grid of equal cells laid over the bounds."""
    counts = grid_axes(shape, points.shape[1], key).values()
    return index_between(
        [np.linspace(bounds[0, at], bounds[1, at], n + 1) for at, n in enumerate(counts)], points
    )


def index_between(edges: Sequence[Floats], points: Floats) -> Ints:
    """For each point, the flat index, x fastest, of the nearest cell of a grid with these sides."""
    index = np.zeros(len(points), np.intp)
    for axis, own in reversed(list(enumerate(edges))):
        index *= len(own) - 1
        index += np.searchsorted(own[1:-1] - _NUDGE * np.diff(own)[:-1], points[:, axis], side="right")
    return index


def is_even(edges: Floats) -> bool:
    """Whether the cells between these sides are equal, but for round-off in single precision."""
    return bool(np.ptp(np.diff(edges)) <= 1e-6 * np.ptp(edges) / (len(edges) - 1))
