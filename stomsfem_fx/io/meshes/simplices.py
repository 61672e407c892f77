"""Cutting cells of any shape into triangles or tetrahedra that fit their neighbours'."""

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.io.meshes.elements import Elements, Groups

_FACES = {
    "pyramid": ["0123", "014", "124", "234", "304"],
    "prism": ["012", "345", "0143", "1254", "2035"],
    "hexahedron": ["0123", "4567", "0154", "1265", "2376", "3047"],
}


def corner_areas(points: Floats, quadrilaterals: Ints) -> Floats:
    """(cells, 4) areas of the corners' triangles, in the cell's own orientation: negative at a dent."""
    corners = points[quadrilaterals]
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    areas = ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0]
    return areas * np.where(areas.sum(axis=1, keepdims=True) < 0, -0.5, 0.5)


def is_distinct(nodes: Ints) -> Bools:
    """For each element, whether none of its nodes is repeated."""
    return (np.diff(np.sort(nodes, axis=1), axis=1) != 0).all(axis=1)


def split(block: Elements, points: Floats) -> Elements:
    """A cell that repeats a node, as a collapsed quadrilateral or hexahedron does, gives fewer pieces."""
    if block.shape in ("interval", "triangle", "tetrahedron"):
        return block
    if block.shape != "quadrilateral":
        pieces = _tetrahedra(block.shape, block.nodes)
    elif points.shape[1] == 3:
        pieces = _triangles(block.nodes, block.nodes.argmin(axis=1))
    else:
        # The diagonal from the flattest corner gives the largest smaller triangle.
        pieces = _triangles(block.nodes, corner_areas(points, block.nodes).argmin(axis=1))
    count, width = pieces.shape[1:]
    kept = is_distinct(pieces.reshape(-1, width)).reshape(-1, count)
    kept[~kept.any(axis=1), 0] = True  # a cell with nothing left must still be refused as flat
    numbers = np.cumsum(kept).reshape(kept.shape) - 1
    groups: Groups = {key: numbers[rows][kept[rows]] for key, rows in block.groups.items()}
    values = None if block.values is None else block.values.repeat(kept.sum(axis=1))
    return Elements("triangle" if width == 3 else "tetrahedron", pieces[kept], groups, values=values)


def _triangles(quadrilaterals: Ints, start: Ints) -> Ints:
    """(cells, 2, 3), cut along the diagonal from corner ``start``."""
    turned = np.take_along_axis(quadrilaterals, (start[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _tetrahedra(shape: str, nodes: Ints) -> Ints:
    """Cut each face from its lowest node, as its neighbour does, and join the pieces to the cell's lowest.

    Faces that hold that node give tetrahedra that repeat it, which `split` drops.
    """
    faces = [nodes[:, [int(corner) for corner in face]] for face in _FACES[shape]]
    triangles = [
        face[:, None] if face.shape[1] == 3 else _triangles(face, face.argmin(axis=1)) for face in faces
    ]
    bases = np.concatenate(triangles, axis=1)
    apex = np.broadcast_to(nodes.min(axis=1)[:, None, None], (*bases.shape[:2], 1))
    return np.concatenate([apex, bases], axis=2)
