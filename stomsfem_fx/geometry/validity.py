"""Refusing meshes that are too large, degenerate or tangled."""

import numpy as np

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.parallel.reporting import log

_FLAT = 1e-12
"""A volume below this share of the cell's bounding box cannot be told from round-off."""


def check_cells(mesh: Mesh) -> None:
    """Cells may be numbered clockwise or not, but none may be flat, twisted or on top of a neighbour."""
    determinants = mesh.determinants(mesh.reference.quadrature[0])
    determinants *= np.sign(determinants.sum(axis=1, keepdims=True))
    extent = np.zeros((len(mesh.cells), mesh.dim))
    for vertex in mesh.cells.T:
        np.maximum(extent, np.abs(mesh.points[vertex] - mesh.midpoints), out=extent)
    measure = "area" if mesh.dim == 2 else "volume"
    _refuse(
        mesh.midpoints, determinants.max(axis=1) <= _FLAT * extent.prod(axis=1), f"cells with no {measure}"
    )
    _refuse(mesh.midpoints, determinants.min(axis=1) <= 0, "twisted cells")

    facets = mesh.facets()
    inner = facets.select(facets.other_cells >= 0)
    sides = np.bincount(np.concatenate([facets.cells, inner.other_cells]), minlength=len(mesh.cells))
    _refuse(mesh.midpoints, sides < len(mesh.reference.facets), "cells that overlap others")
    corners = mesh.points[inner.nodes]
    centres, normals = corners.mean(axis=1), facet_normals(corners)
    first, second = (((mesh.midpoints[cells] - centres) * normals).sum(axis=1) for cells in inner[1:])
    _refuse(centres, np.sign(first) == np.sign(second), "facets beside an inverted or overlapping cell")
    _warn_of_seams(mesh.points[np.unique(facets.nodes[facets.other_cells < 0])])


def facet_normals(corners: Floats) -> Floats:
    """A normal, of any length and either sense, at the middle of each facet (facets, vertices, dim)."""
    if corners.shape[1] == 2:
        return (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    return np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1])


def _refuse(points: Floats, faulty: Bools, what: str) -> None:
    if faulty.any():
        raise InputError(f"the mesh has {what}: {faulty.sum():,}, the first at {position(points[faulty][0])}")


def _warn_of_seams(boundary_points: Floats) -> None:
    """Doubled nodes may be a crack, but are more often parts that were meshed without being joined."""
    lower = boundary_points.min(axis=0)
    snapped = np.round((boundary_points - lower) / (1e-9 * np.ptp(boundary_points, axis=0)))
    _, first, counts = np.unique(snapped, axis=0, return_index=True, return_counts=True)
    if (counts > 1).any():
        log.warning(
            "the mesh has separate nodes at the same point in %d places, such as %s; nothing flows between "
            "them. If that is no crack, join the parts (in Gmsh: Coherence or BooleanFragments)",
            (counts > 1).sum(),
            position(boundary_points[first[counts > 1][0]]),
        )
