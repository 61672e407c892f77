"""What every reader gives: elements as a file lists them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import InputError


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
_NAME_STARTS = {
    "point": ("vertex", "sphere", "circle"),
    "interval": ("line", "curve", "beam", "bar", "truss", "edge"),
    "triangle": ("tri",),
    "quadrilateral": ("quad", "shell", "pixel"),
    "tetrahedron": ("tet",),
    "pyramid": ("pyra",),
    "prism": ("wedge",),
    "hexahedron": ("hex",),
}

type Groups = dict[Any, Ints]
"""Members, under each group's number or name."""
type Arrays = Mapping[str, Callable[[], NDArray[Any]]]
"""Data by name, with a row for each element or point. An array is decoded only if a field asks for it."""


@dataclass(frozen=True, eq=False)
class Elements:
    """Elements of one shape. Listing one again, with other groups, puts it in those too."""

    shape: str
    """A key of `SHAPES`."""
    nodes: Ints
    """(elements, nodes) indices of points: first the corners, going round as in Gmsh and VTK."""
    groups: Groups = field(default_factory=dict)
    """Rows of ``nodes``, under each group's number or name."""
    arrays: Arrays = field(default_factory=dict)
    """The file's cell data."""
    values: Floats | None = None
    """The one column of those that is wanted, which follows the elements as they are merged and cut."""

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
    point_arrays: Arrays = MappingProxyType({})
    """The file's point data."""
    node_sets: Mapping[str, Ints] = MappingProxyType({})
    """Named points. Those that make up facets become facet groups."""


def rows_of(arrays: Arrays, rows: Ints | slice) -> Arrays:
    """Some rows of each array."""
    return {name: partial(lambda load: load()[rows], load) for name, load in arrays.items()}


def at_hand(arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    """`Arrays` from those that are decoded already."""
    return {name: partial(np.asarray, values) for name, values in arrays.items()}


def rows_by_tag(tags: Ints) -> dict[int, Ints]:
    """For each distinct tag, the sorted positions that have it."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts)[1:], strict=True))


def swap_corner_order(shape: str, nodes: Ints) -> Ints:
    """From corners that go round to Basix's order, or back."""
    order = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}.get(shape)
    return nodes if order is None else np.concatenate([nodes[:, order], nodes[:, len(order) :]], axis=1)


def shape_named(name: str, nodes: int) -> str:
    """The shape of an element type of Exodus or meshio, such as HEX8 or tetra10."""
    stem = name.lower().removeprefix("vtk_lagrange_")
    if stem.startswith(("polygon", "shell")) and nodes in (3, 4):
        return "triangle" if nodes == 3 else "quadrilateral"
    for shape, starts in _NAME_STARTS.items():
        if stem.startswith(starts):
            return shape
    raise InputError(f"elements of the type {name} with {nodes} nodes are not supported")


def side_elements(block: Elements, rows: Ints, corners: str, groups: Iterable[int | str]) -> Elements:
    """One side of some elements, all in these groups. ``corners`` are digits, going round the side."""
    shape = {2: "interval", 3: "triangle", 4: "quadrilateral"}[len(corners)]
    nodes = block.nodes[rows][:, [int(corner) for corner in corners]]
    return Elements(shape, nodes, dict.fromkeys(groups, np.arange(len(rows))))
