"""A well's wall as vertical lines around a circle, cut into the strands that lie in each cell."""

from math import prod
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.fem.wells.plan import Complexes, Surroundings, cross, in_plan

_SHORTEST = 1e-9
"""Of a cell's height. A shorter strand is round-off, as where a screen ends on a layer's boundary."""


class Strands(NamedTuple):
    """Each is the part of one line in one cell. In 2D it runs from 0 to 1."""

    lines: Ints
    cells: Ints
    bottoms: Floats
    tops: Floats

    def select(self, chosen: Bools) -> "Strands":
        """The strands that a mask picks."""
        return Strands(self.lines[chosen], self.cells[chosen], self.bottoms[chosen], self.tops[chosen])

    def between(self, bottom: float, top: float) -> "Strands":
        """The parts of the strands between two heights."""
        cut = self._replace(bottoms=self.bottoms.clip(bottom, top), tops=self.tops.clip(bottom, top))
        return cut.select(
            cut.tops - cut.bottoms > _SHORTEST * np.minimum(self.tops - self.bottoms, top - bottom)
        )


def circle(radius: float, count: int) -> Floats:
    """(count, 2) points. With a multiple of 8, none is on an axis or a diagonal, where facets tend to be."""
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def cut_lines(around: Surroundings, cells: Ints, feet: Floats) -> Strands:
    """The strands in these cells of the vertical lines through ``feet``, (lines, 2)."""
    corners = around.corners(cells)
    lower, upper = corners[..., :2].min(axis=1), corners[..., :2].max(axis=1)
    near = np.flatnonzero(((lower <= feet.max(axis=0)) & (upper >= feet.min(axis=0))).all(axis=1))
    boxed = [(lower[near, a, None] <= feet[:, a]) & (feet[:, a] <= upper[near, a, None]) for a in range(2)]
    index, lines = np.nonzero(boxed[0] & boxed[1])
    facets, points = corners[near][:, around.mesh.reference.facets], in_plan(feet)[lines]
    bottoms: Floats
    tops: Floats
    if around.mesh.dim == 2:
        inside = _in_polygons(in_plan(facets), index, points)
        bottoms, tops = np.zeros(len(lines)), np.ones(len(lines))
    else:
        pairs, bottoms, tops = _passages(facets, index, points)
        index, lines = index[pairs], lines[pairs]
        inside = tops - bottoms > _SHORTEST * np.ptp(corners[near, :, 2], axis=1)[index]
    return Strands(lines, cells[near][index], bottoms, tops).select(inside)


def pieces(
    around: Surroundings, strands: Strands, feet: Floats, rates: Floats
) -> tuple[Ints, Floats, Floats]:
    """The sorted cells of the strands, the rate into each, and the shape functions' means weighted by it.

    ``rates`` is per unit length, for each line.
    """
    reference = around.mesh.reference
    middles = np.column_stack([feet[strands.lines], (strands.bottoms + strands.tops) / 2])
    xi = reference.pull_back(around.corners(strands.cells), middles[:, : reference.dim])
    values = reference.values(xi.clip(0, 1))
    values *= (rates[strands.lines] * (strands.tops - strands.bottoms))[:, None]
    cells, index = np.unique(strands.cells, return_inverse=True)
    sums = np.column_stack([np.bincount(index, column) for column in values.T])
    return cells, sums.sum(axis=1), sums / sums.sum(axis=1, keepdims=True)


def _in_polygons(edges: Complexes, index: Ints, points: Complexes) -> Bools:
    """Whether each point is in the convex cell ``index``, given by its edges (cells, edges, 2)."""
    starts, along = edges[..., 0], edges[..., 1] - edges[..., 0]
    inward = np.sign(cross(along, edges.mean(axis=(1, 2))[:, None] - starts))
    return (cross((along * inward)[index], points[:, None] - starts[index]) >= 0).all(axis=1)


def _passages(facets: Floats, index: Ints, points: Complexes) -> tuple[Ints, Floats, Floats]:
    """Which line, and from which z to which, for each passage of a line through its cell ``index``.

    A line may leave a cell through a warped side and come back.
    """
    middles = facets.mean(axis=(1, 2))
    if facets.shape[2] == 4:  # a fan about the centre is the same surface for both cells of a warped facet
        centres = np.broadcast_to(facets.mean(axis=2, keepdims=True), facets.shape)
        facets = np.stack([facets[:, :, [0, 1, 3, 2]], facets[:, :, [1, 3, 2, 0]], centres], axis=3)
    triangles = facets.reshape(len(facets), prod(facets.shape[1:-2]), 3, 3)
    normals = np.cross(triangles[:, :, 1] - triangles[:, :, 0], triangles[:, :, 2] - triangles[:, :, 0])
    areas = normals[..., 2]
    faces_up = areas * (normals * (triangles[:, :, 0] - middles[:, None])).sum(axis=2) > 0
    slanted = np.abs(areas) > 1e-12 * np.abs(areas).max(axis=1, keepdims=True)
    pairs, triangle = np.nonzero(slanted[index])
    met = index[pairs], triangle
    spokes = in_plan(triangles)[met] - points[pairs, None]
    shares = cross(spokes[:, [1, 2, 0]], spokes[:, [2, 0, 1]]) / areas[met][:, None]
    hit = (shares >= -1e-15).all(axis=1)
    z = triangles[..., 2][met][hit]
    heights = z[:, 0] + (shares[hit] * (z - z[:, :1])).sum(axis=1)
    order = np.lexsort([heights, pairs[hit]])
    pairs, heights, leaves = pairs[hit][order], heights[order], faces_up[met][hit][order]
    entries = np.flatnonzero((pairs[:-1] == pairs[1:]) & ~leaves[:-1] & leaves[1:])
    return pairs[entries], heights[entries], heights[entries + 1]
