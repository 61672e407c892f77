"""What every reader gives: elements as a file lists them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints


class Shape(NamedTuple):
    """What a reader needs to know of an element's shape."""

    dim: int
    """Its dimension."""
    corners: int
    """Its number of vertices."""


SHAPES = {
    "point": Shape(0, 1),
    "interval": Shape(1, 2),
    "triangle": Shape(2, 3),
    "quadrilateral": Shape(2, 4),
    "tetrahedron": Shape(3, 4),
    "pyramid": Shape(3, 5),
    "prism": Shape(3, 6),
    "hexahedron": Shape(3, 8),
}
"""Every shape that a mesh file may hold, by name."""

type Groups = dict[Any, Ints]
"""Members, under each group's number or name."""


@dataclass(frozen=True, eq=False)
class Elements:
    """Elements of one shape. Listing one again, with other groups, puts it in those too."""

    shape: str
    """A key of `SHAPES`."""
    nodes: Ints
    """(elements, nodes) indices of points: first the corners, going round as in Gmsh and VTK."""
    groups: Groups = field(default_factory=dict)
    """Rows of ``nodes``, under each group's number or name."""

    @property
    def dim(self) -> int:
        """The elements' dimension."""
        return SHAPES[self.shape].dim


class RawMesh(NamedTuple):
    """A file's points and elements, before they are checked and made into one `Mesh`."""

    points: Floats
    """(points, 2 or 3) coordinates, of which some may be unused."""
    elements: list[Elements]
    """Of any shapes and dimensions."""
    names: Mapping[str, list[tuple[int, int]]]
    """For each name, the dimension and number of the groups that bear it."""


def rows_by_tag(tags: Ints) -> dict[int, Ints]:
    """For each distinct tag, the sorted positions that have it."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts)[1:], strict=True))


def swap_corner_order(shape: str, nodes: Ints) -> Ints:
    """From corners that go round to Basix's order, or back."""
    order = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}.get(shape)
    return nodes if order is None else np.concatenate([nodes[:, order], nodes[:, len(order) :]], axis=1)
