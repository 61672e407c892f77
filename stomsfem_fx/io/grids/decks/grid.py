"""A reservoir of known size as cells in space, with z as depth."""

import re
from functools import cached_property
from math import prod

import numpy as np

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.box import box_with_edges
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.subset import keep_cells
from stomsfem_fx.io.grids.decks.activity import active_cells, pinched_cells
from stomsfem_fx.io.grids.decks.corners import Corners, corners_of
from stomsfem_fx.io.grids.decks.meshing import hexahedra, straight_edges
from stomsfem_fx.io.grids.decks.reservoir import Reservoir
from stomsfem_fx.io.grids.reader import UNKNOWN_SIDES

_SHAPES_THE_FLOW = re.compile(r"ACTNUM|NTG|PORO|MINPVV|MULT([XYZ]-?|PV)|TRAN[XYZ]|D[XYZ]|TOPS")
_AXES = {"DX": (0,), "DY": (1,), "COORD": (0, 1), "DZ": (2,), "ZCORN": (2,)}


class ReservoirGrid:
    """Each property raises `InputError` if the file does not allow it. ``shape`` is [K, J, I]."""

    def __init__(self, reservoir: Reservoir, shape: tuple[int, ...]) -> None:
        self.reservoir, self.shape = reservoir, shape

    @cached_property
    def corners(self) -> Corners | None:
        """None if the file has no geometry."""
        reservoir, count = self.reservoir, prod(self.shape)
        for name in filter(_SHAPES_THE_FLOW.fullmatch, reservoir.unknown):
            raise reservoir.unknown[name]
        for name, array in (reservoir.arrays | reservoir.transmissibility_factors).items():
            if len(array) != count and (_SHAPES_THE_FLOW.fullmatch(name) or name in ("PORV", "PERMX")):
                raise InputError(f"{name} has {len(array):,} values, but the grid has {count:,} cells")
        return corners_of(reservoir, self.shape[::-1])

    @cached_property
    def active(self) -> Bools:
        """The cells that the simulator keeps."""
        active = active_cells(self.reservoir, self.shape, self.corners)
        if not active.any():
            raise InputError("no cell is active: each has an ACTNUM of 0, or too little pore volume")
        return active

    @cached_property
    def joined(self) -> Bools:
        """The cells through which fluid passes. It does so by their faces alone."""
        for connection in self.reservoir.extra_connections:
            raise InputError(f"{connection.cause}, which no mesh can", file=connection.file)
        return self.active | pinched_cells(self.reservoir, self.active, self.corners)

    @cached_property
    def edges(self) -> list[Floats] | None:
        """The sides of the cells in the order of I, J and K, if the grid is rectilinear."""
        return None if self.corners is None else straight_edges(self.corners, self.active)

    @cached_property
    def hexahedra(self) -> Mesh:
        """The active cells of a grid that is not rectilinear."""
        assert self.corners is not None
        return hexahedra(self.corners, self.active)

    def rising(self, values: np.ndarray) -> tuple[np.ndarray, list[Floats]]:
        """A rectilinear grid's values and edges by rising x, y and z, without layers of no thickness."""
        assert self.corners is not None and self.edges is not None
        edges = list(self.edges)
        solid = np.abs(np.diff(edges[2])) > self.corners.tolerance
        solid |= self.active.any(axis=(1, 2))
        values, edges[2] = values[solid], edges[2][np.append(True, solid)]
        for axis, own in enumerate(edges):
            if own[0] > own[-1]:
                values, edges[axis] = np.flip(values, 2 - axis), own[::-1]
        for name in self.corners.lacking:
            edges = [UNKNOWN_SIDES if axis in _AXES[name] else own for axis, own in enumerate(edges)]
        return values, edges

    def mesh(self) -> Mesh:
        """The active cells."""
        if self.corners is None or self.corners.lacking:
            lacking = "DX, DY and DZ, or COORD and ZCORN" if self.corners is None else self.corners.lacking[0]
            raise InputError(f"the file does not give {lacking}; make a box with mesh.cells and mesh.size")
        kept = self.joined & self.active
        if self.edges is None:
            return self.hexahedra
        kept, edges = self.rising(kept)
        box = box_with_edges(edges)
        return box if kept.all() else keep_cells(box, kept.ravel())
