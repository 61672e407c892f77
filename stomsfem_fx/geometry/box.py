"""Structured meshes of a rectangle or a cuboid."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from math import factorial, prod

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.mesh_spec import check_edges
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.reference import REFERENCE
from stomsfem_fx.limits import check_cell_count
from stomsfem_fx.parallel.memory import require_room_for_mesh

CUBE = {2: "quadrilateral", 3: "hexahedron"}
"""The tensor-product cell of each dimension."""
SIMPLEX = {2: "triangle", 3: "tetrahedron"}
"""The simplex of each dimension."""


def box_mesh(
    cells: Sequence[int],
    size: Sequence[float] | None = None,
    origin: Sequence[float] | None = None,
    cell: str | None = None,
) -> Mesh:
    """A box with nodes and cells numbered x fastest.

    Simplices are Kuhn's, which all hold the diagonal of their square or cube, so that a box of
    twice the counts refines this one.
    """
    grid = tuple(int(count) for count in cells)
    dim = len(grid)
    if dim not in CUBE or min(grid) < 1:
        raise InputError("needs 2 or 3 positive counts", "mesh.cells")
    cell = cell or CUBE[dim]
    if cell not in (CUBE[dim], SIMPLEX[dim]):
        raise InputError(f"a {dim}D box has {CUBE[dim]} or {SIMPLEX[dim]} cells, not {cell}", "mesh.cell")
    check_cell_count(total := prod(grid) * (factorial(dim) if cell == SIMPLEX[dim] else 1), "mesh.cells")
    require_room_for_mesh(total, dim, "mesh.cells")
    lower = np.zeros(dim) if origin is None else np.array(origin, dtype=float)
    extent = np.ones(dim) if size is None else np.array(size, dtype=float)
    if lower.shape != (dim,) or not np.isfinite(lower).all():
        raise InputError(f"needs {dim} finite numbers, like mesh.cells", "mesh.origin")
    if extent.shape != (dim,) or not (np.isfinite(extent) & (extent > 0)).all():
        raise InputError(f"needs {dim} positive numbers, like mesh.cells", "mesh.size")
    if (extent / grid <= 1e-12 * np.abs(lower)).any():
        raise InputError("is so far from zero that round-off swallows the cells", "mesh.origin")

    axes = [lower[axis] + extent[axis] * (np.arange(count + 1) / count) for axis, count in enumerate(grid)]
    points = _grid_points(axes)
    shape = [count + 1 for count in grid]
    first = flat_indices([np.arange(count) for count in grid], shape)
    offsets = (_voxel_cells(cell) @ np.cumprod([1, *shape[:-1]])).astype(np.int32)
    connectivity = (first[:, None, None] + offsets).reshape(-1, offsets.shape[1])
    return Mesh(points, connectivity, cell, bounding_box=np.array([lower, lower + extent]), grid=grid)


def box_with_edges(edges: Sequence[Floats], cell: str | None = None) -> Mesh:
    """A box like those of `box_mesh`, whose nodes have these rising coordinates along each axis."""
    axes = [np.array(own, dtype=float) for own in edges]
    if len(axes) not in CUBE:
        raise InputError("needs a list of coordinates for each of 2 or 3 axes", "mesh.edges")
    for name, own in zip("xyz", axes, strict=False):
        check_edges(own, name, "mesh.edges")
    lower, upper = np.array([[own[0], own[-1]] for own in axes]).T
    mesh = box_mesh([len(own) - 1 for own in axes], (upper - lower).tolist(), lower.tolist(), cell)
    assert mesh.edges is not None
    if all(map(_are_alike, axes, mesh.edges)):
        return mesh
    shares = tuple((own - own[0]) / (own[-1] - own[0]) for own in axes)
    return replace(mesh, points=_grid_points(axes), grid=None, grid_lines=shares)


def _are_alike(edges: Floats, even: Floats) -> bool:
    """Up to round-off, both in a sum of widths and in coordinates far from zero."""
    return bool(abs(edges - even).max() <= 1e-9 * (even[1] - even[0]) + 1e-15 * abs(even).max())


def _grid_points(axes: Sequence[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij", copy=False)[::-1], axis=-1).reshape(-1, len(axes))


def flat_indices(axes: Sequence[Ints], counts: Sequence[int]) -> Ints:
    """Every combination of one index per axis, x fastest, as an index into a grid of ``counts``."""
    flat = np.zeros(1, dtype=np.int32)
    for indices, count in zip(axes[::-1], counts[::-1], strict=True):
        flat = (flat[:, None] * np.int32(count) + indices.astype(np.int32)).ravel()
    return flat


def cells_between(mesh: Mesh, start: Ints, stop: Ints) -> Ints:
    """The sorted cells of a structured mesh whose square or cube has indices in these ranges."""
    assert mesh.counts is not None
    ranges = [np.arange(low, high) for low, high in zip(start, stop, strict=True)]
    return flat_indices([np.arange(mesh.cells_per_voxel), *ranges], [mesh.cells_per_voxel, *mesh.counts])


def refined_box(mesh: Mesh, times: int) -> Mesh:
    """Halve all cells of a box ``times`` times. The parent cells are numbered as if none were inactive."""
    assert mesh.counts is not None and mesh.edges is not None
    factor = 2**times
    lower, upper = mesh.bounds
    if mesh.grid_lines is None:
        fine = box_mesh([count * factor for count in mesh.counts], upper - lower, lower, mesh.cell_type)
    else:
        fine = box_with_edges([_divided(own, factor) for own in mesh.edges], mesh.cell_type)
    parent_cell = flat_indices([np.arange(count * factor) // factor for count in mesh.counts], mesh.counts)
    if mesh.reference.simplex:
        # Kuhn's simplex of a point is given by the order of its coordinates within the cube.
        centres = _voxel_cells(mesh.cell_type).mean(axis=1)
        within = flat_indices(
            [np.arange(count * factor) % factor for count in mesh.counts], [factor] * mesh.dim
        )
        corners = np.column_stack(np.unravel_index(np.arange(factor**mesh.dim), [factor] * mesh.dim)[::-1])
        orders = np.argsort(-(corners[:, None] + centres), axis=2)
        simplex = (orders[:, :, None] == np.argsort(-centres, axis=1)).all(axis=3).argmax(axis=2)
        parent_cell = (parent_cell[:, None] * len(centres) + simplex.astype(np.int32)[within]).ravel()
    return replace(fine, parent=mesh, parent_cell=parent_cell, frame=mesh.frame)


def _divided(edges: Floats, parts: int) -> Floats:
    return np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)


def _voxel_cells(cell: str) -> Ints:
    """(cells, vertices, dim): the cells of the unit square or cube."""
    reference = REFERENCE[cell]
    if not reference.simplex:
        return reference.vertices[None].astype(int)
    steps = np.eye(reference.dim + 1, dtype=int)[:, 1:]
    orders = permutations(range(1, reference.dim + 1))
    return np.array([steps[[0, *order]].cumsum(axis=0) for order in orders])
