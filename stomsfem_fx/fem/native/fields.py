"""A Function, a Constant or a UFL expression as a field."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.native.coefficients import (
    Coefficients,
    cellwise_function,
    evaluate_in_cells,
    require_real_values,
    terminals,
)
from stomsfem_fx.fem.native.source_mesh import CHUNK, SourceMesh, detached_mesh
from stomsfem_fx.geometry.fields import GatheredField
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.validity import facet_normals

_NUDGE = 1e-6
"""The share of the way from a point to its cell's midpoint at which we look for it. It is well above the
round-off of coordinates, and too small to matter where it crosses into another cell of the source."""


def gather_field(expression: Any, source_of: Callable[[Any], SourceMesh], key: str, is_tensor: bool) -> Any:
    """Collective. A `UflField`, or plain numbers if the expression is the same everywhere.

    ``source_of`` gathers a UFL domain, and ``is_tensor`` admits vectors and matrices.
    """
    import ufl
    from ufl.algorithms import expand_derivatives

    if not isinstance(expression, ufl.core.expr.Expr):
        raise InputError("is a UFL form; a field is an expression, with no dx or ds", key)
    require_real_values(expression, key)
    if expression.ufl_free_indices or (expression.ufl_shape and not is_tensor):
        shape = "free indices" if expression.ufl_free_indices else f"the shape {expression.ufl_shape}"
        raise InputError(f"must be a scalar, but has {shape}", key)
    if any(
        isinstance(part, ufl.classes.Restricted) for part in ufl.corealg.traversal.pre_traversal(expression)
    ):
        raise InputError(
            'is restricted to one side of a facet by ("+") or ("-"), which a field cannot be', key
        )
    expression = expand_derivatives(expression)
    varying = terminals(expression, ufl.Coefficient | ufl.classes.GeometricQuantity)
    domains = {ufl.domain.extract_unique_domain(leaf) for leaf in varying}
    if len(domains) > 1:
        raise InputError("mixes quantities of several meshes; interpolate them onto one", key)
    return UflField(expression, source_of(*domains), key) if domains else _numbers(expression, key)


def _numbers(expression: Any, key: str) -> Any:
    import ufl

    constants = {constant: constant.value.tolist() for constant in terminals(expression, ufl.Constant)}
    values = np.full(expression.ufl_shape, np.nan)
    try:
        for index in np.ndindex(values.shape):
            values[index] = float(expression((), constants, index))
    except (ArithmeticError, TypeError, ValueError):  # such as 1 / 0, or the root of a negative number
        values[...] = np.nan
    if not np.isfinite(values).all():
        raise InputError("its value is not a finite real number", key)
    return values.tolist()


class UflField(GatheredField):
    """A UFL expression with a copy of its values, which any rank can evaluate anywhere in its mesh."""

    def __init__(self, expression: Any, source: SourceMesh, key: str) -> None:
        self.shape = expression.ufl_shape
        self._expression, self._source = expression, source
        self._coefficients = Coefficients([expression], source, key)

    def fingerprint(self) -> str:
        """A hash of the mesh and the values."""
        return digest(self._source.corners, self._coefficients.fingerprint())

    def at(self, mesh: Mesh, points: Floats, cells: Ints, key: str) -> Floats:
        """(points, *shape). Where the field jumps, each point takes the limit from within its cell."""
        source = self._source
        holders = source.cells_at(points + _NUDGE * (mesh.midpoints[cells] - points), key)
        xi = source.pull_back(holders, points)
        if self._expression in self._coefficients.functions:
            return self._coefficients.functions[self._expression].at(holders, xi)
        values = np.empty((len(points), *self.shape))
        for start in range(0, len(points), CHUNK):
            part = slice(start, start + CHUNK)
            values[part] = self._evaluated(mesh, points[part], cells[part], holders[part], xi[part], key)
        return values

    def _evaluated(
        self, mesh: Mesh, points: Floats, cells: Ints, holders: Ints, xi: Floats, key: str
    ) -> Floats:
        """DOLFINx evaluates an expression at the same reference point in every cell, and ours all differ.

        So each point gets its own copy of the cell that holds it, shifted in reference coordinates until
        the point is its centre. A shifted polynomial keeps its degree, so values and derivatives are exact.
        """
        import ufl

        source, reference = self._source, self._source.reference
        shifted = xi[:, None] + (reference.vertices - reference.centre)
        weights = reference.values(shifted.reshape(-1, reference.dim)).reshape(*shifted.shape[:2], -1)
        corners = source.corners[holders]
        copy = detached_mesh(source.cell_type, weights @ (corners - corners[:, :1]))
        moved = self._coefficients.moved_to(copy, holders, shifted)
        for leaf in moved:
            if isinstance(leaf, ufl.SpatialCoordinate):  # given exactly, for tests such as x[0] <= 0
                moved[leaf] = cellwise_function(copy, 0, source.embedded(points)[:, None])
            elif isinstance(leaf, ufl.FacetNormal):
                normals = source.embedded(_outward_normals(mesh, points, cells, key), are_points=False)
                moved[leaf] = cellwise_function(copy, 0, normals[:, None])
            elif isinstance(leaf, ufl.classes.GeometricFacetQuantity):
                raise InputError(f"holds {type(leaf).__name__}, which a field cannot use", key)
        everywhere = np.arange(len(points), dtype=np.int32)
        return evaluate_in_cells(ufl.replace(self._expression, moved), copy, reference.centre, everywhere)[
            :, 0
        ]


def _outward_normals(mesh: Mesh, points: Floats, cells: Ints, key: str) -> Floats:
    """The unit normal of the facet of each cell whose midpoint is the given point."""
    facets = mesh.points[mesh.cells[cells][:, mesh.reference.facets]]
    gaps = np.linalg.norm(facets.mean(axis=2) - points[:, None], axis=2)
    if (gaps.min(axis=1) > _NUDGE * gaps.max(axis=1)).any():
        raise InputError("holds a FacetNormal, which has a meaning only in a Neumann value", key)
    normals = facet_normals(facets[np.arange(len(cells)), gaps.argmin(axis=1)])
    outwards = np.sign((normals * (points - mesh.midpoints[cells])).sum(axis=1, keepdims=True))
    return outwards * normals / np.linalg.norm(normals, axis=1, keepdims=True)
