"""The nodes and facets that opposite sides of a periodic cell have in common."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.facets import find_sets
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.places import SIDES, side_of
from stomsfem_fx.parallel.reporting import silenced

_KEY = "equation.periodic"
_SAME_POINT = 1e-3
"""Of the shortest side of a facet. Mesh files round their coordinates."""


class Seam(NamedTuple):
    """The two sides that one periodic axis joins."""

    axis: int
    lower: Ints
    """The nodes of the lower side."""
    upper: Ints
    """The image of each on the upper side."""
    facets: Ints
    """(2, facets, vertices): those of the lower side, and their images."""
    cells: Ints
    """(2, facets): the cell that has each."""
    length: float


def find_seams(mesh: Mesh, axes: Sequence[str]) -> list[Seam]:
    """Raises `InputError` unless opposite sides have the same nodes and facets."""
    names = mesh.frame.names[: mesh.dim]
    if absent := [name for name in axes if name not in names]:
        raise InputError(f"the mesh is 2D, so it has no {absent[0]} axis, only {' and '.join(names)}", _KEY)
    return [_seam(mesh, axis) for axis, name in enumerate(names) if name in axes]


def originals(nodes: int, seams: Sequence[Seam]) -> Ints:
    """For each node, the one on the lower sides that it repeats, or else itself."""
    original = np.arange(nodes, dtype=np.int32)
    for seam in seams:
        step = np.arange(nodes, dtype=np.int32)
        step[seam.upper] = seam.lower
        original = step[original]
    return original


def rises(nodes: int, seams: Sequence[Seam], gradient: Sequence[float]) -> Floats:
    """For each node, how much higher a u with this mean gradient is there than at its original."""
    rise = np.zeros(nodes)
    for seam in seams:
        rise[seam.upper] += gradient[seam.axis] * seam.length
    return rise


def _told_apart(mesh: Mesh, facets: Ints) -> Floats:
    """The points of the facets' sorted nodes. Each copy of a split node moves to the middle of its facets."""
    nodes, local = np.unique(facets, return_inverse=True)
    points, sums = mesh.points[nodes], np.zeros((len(nodes), mesh.dim))
    _, place, copies = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    np.add.at(sums, local, mesh.points[facets].mean(axis=1, keepdims=True))
    return np.where(copies[place, None] > 1, sums / np.bincount(local.ravel())[:, None], points)


def _seam(mesh: Mesh, axis: int) -> Seam:
    from scipy.spatial import KDTree

    names = SIDES[2 * axis : 2 * axis + 2]
    with silenced():  # a side that is not flat gets the message below
        sides = [side_of(mesh, name) for name in names]

    def mismatch(cause: str) -> InputError:
        cure = "mesh both alike, in Gmsh by Periodic Curve or Periodic Surface"
        if mesh.counts is not None:  # the sides of a whole box always match
            cure = "other cells are inactive on each; give those cells a small kappa and keep them active"
        return InputError(f"the {names[0]} and {names[1]} sides do not match: {cause}; {cure}", _KEY)

    for side, name in zip(sides, names, strict=True):
        if not len(side.facets):
            raise mismatch(f"the mesh has no flat {name} side")
    nodes = [np.unique(side.facets) for side in sides]
    across = [np.delete(_told_apart(mesh, side.facets), axis, axis=1) for side in sides]
    edges = np.diff(mesh.points[sides[0].facets], axis=1)
    tolerance = _SAME_POINT * np.linalg.norm(edges, axis=2).min()
    for one in (1, 0):
        distances, nearest = KDTree(across[1 - one]).query(across[one])
        if distances.max() > tolerance:
            point = position(mesh.points[nodes[one][distances.argmax()]])
            raise mismatch(f"the node at {point} has none opposite it")
    lower, upper = nodes[0], nodes[1][nearest]
    if len(nodes[0]) != len(nodes[1]) or len(np.unique(upper)) < len(upper):
        raise mismatch("one of them has two nodes at the same point")
    images = find_sets(upper[lower.searchsorted(sides[0].facets)], sides[1].facets)
    if (images < 0).any() or len(images) != len(sides[1].facets):
        raise mismatch("they have the same nodes, but other facets between them")
    facets = np.array([sides[0].facets, sides[1].facets[images]])
    cells = np.array([sides[0].facet_cells, sides[1].facet_cells[images]])
    length = float(np.median(mesh.points[upper, axis] - mesh.points[lower, axis]))
    return Seam(axis, lower, upper, facets, cells, length)
