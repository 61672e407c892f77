"""What every reader gives: elements as a file lists them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints


class Shape(NamedTuple):
    dim: int
    corners: int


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

type Groups = dict[Any, Ints]
"""Members, under each group's number or name."""


@dataclass(frozen=True, eq=False)
class Elements:
    """Elements of one shape. Listing one again, with other groups, puts it in those too."""

    shape: str
    nodes: Ints
    """(elements, nodes) indices of points: first the corners, going round as in Gmsh and VTK."""
    groups: Groups = field(default_factory=dict)
    """Rows of ``nodes``, under each group's number or name."""

    @property
    def dim(self) -> int:
        return SHAPES[self.shape].dim


class RawMesh(NamedTuple):
    points: Floats
    elements: list[Elements]
    names: Mapping[str, list[tuple[int, int]]]
    """For each name, the dimension and number of the groups that bear it."""


def rows_by_tag(tags: Ints) -> dict[int, Ints]:
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts)[1:], strict=True))


def swap_corner_order(shape: str, nodes: Ints) -> Ints:
    """From corners that go round to Basix's order, or back."""
    order = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}.get(shape)
    return nodes if order is None else np.concatenate([nodes[:, order], nodes[:, len(order) :]], axis=1)
