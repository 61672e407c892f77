"""A MODFLOW model's grid, and the mesh with level layers that stands for it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.box import box_with_edges
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.subset import keep_cells
from stomsfem_fx.geometry.validity import check_cells

_LEVEL = 1e-6
"""Elevations that differ by less than this share of a layer's thickness differ only by rounding."""


@dataclass(frozen=True, eq=False)
class LayeredGrid:
    """Arrays are in MODFLOW's order: [layer from the top, row from the north, column].

    A DISV grid has one row. MODFLOW's conductances depend on the cells' thicknesses and not on their
    elevations. So a cell of thickness b in a level layer of thickness B conducts as in MODFLOW if its
    horizontal conductivity is multiplied by b / B and its vertical one divided by it.
    """

    surfaces: Floats
    """The top, and then the bottom of each layer."""
    idomain: Floats
    origin: tuple[float, float]
    angle: float
    """Degrees anticlockwise about the origin."""
    widths: tuple[Floats, Floats] | None = None
    """DELR and DELC of a DIS grid."""
    polygons: tuple[Floats, list[list[int]]] | None = None
    """The vertices of a DISV grid, and those of each cell in turn."""

    def __post_init__(self) -> None:
        if not self.active.any():
            raise InputError("no cell is active")
        if self.widths and not all((np.isfinite(own) & (own > 0)).all() for own in self.widths):
            raise InputError("DELR and DELC must be positive")
        is_thick = np.isfinite(self.thickness) & (self.thickness > 0)
        _refuse(self.active & ~is_thick, "active cells whose bottom is not below their top")

    @cached_property
    def active(self) -> Bools:
        return self.idomain > 0

    @cached_property
    def thickness(self) -> Floats:
        return -np.diff(self.surfaces, axis=0)

    @cached_property
    def levels(self) -> Floats:
        """The mesh's falling elevations: the mean top, less the layers' mean thicknesses."""
        counted = np.where(self.active.any(axis=(1, 2), keepdims=True), self.active, self.thickness > 0)
        usual = self.thickness[self.active].mean()  # for an inactive layer of no thickness
        means = [
            own[at].mean() if at.any() else usual for own, at in zip(self.thickness, counted, strict=True)
        ]
        depths = np.cumsum([0, *means])
        first = self.active.any(axis=(1, 2)).argmax()
        return self.surfaces[first][self.active[first]].mean() + depths[first] - depths

    @cached_property
    def stretch(self) -> Floats:
        """Each cell's thickness over that of its level layer."""
        ratio = self.thickness / -np.diff(self.levels)[:, None, None]
        return np.where(self.active & (np.abs(ratio - 1) > _LEVEL), ratio, 1.0)

    @property
    def is_level(self) -> bool:
        """Whether the mesh has the model's own elevations."""
        shift = np.abs(self.surfaces[:-1] - self.levels[:-1, None, None])
        return bool((self.stretch == 1).all() and (shift <= _LEVEL * self.thickness)[self.active].all())

    @property
    def is_rectilinear(self) -> bool:
        return self.widths is not None and self.angle % 360 == 0

    def edges(self, origin: tuple[float, float]) -> list[Floats]:
        """The rising coordinates of a DIS grid's sides along x, y and z, before any rotation."""
        assert self.widths is not None
        x, y = (np.cumsum([0, *own]) for own in (self.widths[0], self.widths[1][::-1]))
        return [origin[0] + x, origin[1] + y, self.levels[::-1]]

    def refuse_pass_through(self) -> None:
        """MODFLOW joins the cells above and below one with IDOMAIN = -1. A mesh cannot."""
        is_joined_upwards, bridged = np.zeros_like(self.active[0]), np.zeros_like(self.active)
        for layer in range(1, len(self.active)):
            is_joined_upwards = (self.idomain[layer - 1] < 0) & is_joined_upwards | self.active[layer - 1]
            bridged[layer - 1] = is_joined_upwards & (self.idomain[layer - 1] < 0) & self.active[layer]
        _refuse(bridged, "pass-through cells (IDOMAIN = -1) between active cells, which a mesh cannot join")

    def mesh(self) -> tuple[Mesh, Ints]:
        """The active cells, and for each its flat index in MODFLOW's arrays."""
        number = np.arange(self.active.size).reshape(self.active.shape)
        if self.polygons is None:
            box = box_with_edges(self.edges(self.origin if self.is_rectilinear else (0, 0)))
            mesh, owner = _with_sides(box), number[::-1, ::-1].ravel()
        else:
            mesh, polygon = _extruded(*self.polygons, self.levels[::-1])
            owner = number[::-1, 0, polygon].ravel()
            check_cells(mesh)
        if not self.is_rectilinear:
            cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
            points = mesh.points @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) + [*self.origin, 0]
            mesh = Mesh(points, mesh.cells, mesh.cell_type, facet_groups=mesh.facet_groups)
        kept = self.active.ravel()[owner]
        return mesh if kept.all() else keep_cells(mesh, kept), owner[kept]


def _refuse(faulty: Bools, what: str) -> None:
    if faulty.any():
        layer, row, column = np.argwhere(faulty)[0] + 1
        where = f"the first in layer {layer}, row {row}, column {column}"
        raise InputError(f"the model has {what}: {faulty.sum():,}, {where}")


def _with_sides(box: Mesh) -> Mesh:
    """Once a grid is rotated, "left" and its kin no longer find its sides, so they get names."""
    facets = box.boundary_facets
    sides = {"first_column": (0, 0), "last_column": (1, 0), "last_row": (0, 1), "first_row": (1, 1)}
    ends = box.points.min(axis=0), box.points.max(axis=0)
    groups = {
        name: facets[(box.points[facets, axis] == ends[end][axis]).all(axis=1)]
        for name, (end, axis) in sides.items()
    }
    return replace(box, facet_groups=groups)


def _extruded(vertices: Floats, polygons: list[list[int]], levels: Floats) -> tuple[Mesh, Ints]:
    """Layers of hexahedra, or of tetrahedra if there are triangles, and the polygon of a layer's cells."""
    rings = [ring[:-1] if ring[0] == ring[-1] else ring for ring in polygons]
    for cell, ring in enumerate(rings, start=1):
        if len(ring) not in (3, 4):
            raise InputError(
                f"DISV cell {cell} has {len(ring)} vertices; only triangles and quadrilaterals are meshed"
            )
        if not 0 <= min(ring) <= max(ring) < len(vertices):
            raise InputError(f"DISV cell {cell} has a vertex that is not among the VERTICES")
    up = len(vertices)
    if all(len(ring) == 4 for ring in rings):
        base = np.array(rings)[:, [0, 1, 3, 2]]
        cells, polygon, kind = np.hstack([base, base + up]), np.arange(len(rings)), "hexahedron"
    else:
        fans = [
            (at, ring[0], *ring[i : i + 2]) for at, ring in enumerate(rings) for i in range(1, len(ring) - 1)
        ]
        base = np.sort(np.array(fans)[:, 1:])  # with sorted vertices, neighbours cut their common side alike
        cells = np.hstack([base, base + up])[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]].reshape(-1, 4)
        polygon, kind = np.repeat(np.array(fans)[:, 0], 3), "tetrahedron"
    points = np.column_stack([np.tile(vertices, (len(levels), 1)), np.repeat(levels, up)])
    stacked = np.concatenate([cells + layer * up for layer in range(len(levels) - 1)])
    return Mesh(points, stacked.astype(np.int32), kind), polygon
