"""The mesh around a well as seen from above, with horizontal positions as complex numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.geometry.box import cells_between
from stomsfem_fx.geometry.mesh import Mesh

type Complexes = NDArray[np.complexfloating[Any, Any]]


def in_plan(points: Floats) -> Complexes:
    """x + iy of points (..., dim)."""
    return points[..., 0] + 1j * points[..., 1]


def cross(first: Complexes, second: Complexes) -> Floats:
    """The cross product, which is positive if ``second`` points to the left of ``first``."""
    return first.real * second.imag - first.imag * second.real


def diameters(corners: Complexes) -> Floats:
    """The widths of cells or facets (n, vertices)."""
    return 2 * np.abs(corners - corners.mean(axis=1, keepdims=True)).max(axis=1)


@dataclass(frozen=True)
class IsotropicPlan:
    """The map of the plane that keeps areas and makes a conductivity isotropic."""

    tensor: Floats
    """(dim, dim): the conductivity, scaled so that its horizontal part has the determinant 1."""

    @property
    def matrix(self) -> Floats:
        """(2, 2): the inverse square root of the horizontal part."""
        (xx, xy), (_, yy) = self.tensor[:2, :2]
        return np.array([[yy + 1, -xy], [-xy, xx + 1]]) / np.sqrt(xx + yy + 2)

    def __call__(self, points: Floats) -> Complexes:
        """Where the map takes points (..., dim)."""
        return in_plan(points[..., :2] @ self.matrix)

    def half_widths(self, radius: float) -> Floats:
        """(2,): how far in x and y the points reach that are mapped into a disc of this radius."""
        return radius * np.sqrt(self.tensor.diagonal()[:2])


class Surroundings:
    """The cells near a vertical line, in coordinates whose origin is on that line."""

    def __init__(self, mesh: Mesh, at: Floats) -> None:
        self.mesh = mesh
        self._origin = np.append(at, np.zeros(mesh.dim - 2))
        self._searched = np.full(2, -1.0)
        self._found: Ints = np.zeros(0, dtype=np.int32)

    def points(self, nodes: Ints) -> Floats:
        """The nodes' coordinates."""
        return self.mesh.points.take(nodes, axis=0) - self._origin

    def corners(self, cells: Ints) -> Floats:
        """(cells, vertices, dim): the coordinates of the cells' vertices."""
        return self.points(self.mesh.cells.take(cells, axis=0))

    def cells_within(self, half_widths: Floats) -> Ints:
        """Sorted cells, among them all that reach within these distances in x and y of the line."""
        mesh = self.mesh
        if mesh.counts is not None and mesh.is_structured:
            reach = np.append(half_widths, 0)[: mesh.dim]
            ends = mesh.in_cell_units(self._origin + np.outer([-1, 1], reach))[:, :2]
            counts = np.array(mesh.counts[:2])
            first, last = np.floor(ends + np.array([[-1e-6], [1e-6]])).clip(0, counts - 1).astype(int)
            return cells_between(
                mesh, np.append(first, 0)[: mesh.dim], np.array([*last + 1, *mesh.counts[2:]])
            )
        if (half_widths > self._searched).any():
            self._searched = np.maximum(self._searched, half_widths)
            self._found = self._search(self._searched)
        return self._found

    def _search(self, half_widths: Floats) -> Ints:
        """Drops each cell whose vertices are all beyond the same side of the rectangle."""
        beyond = np.zeros(len(self.mesh.points), dtype=np.uint8)
        for axis in range(2):
            offsets = self.mesh.points[:, axis] - self._origin[axis]
            for side in (offsets < -half_widths[axis], offsets > half_widths[axis]):
                beyond = beyond * np.uint8(2) + side
        shared = np.full(len(self.mesh.cells), 255, dtype=np.uint8)
        for vertex in self.mesh.cells.T:
            shared &= beyond[vertex]
        return np.flatnonzero(shared == 0)
