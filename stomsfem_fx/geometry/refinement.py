"""Uniform refinement that keeps groups."""

from dataclasses import replace
from math import prod

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.box import refined_box
from stomsfem_fx.geometry.facets import set_keys
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.reference import REFERENCE
from stomsfem_fx.geometry.subset import keep_cells
from stomsfem_fx.geometry.topology import facets_like
from stomsfem_fx.limits import MAX_CELLS, check_cell_count
from stomsfem_fx.parallel.memory import require_room_for_mesh

# A child's vertex is the mean of some of its parent's vertices, written here as their digits.
_SIMPLEX_CHILDREN = {
    "triangle": ["0 01 02", "01 1 12", "02 12 2", "12 02 01"],
    "tetrahedron": [
        *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


def refine(mesh: Mesh, times: int = 1) -> Mesh:
    """Halve every edge ``times`` times. The result's `Mesh.parent` is ``mesh``."""
    if times < 0:
        raise InputError("cannot be negative", "mesh.refine")
    if times == 0:
        return mesh
    children = 2 ** (mesh.dim * min(times, 64))
    check_cell_count(len(mesh.cells) * children, "mesh.refine")
    require_room_for_mesh(len(mesh.cells) * children, mesh.dim, "mesh.refine")
    if mesh.is_structured and not (mesh.cell_groups or mesh.facet_groups):
        return refined_box(mesh, times)
    if mesh.counts and not mesh.reference.simplex and prod(mesh.counts) * children <= MAX_CELLS:
        return _with_groups_of_parent(_refined_part_of_box(mesh, times), mesh, 2**times)
    fine = mesh
    for _ in range(times):
        fine = _halve(fine)
    offsets = np.arange(children, dtype=np.int32)
    groups = {name: (cells[:, None] * children + offsets).ravel() for name, cells in mesh.cell_groups.items()}
    parent_cell = np.repeat(np.arange(len(mesh.cells), dtype=np.int32), children)
    fine = replace(fine, cell_groups=groups, is_cut_from_one_piece=mesh.is_cut_from_one_piece)
    return replace(fine, bounding_box=mesh.bounds, parent=mesh, parent_cell=parent_cell)


def _refined_part_of_box(mesh: Mesh, times: int) -> Mesh:
    """It stays a box with inactive cells, as if they had been dropped after refinement."""
    assert mesh.counts is not None
    cell_at = np.full(mesh.counts[::-1], -1, dtype=np.int32)
    cell_at[tuple(mesh.in_cell_units(mesh.midpoints).astype(np.int32).T[::-1])] = np.arange(len(mesh.cells))
    whole = refined_box(mesh, times)
    parent_cell = cell_at.ravel()[whole.parent_cell]
    return keep_cells(replace(whole, parent_cell=parent_cell), parent_cell >= 0)


def _with_groups_of_parent(fine: Mesh, parent: Mesh, factor: int) -> Mesh:
    """For a box of squares or cubes, each of which was cut into ``factor`` along each axis."""
    assert fine.parent_cell is not None
    if not (parent.cell_groups or parent.facet_groups):
        return fine
    children = np.argsort(fine.parent_cell, kind="stable").astype(np.int32).reshape(len(parent.cells), -1)
    local, places = parent.reference.facets, np.array(list(np.ndindex((factor,) * parent.dim)))[:, ::-1]
    middles = (factor - 1) * parent.reference.vertices[local].mean(axis=1)
    along = np.array([np.flatnonzero((places == middle).any(axis=1)) for middle in middles])
    facet_groups = {}
    for name, group in parent.facet_groups.items():
        facets, index = facets_like(parent, group)
        cells, nodes = facets.cells[index], facets.nodes[index]
        sides = (parent.cells[cells][:, local] == nodes[:, None]).all(axis=2).argmax(axis=1)
        halves = children[cells[:, None], along[sides]]
        facet_groups[name] = fine.cells[halves[..., None], local[sides, None]].reshape(-1, local.shape[1])
    cell_groups: dict[str, Ints] = {
        name: np.sort(children[cells], axis=None) for name, cells in parent.cell_groups.items()
    }
    return replace(fine, cell_groups=cell_groups, facet_groups=facet_groups)


def _halve(mesh: Mesh) -> Mesh:
    """Each cell's children follow one another. Old nodes keep their numbers."""
    cells = _shortest_diagonal_first(mesh) if mesh.cell_type == "tetrahedron" else mesh.cells
    width = mesh.reference.facets.shape[1]
    facets = np.concatenate([np.zeros((0, width), dtype=np.int32), *mesh.facet_groups.values()])
    points, (new_cells, new_facets) = _split(
        mesh.points, [(cells, mesh.cell_type), (facets, mesh.reference.facet_type)]
    )
    ends = np.cumsum([len(group) for group in mesh.facet_groups.values()], dtype=int) * 2 ** (mesh.dim - 1)
    groups = dict(zip(mesh.facet_groups, np.split(new_facets, ends)[:-1], strict=True))
    fine = Mesh(points, new_cells, mesh.cell_type, facet_groups=groups)
    return replace(fine, frame=mesh.frame)


def _split(points: Floats, families: list[tuple[Ints, str]]) -> tuple[Floats, list[Ints]]:
    """Split elements of several types at once, so that they agree on the new nodes."""
    children = [_children(kind) for _, kind in families]
    spans = [sorted({span for child in table for span in child}) for table in children]
    numbers: dict[tuple[int, tuple[int, ...]], Ints] = {}
    for size in (1, 2, 4, 8):
        wanted = [(family, span) for family, own in enumerate(spans) for span in own if len(span) == size]
        if not wanted:
            continue
        pieces = [families[family][0][:, span] for family, span in wanted]
        rows = np.concatenate(pieces)
        if size == 1:
            nodes = rows[:, 0]
        else:
            _, first, index = np.unique(set_keys(rows), return_index=True, return_inverse=True)
            nodes = (len(points) + index).astype(np.int32)
            points = np.concatenate([points, points[rows[first]].mean(axis=1)])
        numbers.update(zip(wanted, np.split(nodes, np.cumsum([len(p) for p in pieces])[:-1]), strict=True))
    return points, [
        np.column_stack([numbers[family, span] for child in table for span in child]).reshape(
            -1, len(table[0])
        )
        for family, table in enumerate(children)
    ]


def _children(kind: str) -> list[list[tuple[int, ...]]]:
    if kind in _SIMPLEX_CHILDREN:
        return [[tuple(map(int, span)) for span in child.split()] for child in _SIMPLEX_CHILDREN[kind]]
    # In a cube, vertex b of child a is the centre of the smallest face that holds vertices a and b.
    corners = range(len(REFERENCE[kind].vertices))
    return [[tuple(v for v in corners if (v ^ a) & ~(a ^ b) == 0) for b in corners] for a in corners]


def _shortest_diagonal_first(mesh: Mesh) -> Ints:
    """Renumber tetrahedra so that their inner octahedron is cut along its shortest diagonal, 02 to 13."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    lengths = []
    for order in orders:
        a, b, c, d = (mesh.points[mesh.cells[:, vertex]] for vertex in order)
        lengths.append(np.linalg.norm((a - b) + (c - d), axis=1))
    # Ties go to the first, whatever the round-off.
    choice = np.argmin(np.column_stack(lengths) * [1, 1 + 1e-6, 1 + 2e-6], axis=1)
    return np.take_along_axis(mesh.cells, orders[choice], axis=1)
