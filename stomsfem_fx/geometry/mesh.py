"""The fine mesh as plain arrays, whole on every rank."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from math import factorial, prod

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.geometry.facets import Facets, facets_among
from stomsfem_fx.geometry.reference import REFERENCE, ReferenceCell

_CHUNK = 1 << 15
"""Cells whose Jacobians are held at once, which bounds that array at about 20 MB."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """First-order cells of one type, with their vertices in Basix's order. Every node is used."""

    points: Floats
    """(nodes, dim): the coordinates."""
    cells: Ints
    """(cells, vertices): the nodes of each cell."""
    cell_type: str
    """``triangle``, ``quadrilateral``, ``tetrahedron`` or ``hexahedron``"""
    cell_groups: dict[str, Ints] = field(default_factory=dict)
    """Sorted cell indices, under each group's name and under its number as text."""
    facet_groups: dict[str, Ints] = field(default_factory=dict)
    """(facets, vertices) node indices, keyed likewise."""
    bounding_box: Floats | None = None
    """(2, dim) box before ``active`` dropped cells, over which grid files are laid; see `bounds`."""
    grid: tuple[int, ...] | None = None
    """For a box, its cell counts after refinement. ``active`` may have dropped some; see `is_full_box`."""
    parent: Mesh | None = None
    """The mesh before ``refine``. Its nodes keep their coordinates in this mesh."""
    parent_cell: Ints | None = None
    """(cells,) the cell of `parent` that holds each."""
    active_nodes: Ints | None = None
    """(nodes,) if ``active`` dropped cells, the number that each node had before."""
    grid_lines: tuple[Floats, ...] | None = None
    """For a box of unequal cells, where their sides lie along each axis, from 0 to 1 across `bounds`."""

    @property
    def dim(self) -> int:
        """The dimension of the space and of the cells: 2 or 3."""
        return self.points.shape[1]

    @property
    def reference(self) -> ReferenceCell:
        """The reference cell, with its shape functions and facets."""
        return REFERENCE[self.cell_type]

    @property
    def cells_per_voxel(self) -> int:
        """How many cells a box makes of each square or cube. They are numbered one after another."""
        return factorial(self.dim) if self.reference.simplex else 1

    @property
    def is_full_box(self) -> bool:
        """Whether nodes and cells are all those of `grid`, numbered with x fastest."""
        return self.grid is not None and len(self.cells) == prod(self.grid) * self.cells_per_voxel

    @property
    def unrefined_grid(self) -> tuple[int, ...] | None:
        """A box's cell counts before refinement, which is the size of a data file that gives none."""
        if self.parent is None and self.grid_lines is not None:
            return tuple(len(lines) - 1 for lines in self.grid_lines)
        return self.grid if self.parent is None else self.parent.unrefined_grid

    @cached_property
    def bounds(self) -> Floats:
        """(2, dim): the lower and upper corner."""
        if self.bounding_box is not None:
            return self.bounding_box
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    @cached_property
    def midpoints(self) -> Floats:
        """(cells, dim): the mean of each cell's vertices."""
        total = np.zeros((len(self.cells), self.dim))
        for vertex in self.cells.T:
            total += self.points[vertex]
        return total / self.cells.shape[1]

    @cached_property
    def volumes(self) -> Floats:
        """(cells,): each cell's area or volume."""
        if self.grid is not None:
            voxel = np.prod((self.bounds[1] - self.bounds[0]) / self.grid)
            return np.full(len(self.cells), voxel / self.cells_per_voxel)
        points, weight = self.reference.quadrature
        return weight * np.abs(self.determinants(points).sum(axis=1))

    def determinants(self, xi: Floats) -> Floats:
        """The cells' Jacobian determinants (cells, n) at reference points (n, dim)."""
        chunks = (self.cells[start : start + _CHUNK] for start in range(0, len(self.cells), _CHUNK))
        return np.concatenate([self.reference.determinants(self.points[cells], xi) for cells in chunks])

    def facets(self, chosen: Bools | None = None) -> Facets:
        """The facets whose nodes are all ``chosen``; by default every facet."""
        return facets_among(self.cells, self.reference.facets, chosen)

    @cached_property
    def boundary(self) -> Facets:
        """The facets that belong to one cell only, with that cell."""
        on_sides = None
        if self.grid is not None and self.is_full_box:
            inner = np.zeros([count - 1 for count in self.grid[::-1]], dtype=bool)
            on_sides = np.pad(inner, 1, constant_values=True).ravel()
        facets = self.facets(on_sides)
        return facets.select(facets.other_cells < 0)

    @property
    def boundary_facets(self) -> Ints:
        """(facets, vertices) node indices, in Basix's order."""
        return self.boundary.nodes
