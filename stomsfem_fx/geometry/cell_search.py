"""Finding the cells that hold many points at once."""

from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.geometry.locate import BOUNDARY_SLACK
from stomsfem_fx.geometry.mesh import Mesh

_CHUNK = 1 << 14
"""Points handled at once, which bounds the memory of their candidate cells."""
_BRANCHES = 4
"""Boxes in each box of the tree. Fewer make more levels, and more make more tests on each."""


class CellSearch:
    """The cell with the nearest midpoint is tried first, then all whose bounding boxes hold the point."""

    def __init__(self, mesh: Mesh, slack: float = BOUNDARY_SLACK) -> None:
        """``slack``, in units of a cell, is how far outside the mesh a point may lie."""
        from scipy.spatial import KDTree

        self.mesh, self._slack = mesh, slack
        # In units of a typical cell, the nearest midpoint is a good guess in thin layers too.
        sample = mesh.points[mesh.cells[:: 1 + len(mesh.cells) // _CHUNK]]
        self._unit = np.median(np.ptp(sample, axis=1), axis=0)
        self._midpoints = KDTree(mesh.midpoints / self._unit)

    def find(self, points: Floats) -> tuple[Ints, Floats]:
        """Each point's cell, which is -1 outside the mesh, and its reference coordinates there."""
        cells, xi = self._midpoints.query(points / self._unit)[1], np.empty(points.shape)
        for start in range(0, len(points), _CHUNK):
            part = slice(start, start + _CHUNK)
            xi[part], depths = self._pull_back(cells[part], points[part])
            missed = start + np.flatnonzero(depths < 0)
            if len(missed):
                cells[missed] = -1
                rows, candidates = self._in_boxes(points[missed])
                own, depths = self._pull_back(candidates, points[missed[rows]])
                order = np.lexsort((-depths, rows))
                best = order[np.diff(rows[order], prepend=-1) > 0]
                best = best[depths[best] >= -self._slack]
                cells[missed[rows[best]]], xi[missed[rows[best]]] = candidates[best], own[best]
        return cells, xi

    def count(self, points: Floats) -> Ints:
        """How many cells hold each point."""
        rows, candidates = self._in_boxes(points)
        depths = self._pull_back(candidates, points[rows])[1]
        return np.bincount(rows[depths >= -self._slack], minlength=len(points))

    def _pull_back(self, cells: Ints, points: Floats) -> tuple[Floats, Floats]:
        """Reference coordinates, and in those how far inside its cell each point is."""
        reference = self.mesh.reference
        xi = reference.pull_back(self.mesh.points[self.mesh.cells[cells]], points)
        return xi, reference.depths(xi)

    def _in_boxes(self, points: Floats) -> tuple[Ints, Ints]:
        """All pairs of a point and a cell whose bounding box holds it."""
        rows, boxes = np.arange(len(points)), np.zeros(len(points), dtype=int)
        for lower, upper in self._levels:
            own = points[rows, None]
            pairs, branch = np.nonzero(((lower[boxes] <= own) & (own <= upper[boxes])).all(axis=2))
            rows, boxes = rows[pairs], boxes[pairs] * _BRANCHES + branch
        return rows, self._midpoints.indices[boxes]

    @cached_property
    def _levels(self) -> list[tuple[Floats, Floats]]:
        """A tree of boxes from its root down: their corners (parents, branches, dim) on each level."""
        mesh = self.mesh
        cells = mesh.cells[self._midpoints.indices]  # in this order, runs of cells lie close together
        lower, upper = mesh.points[cells[:, 0]], mesh.points[cells[:, 0]]
        for vertex in cells.T[1:]:
            lower, upper = np.minimum(lower, mesh.points[vertex]), np.maximum(upper, mesh.points[vertex])
        margin = mesh.dim * self._slack * (upper - lower)
        lower, upper = lower - margin, upper + margin
        levels: list[tuple[Floats, Floats]] = []
        while len(lower) > 1 or not levels:
            padding, shape = [(0, -len(lower) % _BRANCHES), (0, 0)], (-1, _BRANCHES, mesh.dim)
            lower = np.pad(lower, padding, constant_values=np.inf).reshape(shape)
            upper = np.pad(upper, padding, constant_values=-np.inf).reshape(shape)
            levels.insert(0, (lower, upper))
            lower, upper = lower.min(axis=1), upper.max(axis=1)
        return levels
