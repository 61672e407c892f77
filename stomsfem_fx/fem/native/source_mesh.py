"""The mesh on which a user's Functions live, whole on every rank, and the search for points in it."""

from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.forms import ufl_domain
from stomsfem_fx.geometry.locate import BOUNDARY_SLACK
from stomsfem_fx.geometry.reference import REFERENCE
from stomsfem_fx.io.meshes.assemble import flat_axis

CHUNK = 100_000
"""Cells or points handled at once, which bounds the memory of the temporary arrays and meshes."""


def serial_mesh(cell_type: str, points: Floats, cells: Ints) -> Any:
    """A DOLFINx mesh on this rank alone, with its cells in the given order.

    ``create_mesh`` would reorder them, in a time that grows with the square of the number of separate parts.
    """
    import dolfinx

    kind, comm = dolfinx.mesh.CellType[cell_type], MPI.COMM_SELF
    topology = dolfinx.cpp.mesh.create_topology(
        comm, [kind], [cells.ravel().tolist()], [list(range(len(cells)))], [[]], [], 1
    )
    geometry = dolfinx.mesh.create_geometry(
        dolfinx.common.IndexMap(comm, len(points)),
        np.ascontiguousarray(cells, dtype=np.int32),
        dolfinx.fem.coordinate_element(kind, 1),
        np.ascontiguousarray(points, dtype=float),
        np.arange(len(points)),
    )
    domain = ufl_domain(cell_type, points.shape[1])
    return dolfinx.mesh.Mesh(dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), domain)


def detached_mesh(cell_type: str, corners: Floats) -> Any:
    """A `serial_mesh` of cells (cells, vertices, dim) that share no nodes."""
    count, vertices, dim = corners.shape
    return serial_mesh(cell_type, corners.reshape(-1, dim), np.arange(count * vertices).reshape(count, -1))


class SourceMesh:
    """The corners of a DOLFINx mesh's cells. Making one is collective on that mesh's communicator.

    The cells are sorted by position, so that nothing depends on how they were distributed. Curved cells
    are taken as straight, as in the fine mesh.
    """

    def __init__(self, mesh: Any, key: str) -> None:
        self.mesh = mesh
        self.cell_type, dim = mesh.topology.cell_type.name, mesh.topology.dim
        if dim < 2 or self.cell_type not in REFERENCE:
            wanted = "triangles, quadrilaterals, tetrahedra or hexahedra"
            raise InputError(f"its DOLFINx mesh has {self.cell_type} cells; it needs {wanted}", key)
        self.reference = REFERENCE[self.cell_type]
        self.owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        nodes = mesh.geometry.dofmaps[0][self.owned, : len(self.reference.vertices)]
        corners = np.concatenate(mesh.comm.allgather(mesh.geometry.x[nodes, : mesh.geometry.dim]))
        self._order = np.lexsort(corners.mean(axis=1, dtype=float).T)
        self.corners = corners[self._order].astype(float)
        self._flat_axis, self._in_plane = None, self.corners
        if mesh.geometry.dim > dim:
            self._flat_axis = flat_axis(self.corners.reshape(-1, 3))
            if self._flat_axis is None:
                raise InputError("its DOLFINx mesh is a surface in 3D, not flat in x, y or z", key)
            self._in_plane = np.delete(self.corners, self._flat_axis, axis=2)
        self._last_search: tuple[str, Ints] | None = None

    def gather(self, local: Any) -> Any:
        """Collective. From an array with a row for each local cell, the one with a row for every cell."""
        return np.concatenate(self.mesh.comm.allgather(local[self.owned]))[self._order]

    def embedded(self, rows: Floats, are_points: bool = True) -> Floats:
        """Points or vectors of a 2D case in the user's coordinates, which may be those of a plane in 3D."""
        if self._flat_axis is None:
            return rows
        return np.insert(rows, self._flat_axis, self.corners[0, 0, self._flat_axis] * are_points, axis=1)

    def pull_back(self, cells: Ints, points: Floats) -> Floats:
        """The reference coordinates of each point in its cell."""
        xi = np.empty(points.shape)
        for start in range(0, len(cells), CHUNK):
            part = slice(start, start + CHUNK)
            xi[part] = self.reference.pull_back(self._in_plane[cells[part]], points[part])
        return xi

    def cells_at(self, points: Floats, key: str) -> Ints:
        """The cell that holds each point. A point outside the mesh raises `InputError`."""
        if points.shape[1] != self.reference.dim:
            dims = f"{self.reference.dim}D, and the case's is {points.shape[1]}D"
            raise InputError(f"its DOLFINx mesh is {dims}", key)
        asked = digest(points)  # most fields of a case ask for the same midpoints
        if self._last_search is None or self._last_search[0] != asked:
            cells = self._midpoints.query(points)[1]
            missed = np.flatnonzero(self._depths(cells, points) < 0)
            for start in range(0, len(missed), CHUNK):
                part = missed[start : start + CHUNK]
                cells[part] = self._search(points[part], key)
            self._last_search = asked, cells
        return self._last_search[1]

    def _depths(self, cells: Ints, points: Floats) -> Floats:
        """How far inside its cell each point is, in reference coordinates; negative outside."""
        return self.reference.depths(self.pull_back(cells, points))

    def _search(self, points: Floats, key: str) -> Ints:
        """Of the cells whose bounding boxes hold a point, take the one in which it lies deepest."""
        import dolfinx

        hits = dolfinx.geometry.compute_collisions_points(
            self._boxes, np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        )
        candidates, rows = hits.array, np.repeat(np.arange(len(points)), np.diff(hits.offsets))
        depths = self._depths(candidates, points[rows])
        is_found = np.bincount(rows[depths >= -BOUNDARY_SLACK], minlength=len(points)) > 0
        if not is_found.all():
            where = position(points[is_found.argmin()].round(12))
            raise InputError(f"its DOLFINx mesh does not cover the case's mesh near {where}", key)
        return candidates[np.lexsort((candidates, -depths, rows))[hits.offsets[:-1]]]

    @cached_property
    def _midpoints(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._in_plane.mean(axis=1), balanced_tree=False)

    @cached_property
    def _boxes(self) -> Any:
        import dolfinx

        midpoints = self._in_plane.mean(axis=1, keepdims=True)
        grown = midpoints + (1 + 4 * BOUNDARY_SLACK) * (self._in_plane - midpoints)  # a tetrahedron needs 4
        return dolfinx.geometry.bb_tree(detached_mesh(self.cell_type, grown), self.reference.dim)
