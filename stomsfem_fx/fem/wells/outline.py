"""The outer facets of a set of cells, and the wedge that the nearest of them form around a well."""

from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.fem.wells.plan import Complexes, Surroundings, cross, in_plan
from stomsfem_fx.fem.wells.wedge import Wedge
from stomsfem_fx.geometry.facets import facets_among
from stomsfem_fx.geometry.validity import facet_normals

_STEEP = 0.5
"""A facet is a side, not a top or a base, if the vertical part of its unit normal is less than this."""
_STRAIGHT = 1e-4
"""A boundary that turns by a smaller angle is straight: its nodes may have been stored with few digits."""
_FACING = np.pi / 4
"""Two sides within this angle of parallel, on either hand of the well, form a channel."""
_THINNEST = 1e-6
"""The opening given to parallel sides. It leaves ten digits for positions across the channel."""


class Outline(NamedTuple):
    """Facets with a cell on one side only."""

    nodes: Ints
    corners: Floats
    normals: Floats
    """Outward, of unit length."""
    held: Bools
    """Whether the facet is a side on which u is given."""

    def select(self, chosen: Bools) -> "Outline":
        """The facets that a mask picks."""
        return Outline(self.nodes[chosen], self.corners[chosen], self.normals[chosen], self.held[chosen])

    @property
    def is_side(self) -> Bools:
        """Which facets are steep."""
        return (np.abs(self.normals[:, 2:]) < _STEEP).all(axis=1)

    def section(self, height: float) -> tuple[Floats, Bools]:
        """The segments (n, 2, 2) at a height, with the cells to their left, and which of them are held."""
        along = 1j * in_plan(self.normals)
        if self.corners.shape[2] == 2:
            points, valid = self.corners, np.ones(self.nodes.shape, dtype=bool)
        else:
            starts = self.corners[:, [0, 1, 3, 2] if self.nodes.shape[1] == 4 else [0, 1, 2]]
            edges = np.roll(starts, -1, axis=1) - starts
            valid = (starts[..., 2] < height) != np.roll(starts[..., 2] < height, -1, axis=1)
            shares = (height - starts[..., 2]) / np.where(valid, edges[..., 2], 1)
            points = (starts + shares[..., None] * edges)[..., :2]
        order = (in_plan(points) * along.conj()[:, None]).real
        ends = [np.where(valid, sign * order, np.inf).argmin(axis=1) for sign in (1, -1)]
        cut = valid.any(axis=1)
        return points[np.arange(len(points))[:, None], np.column_stack(ends)][cut], self.held[cut]


def outline_of(around: Surroundings, cells: Ints, held: Ints) -> Outline:
    """The outer facets of the cells, given the nodes where u is held."""
    facets = facets_among(around.mesh.cells[cells], around.mesh.reference.facets)
    facets = facets.select(facets.other_cells < 0)
    corners = around.points(facets.nodes)
    normals = facet_normals(corners)
    outward = corners.mean(axis=1) - around.corners(cells[facets.cells]).mean(axis=1)
    normals *= (np.sign((normals * outward).sum(axis=1)) / np.linalg.norm(normals, axis=1))[:, None]
    outline = Outline(facets.nodes, corners, normals, np.isin(facets.nodes, held).all(axis=1))
    return outline._replace(held=outline.held & outline.is_side)


def distances(segments: Complexes) -> Floats:
    """How far the segments (n, 2) are from the origin."""
    starts, along = segments[:, 0], segments[:, 1] - segments[:, 0]
    return np.abs(starts + along * (-starts / along).real.clip(0, 1))


def nearest_wedge(segments: Complexes, held: Bools, within: float) -> Wedge | None:
    """The straight boundary nearest to the origin, and the nearer of a corner and an opposite side.

    Only what is ``within`` of the origin counts.
    """
    if not len(segments) or distances(segments).min() > within:
        return None
    along = segments[:, 1] - segments[:, 0]
    units = along / np.abs(along)
    first = int(distances(segments).argmin())

    def corner(end: int) -> Wedge | None:
        """The first corner met on a walk along the boundary, forwards for ``end`` = 1."""
        here = first
        for _ in segments:
            apex = segments[here, end]
            gaps = np.abs(segments[:, 1 - end] - apex)
            joined = np.flatnonzero(gaps <= _STRAIGHT * abs(along[here]))
            if not len(joined) or abs(apex) > within:
                break
            turns = np.angle(units[joined] / units[here]) * (1 if end else -1)
            turns[np.abs(turns) > np.pi - _STRAIGHT] = -np.pi  # around the tip of a crack
            there, turn = int(joined[turns.argmax()]), turns.max()  # cells may meet in a node only
            if abs(turn) > _STRAIGHT or held[there] != held[here]:
                before, after = (here, there) if end else (there, here)
                return Wedge(apex, units[after], np.pi - turn, (bool(held[after]), bool(held[before])))
            here = there
        return None

    clearances = cross(units, -segments[:, 0])
    foot = -1j * units[first] * clearances[first]
    corners = [wedge for wedge in (corner(0), corner(1)) if wedge]
    nearest = min(corners, key=lambda wedge: abs(wedge.apex), default=None)
    openings = np.angle(-units / units[first])
    facing = np.where((np.abs(openings) < _FACING) & (clearances > 0), distances(segments), np.inf)
    other = int(facing.argmin())
    # A side that ends in the corner is as near as it, but for round-off.
    if facing[other] < (1 - _STRAIGHT) * (abs(nearest.apex) if nearest else within):
        start, end = (first, other) if openings[other] > -_THINNEST else (other, first)
        opening = max(abs(openings[other]), _THINNEST)
        behind = (clearances[end] + clearances[start] * np.cos(opening)) / np.sin(opening)
        apex = -units[start] * (behind + 1j * clearances[start])
        return Wedge(apex, units[start], opening, (bool(held[start]), bool(held[end])))
    return nearest or Wedge(foot, units[first], np.pi, (bool(held[first]), bool(held[first])))
