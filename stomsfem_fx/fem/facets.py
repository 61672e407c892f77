"""Integrals over facets, and sets of facets."""

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.geometry.facets import find_sets, set_keys


def facet_integrals(points: Floats, facets: Ints) -> Floats:
    """(facets, vertices): the integral of each shape function over a segment, triangle or quadrilateral."""
    corners = points[facets]
    sides = corners[:, 1:] - corners[:, :1]
    if facets.shape[1] == 2:
        return np.linalg.norm(sides, axis=2) * np.full(2, 1 / 2)
    if facets.shape[1] == 3:
        return np.linalg.norm(np.cross(sides[:, :1], sides[:, 1:]), axis=2) * np.full(3, 1 / 6)
    total = np.zeros(facets.shape)
    gauss = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    twist = sides[:, 2] - sides[:, 1] - sides[:, 0]
    for s in gauss:
        for t in gauss:
            area = np.linalg.norm(np.cross(sides[:, 0] + t * twist, sides[:, 1] + s * twist), axis=1)
            total += np.outer(area / 4, np.outer([1 - t, t], [1 - s, s]))
    return total


def last_of_each(facets: Ints) -> Ints:
    """The position of the last copy of each distinct facet."""
    return len(facets) - 1 - np.unique(set_keys(facets)[::-1], return_index=True)[1]


def among(facets: Ints, others: Ints) -> Bools:
    """Which of ``facets`` are also in ``others``."""
    return find_sets(facets, others) >= 0
