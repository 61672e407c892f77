"""From a file's elements to a checked `Mesh` of first-order cells of one type."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.frame import Frame
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.facets import set_keys
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.subset import keep_cells
from stomsfem_fx.geometry.validity import check_cells
from stomsfem_fx.io.meshes.elements import SHAPES, Elements, Groups, RawMesh, swap_corner_order
from stomsfem_fx.io.meshes.numbers import damaged
from stomsfem_fx.io.meshes.simplices import corner_areas, is_distinct, split
from stomsfem_fx.limits import check_cell_count
from stomsfem_fx.parallel.reporting import log

_SAVE_HINT = "if there are physical groups, Gmsh saves only their elements, so add a Physical"
_FLAT = 1e-7
"""Of the mesh's extent: the round-off of single precision."""
_PLURALS = {"tetrahedron": "tetrahedra", "hexahedron": "hexahedra"}


def assemble(raw: RawMesh) -> Mesh:
    """The elements of the highest dimension are the cells; those of the next carry the facet groups."""
    return assemble_with_cells(raw)[0]


def assemble_with_cells(raw: RawMesh) -> tuple[Mesh, Elements]:
    """The mesh, and its cells with their values and with the nodes numbered as in ``raw``."""
    listed = [block for block in raw.elements if len(block.nodes)]
    dim = max((block.dim for block in listed), default=0)
    if dim < 2:
        raise InputError(f"the mesh has no 2D or 3D cells; {_SAVE_HINT} Surface or Volume")
    for block in listed:
        if block.nodes.shape[1] < SHAPES[block.shape].corners:
            raise damaged(f"a {block.shape} has {block.nodes.shape[1]} nodes")
        if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
            raise damaged(f"its elements use nodes beyond the {len(raw.points):,} that it holds")
    if any(block.dim == dim and block.nodes.shape[1] > SHAPES[block.shape].corners for block in listed):
        log.warning(
            "the mesh has higher-order cells; only their corners are used, so curved edges are straight"
        )

    cells = _by_shape([block for block in listed if block.dim == dim])
    facets = _by_shape([block for block in listed if block.dim == dim - 1 and block.groups])
    points, frame = _coordinates(raw.points, cells, dim)
    if reason := _why_split(cells, points):
        cells, facets = (_by_shape([split(block, points) for block in blocks]) for blocks in (cells, facets))
        log.warning("the mesh %s; it is cut into %s", reason, _counted(cells[0]))
    (block,) = cells
    check_cell_count(len(block.nodes))
    connectivity = swap_corner_order(block.shape, block.nodes).astype(np.int32)
    groups = _named(block.groups, raw.names, dim)
    mesh = Mesh(points, connectivity, block.shape, groups, frame=frame, may_be_unfused=True)
    facets += _node_set_facets(mesh, raw.node_sets, {key for own in facets for key in own.groups})
    mesh = _with_facet_groups(mesh, facets, raw.names)
    check_cells(mesh)
    return mesh, block


def _node_set_facets(mesh: Mesh, node_sets: Mapping[str, Ints], taken: set[int | str]) -> list[Elements]:
    """A set is a facet group if it is the nodes of some boundary facets, or of a sheet of inner ones."""
    found = []
    for name, nodes in node_sets.items():
        chosen = np.zeros(len(mesh.points), dtype=bool)
        if not len(nodes) or np.min(nodes) < 0 or np.max(nodes) >= len(chosen):
            continue
        chosen[nodes] = True
        holds = chosen[mesh.cells]
        facets, corners = mesh.facets(chosen), np.unique(mesh.cells[holds])
        rows = facets.nodes[facets.other_cells < 0]
        if len(np.unique(rows)) < len(corners) and not holds.all(axis=1).any():
            rows = facets.nodes
        if name not in taken and len(np.unique(rows)) == len(corners) > 0:
            found.append(Elements(mesh.reference.facet_type, rows, {name: np.arange(len(rows))}))
    return found


def _by_shape(blocks: list[Elements]) -> list[Elements]:
    """One block for each shape, of corners only, with each element once and in the file's order."""
    merged = []
    for shape in dict.fromkeys(block.shape for block in blocks):
        alike = [block for block in blocks if block.shape == shape]
        nodes = np.concatenate([block.nodes[:, : SHAPES[shape].corners] for block in alike])
        _, first, index = np.unique(set_keys(nodes), return_index=True, return_inverse=True)
        number = np.argsort(np.argsort(first)).astype(np.int32)[index]
        members: dict[int | str, list[Ints]] = {}
        values = np.full(len(first), np.nan) if any(block.values is not None for block in alike) else None
        start = 0
        for block in alike:
            for key, rows in block.groups.items():
                members.setdefault(key, []).append(number[start + rows])
            if values is not None and block.values is not None:
                given = np.flatnonzero(~np.isnan(block.values))
                values[number[start + given]] = block.values[given]
            start += len(block.nodes)
        groups = {key: np.unique(np.concatenate(parts)) for key, parts in members.items()}
        merged.append(Elements(shape, nodes[np.sort(first)], groups, values=values))
    return merged


def flat_axis(points: Floats) -> int | None:
    """The last axis along which the points do not spread, to within single precision."""
    extent = np.ptp(points, axis=0)
    flat = np.flatnonzero(extent <= _FLAT * extent.max())
    return int(flat[-1]) if len(flat) else None


def _coordinates(points: Floats, cells: list[Elements], dim: int) -> tuple[Floats, Frame]:
    """The points with ``dim`` coordinates, and the plane in which they lie."""
    used = np.zeros(len(points), dtype=bool)
    for block in cells:
        used[block.nodes] = True
    if not (np.abs(points[used]) < 1e100).all():
        raise InputError("the mesh has nodes whose coordinates are not finite numbers")
    if points.shape[1] < dim:
        raise InputError(f"the mesh has {dim}D cells but points with {points.shape[1]} coordinates")
    if points.shape[1] == dim:
        return points, Frame()
    flat = flat_axis(points[used])
    if flat is None:
        raise InputError(
            "the mesh is a surface in 3D, not flat in x, y or z; turn a tilted plane into one of these. "
            f"For a solid: {_SAVE_HINT} Volume, and mesh with -3"
        )
    level = float(np.median(points[used, flat]))
    level *= abs(level) > _FLAT * np.ptp(points[used], axis=0).max()
    return np.ascontiguousarray(np.delete(points, flat, axis=1)), Frame(
        ("yz", "xz", "xyz")[flat], flat, level + 0.0
    )


def _why_split(cells: list[Elements], points: Floats) -> str | None:
    """Why the cells cannot be used as they are. Quadrilaterals whose sides cross are refused."""
    dented = False
    for block in (block for block in cells if block.shape == "quadrilateral"):
        areas = corner_areas(points, block.nodes)
        dents = (areas < -1e-9 * np.abs(areas).max(axis=1, keepdims=True)).sum(axis=1)
        if (dents > 1).any():
            where = position(points[block.nodes[dents.argmax()]].mean(axis=0))
            raise InputError(f"the mesh has twisted cells: {(dents > 1).sum():,}, the first at {where}")
        dented = bool(dents.any())
    if len(cells) > 1 or cells[0].shape in ("prism", "pyramid"):
        return "has " + " and ".join(_counted(block) for block in cells)
    if cells[0].shape in ("quadrilateral", "hexahedron") and not is_distinct(cells[0].nodes).all():
        return "has collapsed cells"
    return "has quadrilaterals that are not convex" if dented else None


def _counted(block: Elements) -> str:
    return f"{len(block.nodes):,} {_PLURALS.get(block.shape, block.shape + 's')}"


def _named(groups: Groups, names: Mapping[str, list[tuple[int, int]]], dim: int) -> dict[str, Ints]:
    """Groups under their numbers and their names. A name that is also a number means the named group."""
    named = {}
    for name, entries in names.items():
        parts = [groups[tag] for own, tag in entries if own == dim and tag in groups]
        if parts and name:
            named[name] = parts[0] if len(parts) == 1 else np.unique(np.concatenate(parts), axis=0)
    return named | {str(key): members for key, members in groups.items() if str(key) not in named}


def _with_facet_groups(
    mesh: Mesh, facets: list[Elements], names: Mapping[str, list[tuple[int, int]]]
) -> Mesh:
    """Also drops unused nodes."""
    listed: Counter[int | str] = Counter()
    groups: Groups = {}
    for block in facets:
        for key, rows in block.groups.items():
            listed[key] += len(rows)
            if block.shape == mesh.reference.facet_type:
                groups[key] = block.nodes[rows]
    none = np.zeros((0, mesh.reference.facets.shape[1]), dtype=np.int32)
    grouped = replace(mesh, facet_groups={repr(key): groups.get(key, none) for key in listed})
    mesh = keep_cells(grouped, np.ones(len(mesh.cells), dtype=bool))
    groups = {key: mesh.facet_groups[repr(key)] for key in listed}
    if stray := [str(key) for key in listed if len(groups[key]) < listed[key]]:
        log.warning(
            "facet groups %s hold elements that are no side of any cell, which are left out "
            "(in Gmsh, embed an inner curve or surface in the domain)",
            ", ".join(stray[:10]),
        )
    return replace(mesh, facet_groups=_named(groups, names, mesh.dim - 1))
