"""Multilinear interpolation from a Cartesian grid."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats

_ON_A_LINE = 1e-9
"""In units of the grid's spacing. It absorbs round-off, so that a hat is exactly zero on its edge."""


def tensor_hats(lines: Sequence[Floats], points: Floats) -> csr_array:
    """(points, grid vertices, x fastest): each vertex's hat function at (n, dim) points in the grid.

    ``lines`` holds the rising coordinates of the grid along each axis.
    """
    columns, values = np.zeros((len(points), 1), np.int64), np.ones((len(points), 1))
    for along, coordinates in zip(lines[::-1], points.T[::-1], strict=True):
        place = np.interp(coordinates, along, np.arange(len(along)))
        place = np.where(abs(place - place.round()) < _ON_A_LINE, place.round(), place)
        below = place.astype(np.int64)
        pair = np.c_[below, np.minimum(below + 1, len(along) - 1)]
        shares = np.c_[1 + below - place, place - below]
        columns = (columns[:, :, None] * len(along) + pair[:, None]).reshape(len(points), -1)
        values = (values[:, :, None] * shares[:, None]).reshape(len(points), -1)
    starts = values.shape[1] * np.arange(len(points) + 1)
    hats = csr_array((values.ravel(), columns.ravel(), starts), (len(points), prod(map(len, lines))))
    hats.eliminate_zeros()
    return hats
