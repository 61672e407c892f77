"""Finding the cells that hold a point."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.box import cells_between
from stomsfem_fx.geometry.mesh import Mesh

BOUNDARY_SLACK = 1e-4
"""In units of a cell. It admits a point on the boundary of a mesh whose nodes were stored with few digits."""
_TOLERANCES = (1e-9, BOUNDARY_SLACK)
"""The first allows for round-off only, so that a point near a facet does not count as lying on it."""


def locate_point(mesh: Mesh, point: Sequence[float] | Floats, key: str | None = None) -> tuple[Ints, Floats]:
    """All cells that hold the point, and their shape functions there: (cells,), (cells, vertices)."""
    target = np.array(point, dtype=float)
    if mesh.dim == 2 and target.shape == (3,):
        target = _in_plane(mesh, target, key)
    if target.shape != (mesh.dim,) or not np.isfinite(target).all():
        raise InputError(f"a point in this mesh has {mesh.dim} finite coordinates", key)
    for tolerance in _TOLERANCES:
        cells = _candidates(mesh, target, tolerance)
        values = [
            mesh.reference.shape_values(mesh.points[mesh.cells[cell]], target[None])[0] for cell in cells
        ]
        weights = np.reshape(values, (len(cells), mesh.cells.shape[1]))
        inside = (weights >= -tolerance).all(axis=1)
        if inside.any():
            weights = np.where(weights[inside] > 1e-13, weights[inside], 0)
            return cells[inside], weights / weights.sum(axis=1, keepdims=True)
    lower, upper = mesh.points.min(axis=0), mesh.points.max(axis=0)
    within = ((lower <= target) & (target <= upper)).all()
    hint = "in a hole, an inactive cell or beyond its edge" if within else "beyond its bounding box"
    raise InputError(
        f"the point {position(target)} is outside the mesh, {hint}; "
        f"the mesh spans {position(lower)} to {position(upper)}",
        key,
    )


def _in_plane(mesh: Mesh, point: Floats, key: str | None) -> Floats:
    """Three coordinates in a 2D mesh are those of its file, or else its own two and a zero."""
    _, flat, level = mesh.frame
    readings = [point[:2]] if point[2] == 0 else []
    if abs(point[flat] - level) <= 1e-6 * abs(level):  # a file may be in single precision
        readings.append(np.delete(point, flat))
    if not readings or not np.array_equal(readings[0], readings[-1], equal_nan=True):
        plane, names = f"{'xyz'[flat]} = {level:g}", ", ".join(mesh.frame.names[:2])
        raise InputError(
            f"the mesh lies in the plane {plane}, so a point in it has 2 finite coordinates, [{names}]", key
        )
    return readings[0]


def _candidates(mesh: Mesh, point: Floats, tolerance: float) -> Ints:
    """The cells whose bounding boxes, slightly grown, hold the point."""
    if mesh.counts is not None and mesh.is_structured:
        index = mesh.in_cell_units(point)
        first = np.floor(index - tolerance).clip(0, np.subtract(mesh.counts, 1)).astype(int)
        last = np.floor(index + tolerance).clip(0, np.subtract(mesh.counts, 1)).astype(int)
        return cells_between(mesh, first, last + 1)
    cells = np.arange(len(mesh.cells), dtype=np.int32)
    for axis in range(mesh.dim):
        offsets = (mesh.points[:, axis] - point[axis])[mesh.cells[cells].T]
        low, high = np.minimum.reduce(list(offsets)), np.maximum.reduce(list(offsets))
        margin = mesh.dim * tolerance * (high - low)
        cells = cells[(low <= margin) & (high >= -margin)]
    return cells
