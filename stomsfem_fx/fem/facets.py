"""Integrals over facets, and sets of facets."""

from collections.abc import Iterator

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.geometry.facets import find_sets, set_keys
from stomsfem_fx.geometry.mesh import Mesh


def facet_integrals(points: Floats, facets: Ints) -> Floats:
    """(facets, vertices): the integral of each shape function over a segment, triangle or quadrilateral."""
    corners = points[facets]
    sides = corners[:, 1:] - corners[:, :1]
    if facets.shape[1] == 2:
        return np.linalg.norm(sides, axis=2) * np.full(2, 1 / 2)
    if facets.shape[1] == 3:
        return np.linalg.norm(np.cross(sides[:, :1], sides[:, 1:]), axis=2) * np.full(3, 1 / 6)
    total = np.zeros(facets.shape)
    for weights, shapes in _gauss_points(corners):
        total += np.outer(weights, shapes)
    return total


def facet_mass(points: Floats, facets: Ints) -> Floats:
    """(facets, vertices, vertices): the integrals of the products of two shape functions."""
    if (k := facets.shape[1]) < 4:
        return facet_integrals(points, facets)[:, :, None] * (1 + np.eye(k)) / (k + 1)
    mass = np.zeros((len(facets), k, k))
    for weights, shapes in _gauss_points(points[facets]):
        mass += weights[:, None, None] * np.outer(shapes, shapes)
    return mass


def _gauss_points(corners: Floats) -> Iterator[tuple[Floats, Floats]]:
    """For each of the four in a quadrilateral: its weight on each facet, and the shape functions there."""
    sides = corners[:, 1:] - corners[:, :1]
    gauss = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    twist = sides[:, 2] - sides[:, 1] - sides[:, 0]
    for s in gauss:
        for t in gauss:
            area = np.linalg.norm(np.cross(sides[:, 0] + t * twist, sides[:, 1] + s * twist), axis=1)
            yield area / 4, np.outer([1 - t, t], [1 - s, s]).ravel()


def in_cells(mesh: Mesh, facets: Ints, cells: Ints) -> Floats:
    """(facets, facet vertices, cell vertices): 1 where a vertex of the facet is that one of its cell."""
    return (facets[:, :, None] == mesh.cells[cells][:, None, :]).astype(float)


def on_facets(mesh: Mesh, facets: Ints, cells: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Weights at the vertices of facets, added up as weights at those of their sorted, distinct cells."""
    distinct, rows = np.unique(cells, return_inverse=True)
    summed = np.zeros((len(distinct), mesh.cells.shape[1]))
    np.add.at(summed, (rows[:, None], in_cells(mesh, facets, cells).argmax(axis=2)), weights)
    return distinct, summed


def last_of_each(facets: Ints) -> Ints:
    """The position of the last copy of each distinct facet."""
    return len(facets) - 1 - np.unique(set_keys(facets)[::-1], return_index=True)[1]


def among(facets: Ints, others: Ints) -> Bools:
    """Which of ``facets`` are also in ``others``."""
    return find_sets(facets, others) >= 0
