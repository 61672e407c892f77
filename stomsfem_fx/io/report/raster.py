"""A mesh, or plane cuts through it, as pixels. The work is one pass over the cells plus one per pixel."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.geometry.mesh import Mesh

MOST_STRETCHED = 3.0
"""Longer domains are drawn with this ratio of sides."""

_PIXELS = 480
"""Along the longer side: a little more than a map is given on the page."""
_CELLS_AT_ONCE = 1 << 16
"""It bounds the temporary arrays, whatever the size of the mesh."""
_PAIRS_AT_ONCE = 1 << 17
"""Pairs of a cell and a pixel that are tested at once, for the same reason."""
# The vertices of the simplices into which each type of cell is cut for drawing.
_SIMPLICES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1, 2)],
    "quadrilateral": [(0, 1, 3), (0, 2, 3)],
    "tetrahedron": [(0, 1, 2, 3)],
    "hexahedron": [(0, first, first + second, 7) for first, second in permutations((1, 2, 4), 2)],
}
_GAP_BETWEEN_WARPED_FACES = 0.1
"""In barycentric coordinates. Tetrahedra cut from warped hexahedra leave gaps, which this closes."""


class Raster:
    """For each pixel of a view along the axes, the cell under it and the weights of nearby nodes."""

    def __init__(self, mesh: Mesh, axes: tuple[int, int], cut: float | None = None) -> None:
        self.axes, self.cut = axes, cut
        self.names = [mesh.frame.names[axis] for axis in axes]
        self._mesh = mesh
        self._order = [*axes, 3 - sum(axes)][: mesh.dim]
        self.lower, self.upper = (
            np.array([end(mesh.points[:, axis]) for axis in axes]) for end in (np.min, np.max)
        )
        width, height = self.upper - self.lower
        self.aspect = float(np.clip(height / width, 1 / MOST_STRETCHED, MOST_STRETCHED))
        self._counts: Ints = np.rint(_PIXELS * np.minimum([1 / self.aspect, self.aspect], 1)).astype(int)
        pixels = int(self._counts.prod())
        self._cells = np.full(pixels, -1)
        self._nodes = np.zeros((pixels, mesh.dim + 1), int)
        self._weights = np.full((pixels, mesh.dim + 1), np.nan)
        self._depth = np.full(pixels, -_GAP_BETWEEN_WARPED_FACES if mesh.cell_type == "hexahedron" else -1e-9)
        for start in range(0, len(mesh.cells), _CELLS_AT_ONCE):
            self._draw(np.arange(start, min(start + _CELLS_AT_ONCE, len(mesh.cells))))

    def of_cells(self, values: Floats | Ints) -> Floats:
        """(rows, columns) from the bottom left, with NaN outside the mesh."""
        return np.where(self._cells < 0, np.nan, values[self._cells]).reshape(-1, self._counts[0])

    def of_nodes(self, values: Floats) -> Floats:
        """The image of values at the mesh's nodes, interpolated within each cell."""
        return np.einsum("pk,pk->p", values[self._nodes], self._weights).reshape(-1, self._counts[0])

    def _in_pixels(self, nodes: Ints, axis: int) -> Floats:
        """A coordinate in which pixel centres are whole numbers, and the cut is at zero."""
        position = self._mesh.points[:, self._order[axis]][nodes]
        if axis == 2:
            return position - (self.cut or 0.0)
        return (position - self.lower[axis]) * (self._counts[axis] / (self.upper - self.lower)[axis]) - 0.5

    def _draw(self, cells: Ints) -> None:
        for axis in reversed(range(self._mesh.dim)):
            position = self._in_pixels(self._mesh.cells[cells].T.copy(), axis)
            low, high = position.min(axis=0), position.max(axis=0)
            cells = cells[(low <= 0) & (high >= 0) if axis == 2 else np.ceil(low) <= high]
        for simplex in _SIMPLICES[self._mesh.cell_type] if len(cells) else ():
            self._draw_simplices(cells, self._mesh.cells[cells][:, simplex])

    def _draw_simplices(self, cells: Ints, nodes: Ints) -> None:
        corners = np.stack([self._in_pixels(nodes, axis) for axis in range(self._mesh.dim)], axis=2)
        edges = corners[:, 1:] - corners[:, :1]
        flat = np.linalg.det(edges) == 0
        edges[flat] = np.eye(self._mesh.dim)
        inverse = np.linalg.inv(edges)
        first = np.ceil(corners[..., :2].min(axis=1)).astype(int).clip(0)
        spans = np.minimum(np.floor(corners[..., :2].max(axis=1)).astype(int) + 1, self._counts) - first
        for owner, within in _pairs(spans.clip(0).prod(axis=1) * ~flat):
            row, column = np.divmod(within, spans[owner, 0])
            column, row = column + first[owner, 0], row + first[owner, 1]
            offset = np.stack([column, row, 0 * row][: self._mesh.dim], axis=1) - corners[owner, 0]
            weights = np.einsum("pi,pij->jp", offset, inverse[owner], order="C")
            weights = np.vstack([1 - weights.sum(axis=0), weights])
            # Each pixel goes to the simplex that it lies deepest in.
            pixel, depth = row * self._counts[0] + column, weights.min(axis=0)
            np.maximum.at(self._depth, pixel, depth)
            won = np.flatnonzero(depth == self._depth[pixel])
            pixel, owner = pixel[won], owner[won]
            self._cells[pixel], self._nodes[pixel], self._weights[pixel] = (
                cells[owner],
                nodes[owner],
                weights.T[won],
            )


def _pairs(counts: Ints) -> Iterator[tuple[Ints, Ints]]:
    """All (i, j) with j < counts[i], in batches of bounded size."""
    ends = counts.cumsum()
    for start in range(0, int(ends[-1]), _PAIRS_AT_ONCE):
        pairs = np.arange(start, min(start + _PAIRS_AT_ONCE, ends[-1]))
        owner = np.searchsorted(ends, pairs, side="right")
        yield owner, pairs - (ends - counts)[owner]


def views(mesh: Mesh) -> list[Raster]:
    """The whole of a 2D mesh, or three cuts of a 3D one, each of which about halves its volume."""
    if mesh.dim == 2:
        return [Raster(mesh, (0, 1))]
    rasters = []
    cells = np.arange(len(mesh.cells))
    if len(cells) > _CELLS_AT_ONCE:
        cells = np.random.default_rng(0).choice(cells, _CELLS_AT_ONCE)
    for axes in ((0, 1), (0, 2), (1, 2)):
        across = mesh.midpoints[cells, 3 - sum(axes)]
        cut = np.quantile(across, 0.5, weights=mesh.volumes[cells], method="inverted_cdf")
        rasters.append(Raster(mesh, axes, float(cut)))
    return rasters
