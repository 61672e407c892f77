"""Sorting cells into classes of translates, which share their element matrices."""

from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.geometry.mesh import Mesh


class Shapes(NamedTuple):
    """The distinct shapes of a mesh's cells."""

    of_cell: Ints
    """The number of each cell's shape."""
    corners: Floats
    """Each shape's vertices, (shapes, vertices, dim), with the first at the origin."""


def find_shapes(mesh: Mesh) -> Shapes:
    """Sort the cells into shapes. Two are alike if their vertices' offsets agree to round-off."""
    key, classes = np.zeros(len(mesh.cells), dtype=np.int64), 1
    for coordinate in np.ascontiguousarray(mesh.points.T):
        # An offset is a difference of coordinates, each of which has been rounded a few times.
        round_off = 16 * np.finfo(float).eps * np.abs(coordinate).max()
        origin = coordinate[mesh.cells[:, 0]]
        for vertex in mesh.cells.T[1:]:
            offsets = coordinate[vertex] - origin
            if np.ptp(offsets) <= round_off:
                continue
            # Cutting at gaps, unlike rounding, never parts two values that differ by round-off.
            ordered = np.sort(offsets)
            cuts = ordered[1:][np.diff(ordered) > round_off]
            if classes * (len(cuts) + 1) >= 2**62:  # renumber before the key overflows
                distinct, key = np.unique(key, return_inverse=True)
                classes = len(distinct)
            key = key * (len(cuts) + 1) + np.searchsorted(cuts, offsets, side="right")
            classes *= len(cuts) + 1
    examples = np.zeros(1, dtype=np.int64)
    if classes > 1:
        _, examples, key = np.unique(key, return_index=True, return_inverse=True)
    corners = mesh.points[mesh.cells[examples]]
    return Shapes(key.astype(np.int32), corners - corners[:, :1])
