"""The ``mesh`` and ``coarse`` tables."""

from collections.abc import Sequence
from math import isfinite, prod
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.spec import (
    Count,
    Counts,
    FieldSpec,
    File,
    Number,
    Point,
    Positive,
    Spec,
    Whole,
)
from stomsfem_fx.errors import InputError
from stomsfem_fx.limits import check_cell_count

_CELLS_PER_BRICK = {2: {"quadrilateral": 1, "triangle": 2}, 3: {"hexahedron": 1, "tetrahedron": 6}}
"""How many cells of each type a box makes of one square or cube."""
_FARTHEST = 1e100
"""Beyond this coordinate a cell's volume may overflow."""
_MOST_HALVINGS = 13
"""One more would take a single cell past the limit on cells."""


class MeshSpec(Spec):
    """The ``mesh`` table: a box, a file or a DOLFINx mesh, and what is then done to it."""

    python_only = ("dolfinx", "names")

    cells: Counts | None = None
    """The number of squares or cubes along each axis of a box."""
    size: Annotated[tuple[Positive, ...], Field(min_length=2, max_length=3)] | None = None
    """The lengths of the box's sides, by default 1."""
    origin: Point | None = None
    """The box's lower corner, by default 0."""
    edges: Annotated[tuple[tuple[Number, ...], ...], Field(min_length=2, max_length=3)] | None = None
    """For a box of unequal cells, the rising coordinates of its nodes along each axis."""
    cell: Literal["quadrilateral", "triangle", "hexahedron", "tetrahedron"] | None = None
    """The type of the box's cells, by default quadrilaterals or hexahedra."""
    file: File | None = None
    """A mesh file."""
    scale: Positive = 1.0
    """What the file's coordinates are multiplied by, such as 0.001 from mm to m."""
    tags: list[File] | File | None = None
    """Further files with groups of the mesh's facets or cells."""
    cracks: bool = False
    """Whether cells that touch without sharing nodes are meant to pass no flow."""
    refine: Whole = 0
    """How many times every edge is halved."""
    active: FieldSpec | None = None
    """A field that is 0 in the cells to drop after refinement."""
    dolfinx: Any = None
    """A DOLFINx mesh, or (mesh, cell tags, facet tags)."""
    names: dict[str, int] = Field(default_factory=dict)
    """Names for the numbers in those tags."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        source = self.only_one_of("cells", "edges", "file", "dolfinx")
        if self.names and source != "dolfinx":
            raise InputError("names the tags of a DOLFINx mesh, and none is given", "names")
        if self.cells is not None:
            self._check_box(self.cells)
        if self.edges is not None:
            self._check_counts([max(len(own) - 1, 1) for own in self.edges], "edges")
            for name, own in zip("xyz", self.edges, strict=False):
                check_edges(np.array(own), name, "edges", self.refine)
        for key in ("size", "origin") if source == "edges" else ("size", "origin", "cell"):
            if source != "cells" and getattr(self, key) is not None:
                raise InputError(f"describes a box, so it goes with cells and not with {source}", key)
        for key, is_given in (("scale", self.scale != 1), ("tags", self.tags is not None)):
            if is_given and source != "file":
                raise InputError(f"goes with mesh.file, and not with {source}", key)
        if self.refine > _MOST_HALVINGS:
            check_cell_count(4 ** min(self.refine, 64), "refine")
        return self

    def _check_box(self, cells: tuple[int, ...]) -> None:
        dim = len(cells)
        for key, values in (("size", self.size), ("origin", self.origin)):
            if values is not None and len(values) != dim:
                raise InputError(f"has {len(values)} entries, but mesh.cells has {dim}", key)
        self._check_counts(cells, "cells")
        for start, side, steps in zip(self.origin or (0,) * dim, self.size or (1,) * dim, cells, strict=True):
            if not isfinite(start + side) or side / (steps << self.refine) < 1e-12 * abs(start):
                raise InputError("is so far from zero that the cells would be lost in round-off", "origin")

    def _check_counts(self, cells: Sequence[int], key: str) -> None:
        dim = len(cells)
        if self.cell is not None and self.cell not in _CELLS_PER_BRICK[dim]:
            raise InputError(f"a {dim}D box takes {' or '.join(_CELLS_PER_BRICK[dim])} cells", "cell")
        count = prod(cells) * _CELLS_PER_BRICK[dim].get(self.cell or "", 1)
        check_cell_count(count, key)
        check_cell_count(count * 2 ** (dim * min(self.refine, 64)), "refine")


def check_edges(edges: Floats, axis: str, key: str, halvings: int = 0) -> None:
    """The coordinates along one axis of a box must rise by more than round-off, also after refinement."""
    if edges.ndim != 1 or len(edges) < 2 or not (abs(edges) < _FARTHEST).all():
        raise InputError(f"needs two or more finite coordinates along {axis}, one for each node", key)
    widths = np.diff(edges)
    if (widths <= 0).any():
        before, after = edges[(widths <= 0).argmax() :][:2]
        cause = f"the coordinates along {axis} must rise, but {after:g} follows {before:g}"
        raise InputError(f"{cause}; give the nodes' positions, not the cells' widths", key)
    if widths.min() / 2**halvings < 1e-12 * abs(edges).max():
        where = f"{axis} = {edges[widths.argmin()]:g}"
        raise InputError(f"the cells at {where} are so thin that they would be lost in round-off", key)


class CoarseSpec(Spec):
    """The ``coarse`` table: at most one way to divide the mesh into blocks."""

    blocks: Counts | None = None
    """The number of Cartesian blocks along each axis."""
    parts: Count | None = None
    """The number of parts of a graph partition."""
    from_mesh: bool = False
    """Whether the blocks are the cells before refinement."""

    @property
    def is_given(self) -> bool:
        """Whether the case chooses the blocks, and does not leave them to the program."""
        return self.from_mesh or self.blocks is not None or self.parts is not None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        key = self.only_one_of("blocks", "parts", "from_mesh", required=False)
        check_cell_count(self.parts or prod(self.blocks or ()), key)
        return self
