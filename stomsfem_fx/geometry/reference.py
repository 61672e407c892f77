"""First-order reference cells in Basix's numbering, and the maps from them to physical cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats, Ints

_NEWTON_STEPS = 30
"""Only a bound. Inside a convex cell the iteration converges quadratically, and stops by itself."""


@dataclass(frozen=True, eq=False)
class ReferenceCell:
    """The unit simplex, or the unit cube with x fastest."""

    dim: int
    """The cell's dimension."""
    simplex: bool
    """True for a triangle or a tetrahedron."""
    facet_type: str
    """The name of its facets' shape."""
    facets: Ints
    """(facets, facet vertices): the vertices of each facet."""

    @cached_property
    def vertices(self) -> Floats:
        """(vertices, dim) reference coordinates."""
        if self.simplex:
            return np.eye(self.dim + 1)[:, 1:]
        return ((np.arange(2**self.dim)[:, None] >> np.arange(self.dim)) & 1).astype(float)

    @cached_property
    def centre(self) -> Floats:
        """(1, dim): the mean of the vertices."""
        return self.vertices.mean(axis=0, keepdims=True)

    @cached_property
    def quadrature(self) -> tuple[Floats, float]:
        """Points, and their common weight, that integrate the Jacobian determinant exactly."""
        if self.simplex:
            return self.centre, 1 / float(np.prod(np.arange(1, self.dim + 1)))
        if self.dim < 3:
            return self.centre, 1.0
        return 0.5 + (self.vertices - 0.5) / np.sqrt(3), 1 / 8

    def values(self, xi: Floats) -> Floats:
        """The shape functions (n, vertices) at reference points (n, dim)."""
        if self.simplex:
            return np.column_stack([1 - xi.sum(axis=1), xi])
        return self._factors(xi).prod(axis=2)

    def gradients(self, xi: Floats) -> Floats:
        """The shape functions' gradients (n, vertices, dim) at reference points (n, dim)."""
        if self.simplex:
            constant = np.vstack([-np.ones(self.dim), np.eye(self.dim)])
            return np.broadcast_to(constant, (len(xi), *constant.shape))
        factors = self._factors(xi)
        others = [np.delete(factors, axis, axis=2).prod(axis=2) for axis in range(self.dim)]
        return np.stack(others, axis=2) * (2 * self.vertices - 1)

    def _factors(self, xi: Floats) -> Floats:
        return np.where(self.vertices == 1, xi[:, None], 1 - xi[:, None])

    def determinants(self, corners: Floats, xi: Floats) -> Floats:
        """Jacobian determinants (cells, n) of cells (cells, vertices, dim) at points (n, dim)."""
        local = corners - corners[:, :1]
        j = np.tensordot(local, self.gradients(xi), axes=(1, 1)).transpose(1, 3, 0, 2)
        if self.dim == 2:
            return j[0, 0] * j[1, 1] - j[0, 1] * j[1, 0]
        return (
            j[0, 0] * (j[1, 1] * j[2, 2] - j[1, 2] * j[2, 1])
            - j[0, 1] * (j[1, 0] * j[2, 2] - j[1, 2] * j[2, 0])
            + j[0, 2] * (j[1, 0] * j[2, 1] - j[1, 1] * j[2, 0])
        )

    def shape_values(self, corners: Floats, points: Floats) -> Floats:
        """The shape functions (n, vertices) of the cell with ``corners`` at physical ``points``.

        The map of a distorted quadrilateral or hexahedron has no inverse far from the cell. There the
        functions are continued so that they still sum to one and reproduce linear functions.
        """
        local, targets = corners - corners[0], points - corners[0]
        gradients = self.gradients(self.centre)[0]
        inverse = np.linalg.inv(local.T @ gradients).T
        xi = self.centre + (targets - local.mean(axis=0)) @ inverse
        affine = local.mean(axis=0) + (self.vertices - self.centre) @ (gradients.T @ local)
        if np.abs(affine - local).max() <= 1e-13 * np.abs(local).max():
            return self.values(xi)
        xi = self._invert_within(local, targets, xi)
        xi = xi + (targets - self.values(xi) @ local) @ inverse
        values = self.values(xi)
        return values + (targets - values @ local) @ inverse @ gradients.T

    def pull_back(self, corners: Floats, points: Floats) -> Floats:
        """The reference coordinates (n, dim) of one point in each of the cells (n, vertices, dim).

        It is Newton's method. For a point outside its cell, all that holds is that the result is outside too.
        """
        local, targets = corners - corners[:, :1], points - corners[:, 0]
        xi, moving = self.centre.repeat(len(points), axis=0), np.arange(len(points))
        for _ in range(_NEWTON_STEPS):
            previous, own = xi[moving], local[moving]
            jacobians = own.mT @ self.gradients(previous.clip(1e-9, 1 - 1e-9))  # a corner may be flat
            residuals = targets[moving] - np.einsum("nv,nvd->nd", self.values(previous), own)
            xi[moving] = (previous + np.linalg.solve(jacobians, residuals[..., None])[..., 0]).clip(-1, 2)
            moving = moving[np.abs(xi[moving] - previous).max(axis=1) > 1e-9]  # the next step is its square
            if self.simplex or not len(moving):
                return xi
        xi[moving] = -1
        return xi

    def depths(self, xi: Floats) -> Floats:
        """How far inside the cell each of the reference points (n, dim) is; negative outside."""
        far_sides = xi.sum(axis=1) if self.simplex else xi.max(axis=1)
        return np.minimum(xi.min(axis=1), 1 - far_sides)

    def _invert_within(self, corners: Floats, points: Floats, xi: Floats) -> Floats:
        """Newton's method, kept inside the reference cube."""
        xi = xi.clip(0, 1)
        for _ in range(_NEWTON_STEPS):
            # A corner may be flat, so the Jacobian is taken just inside.
            jacobians = corners.T @ self.gradients(xi.clip(1e-9, 1 - 1e-9))
            residuals = points - self.values(xi) @ corners
            previous, xi = xi, (xi + np.linalg.solve(jacobians, residuals[..., None])[..., 0]).clip(0, 1)
            if np.abs(xi - previous).max(initial=0) < 1e-14:
                break
        return xi


REFERENCE = {
    "interval": ReferenceCell(1, False, "point", np.array([[0], [1]])),
    "triangle": ReferenceCell(2, True, "interval", np.array([[1, 2], [0, 2], [0, 1]])),
    "quadrilateral": ReferenceCell(2, False, "interval", np.array([[0, 1], [0, 2], [1, 3], [2, 3]])),
    "tetrahedron": ReferenceCell(3, True, "triangle", np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])),
    "hexahedron": ReferenceCell(
        3,
        False,
        "quadrilateral",
        np.array([[0, 1, 2, 3], [0, 1, 4, 5], [0, 2, 4, 6], [1, 3, 5, 7], [2, 3, 6, 7], [4, 5, 6, 7]]),
    ),
}
"""The reference cells by name."""
