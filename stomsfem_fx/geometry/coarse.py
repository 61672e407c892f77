"""Blocks as the cells of a coarse finite element mesh."""

from dataclasses import dataclass

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.geometry.reference import REFERENCE


@dataclass(frozen=True, eq=False)
class CoarseMesh:
    """A conforming mesh whose cell b is block b."""

    cell_type: str
    """The shape of the blocks, named as in `Mesh.cell_type`."""
    cells: Ints
    """(blocks, corners) coarse vertex numbers, in Basix's order"""
    fine_nodes: Ints
    """The fine node at each coarse vertex, ascending."""
    points: Floats
    """(vertices, dim): the coordinates of the blocks' corners."""

    def shape_values(self, block: int, points: Floats) -> Floats:
        """The block's first-order shape functions (n, corners) at points (n, dim), inside it or not."""
        return REFERENCE[self.cell_type].shape_values(self.points[self.cells[block]], points)

    def contains(self, block: int, points: Floats, ratio: float = 1.0) -> Bools:
        """Which points lie in the block's cell when that is grown ``ratio`` times about its centre."""
        centre = self.points[self.cells[block]].mean(axis=0)
        return (self.shape_values(block, centre + (points - centre) / ratio) >= -1e-9).all(axis=1)


def coarse_mesh(cell_type: str, corner_nodes: Ints, fine_points: Floats) -> CoarseMesh:
    """From the fine nodes (blocks, corners) at each block's corners."""
    fine_nodes, cells = np.unique(corner_nodes, return_inverse=True)
    cells = cells.reshape(corner_nodes.shape).astype(np.int32)
    return CoarseMesh(cell_type, cells, fine_nodes.astype(np.int32), fine_points[fine_nodes])
