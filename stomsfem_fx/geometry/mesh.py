"""The fine mesh as plain arrays, whole on every rank."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, reduce
from math import factorial, prod

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.case.frame import Frame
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
    """For a box of equal cells, its `counts`. ``active`` may have dropped some; see `is_full_box`."""
    parent: Mesh | None = None
    """The mesh before ``refine``. Its nodes keep their coordinates in this mesh."""
    parent_cell: Ints | None = None
    """(cells,) the cell of `parent` that holds each."""
    active_nodes: Ints | None = None
    """(nodes,) if cells were dropped or nodes split, the number that each node had before."""
    frame: Frame = field(default_factory=Frame)
    """The plane of its file in which a 2D mesh lies, and the names of its coordinates."""
    may_be_unfused: bool = False
    """Whether to look for cells that touch without sharing nodes, as those of a user's mesh can."""
    grid_lines: tuple[Floats, ...] | None = None
    """For a box of unequal cells, its `edges` as shares of its sides, from 0 to 1."""
    is_cut_from_one_piece: bool = False
    """Whether it is what dropping cells or splitting nodes left of a connected mesh, so gaps are meant."""

    def __post_init__(self) -> None:
        if self.bounding_box is None:  # the lines are shares of that box, and mean nothing without it
            object.__setattr__(self, "grid_lines", None)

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
    def counts(self) -> tuple[int, ...] | None:
        """For a box of equal or unequal cells, its cell counts after refinement, inactive cells included."""
        return self.grid if self.grid_lines is None else tuple(len(own) - 1 for own in self.grid_lines)

    @cached_property
    def edges(self) -> tuple[Floats, ...] | None:
        """For a box of equal or unequal cells, the rising coordinates of their sides along each axis."""
        if self.counts is None:
            return None
        shares = self.grid_lines or [np.arange(count + 1) / count for count in self.counts]
        return tuple(low + (high - low) * own for low, high, own in zip(*self.bounds, shares, strict=True))

    @property
    def is_structured(self) -> bool:
        """Whether nodes and cells are all those of `counts`, numbered with x fastest."""
        return self.counts is not None and len(self.cells) == prod(self.counts) * self.cells_per_voxel

    @property
    def is_full_box(self) -> bool:
        """Whether it `is_structured` and its cells are equal."""
        return self.grid is not None and self.is_structured

    @property
    def unrefined_grid(self) -> tuple[int, ...] | None:
        """A box's cell counts before refinement, which is the size of a data file that gives none."""
        return self.counts if self.parent is None else self.parent.unrefined_grid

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
        if self.edges is not None and self.is_structured:
            voxels = reduce(np.multiply.outer, map(np.diff, self.edges[::-1]))
            return np.repeat(voxels.ravel() / self.cells_per_voxel, self.cells_per_voxel)
        points, weight = self.reference.quadrature
        return weight * np.abs(self.determinants(points).sum(axis=1))

    def in_cell_units(self, points: Floats) -> Floats:
        """For a box: points (..., dim) in coordinates that are 0, 1, 2, ... on its `edges`.

        A point outside the box counts as the nearest one in it.
        """
        assert self.counts is not None
        shares = ((points - self.bounds[0]) / (self.bounds[1] - self.bounds[0])).clip(0, 1)
        if self.grid_lines is None:
            return shares * self.counts
        for axis, own in enumerate(self.grid_lines):
            shares[..., axis] = np.interp(shares[..., axis], own, np.arange(len(own)))
        return shares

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
        if self.counts is not None and self.is_structured:
            inner = np.zeros([count - 1 for count in self.counts[::-1]], dtype=bool)
            on_sides = np.pad(inner, 1, constant_values=True).ravel()
        facets = self.facets(on_sides)
        return facets.select(facets.other_cells < 0)

    @property
    def boundary_facets(self) -> Ints:
        """(facets, vertices) node indices, in Basix's order."""
        return self.boundary.nodes
