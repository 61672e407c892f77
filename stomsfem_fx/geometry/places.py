"""The nodes and facets that a place in a case names."""

import re
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.case.expressions import evaluate, near_tolerance
from stomsfem_fx.case.messages import listed, position, shown
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.facets import Facets
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.topology import facets_like
from stomsfem_fx.geometry.zones import find_zones, zone_values
from stomsfem_fx.parallel.reporting import log

SIDES = ("left", "right", "bottom", "top", "back", "front")


class Place(NamedTuple):
    """A part of the boundary, or an inner line or surface, on which data are given or a flux is measured."""

    nodes: Ints
    """Sorted. An expression may also pick nodes that lie on none of the facets."""
    facets: Ints
    """(facets, vertices), in Basix's order"""
    facet_cells: Ints
    """(facets,) one cell that has each"""
    exterior: Bools
    """(facets,) whether each lies on the boundary"""


def find_place(mesh: Mesh, place: str | int, key: str = "") -> Place:
    """Resolve a facet group, ``boundary``, a side of the bounding box or an expression, in that order."""
    name = str(place) if str(place) in mesh.facet_groups else str(place).strip()
    if name in mesh.facet_groups:
        facets, index = facets_like(mesh, mesh.facet_groups[name])
        if not (index >= 0).any():
            raise InputError(f"the group {name!r} holds no facet of the mesh's active cells", key)
        return _place(facets.select(np.unique(index[index >= 0])))
    if name == "boundary":
        return _place(mesh.boundary)
    if name in SIDES[: 2 * mesh.dim]:
        return side_of(mesh, name)
    if name in mesh.cell_groups or not _is_expression(name):
        raise InputError(_unknown(mesh, name), key)
    return _where_true(mesh, name, key)


def _place(facets: Facets, nodes: Ints | None = None) -> Place:
    nodes = np.unique(facets.nodes) if nodes is None else nodes.astype(np.int32)
    return Place(nodes, facets.nodes, facets.cells, facets.other_cells < 0)


def side_of(mesh: Mesh, name: str) -> Place:
    """The boundary on one of the `SIDES` of the bounding box, whatever the mesh's groups are called."""
    axis, upper = divmod(SIDES.index(name), 2)
    nodes = np.unique(mesh.boundary_facets)
    along = mesh.points[nodes, axis]
    # Files in single precision, or with few digits, scatter the nodes of a side. A cell is far larger.
    cell_widths = np.ptp(mesh.points[mesh.cells[mesh.boundary.cells], axis], axis=1)
    tolerance = min(1e-6 * max(np.ptp(along), np.abs(along).max()), 1e-3 * cell_widths.min())
    nodes = nodes[np.abs(along - (along.max() if upper else along.min())) <= tolerance]
    facets = mesh.boundary.select(np.isin(mesh.boundary_facets, nodes).all(axis=1))
    if not len(facets.nodes):
        log.warning(
            "the mesh has no flat %s side: %r is only the %d node(s) that touch its bounding box, such as %s",
            *(name, name, len(nodes), position(mesh.points[nodes[0]])),
        )
    return _place(facets, nodes)


def _is_expression(text: str) -> bool:
    """An expression that can pick a place has a coordinate, and an operator or a call."""
    return bool(re.search(r"\b[xyz]\b", text) and re.search(r"[<>=(*/%+]|\s-", text))


def _where_true(mesh: Mesh, text: str, key: str) -> Place:
    chosen = evaluate(text, mesh.points, key, mesh.bounds, mesh.frame) != 0
    if not chosen.any():
        raise InputError(
            f"no node of the mesh satisfies {shown(text)}; a line or surface must follow the sides of cells, "
            f"and the mesh spans {position(mesh.points.min(axis=0))} to {position(mesh.points.max(axis=0))}",
            key,
        )
    _warn_of_empty_parts(mesh, text, mesh.points[chosen], key)
    facets = mesh.facets(chosen)
    if len(facets.nodes):
        # A facet that cuts the corner between two chosen lines is not meant. The chords of a curve
        # fail at their midpoints too, but nothing else covers their nodes.
        straight = evaluate(text, mesh.points[facets.nodes].mean(axis=1), key, mesh.bounds, mesh.frame) != 0
        covered = np.isin(facets.nodes, facets.nodes[straight]).all(axis=1)
        facets = facets.select(straight | ~covered)
    return _place(facets, np.flatnonzero(chosen))


def _warn_of_empty_parts(mesh: Mesh, text: str, points: Floats, key: str) -> None:
    """Of "a or b", one may hold at no node. Of "(a or b) and (c or d)", not every pair need hold."""
    parts, tolerance = find_zones(text, mesh.frame).on, near_tolerance(mesh.bounds)
    met = {test for part in parts if zone_values(part, points, tolerance).any() for test in part}
    if met and any(set(part) - met for part in parts):
        log.warning(
            "%s: a part of %s holds at no node and is left out; a line or surface must follow the sides of "
            "cells, and a spot must hold a node",
            *(key or "place", shown(text)),
        )


def _unknown(mesh: Mesh, name: str) -> str:
    built_in = [side for side in ("boundary", *SIDES[: 2 * mesh.dim]) if side not in mesh.facet_groups]
    groups = sorted(
        mesh.facet_groups, key=lambda group: (group.isdigit(), group.isdigit() * len(group), group)
    )
    message = f"unknown place {shown(name)}"
    if name in mesh.cell_groups:
        message = f"{name!r} is a group of cells, and a place needs facets"
    elif nearest := get_close_matches(name[:200], [*groups, *built_in], n=1):
        message += f" (did you mean {nearest[0]!r}?)"
    known = f"The mesh's facet groups are {listed(groups)}" if groups else "The mesh has no facet groups"
    return f"{message}. {known}; other places are {', '.join(built_in)} and expressions such as near(x, 0)"
