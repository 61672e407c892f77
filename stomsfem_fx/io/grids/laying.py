"""Where on a mesh the cells of a file's grid lie."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.overlay import grid_axes, is_even
from stomsfem_fx.io.grids.numbers import COORDINATE_ROUNDING
from stomsfem_fx.io.grids.reader import CellGrid

_SLACK = 1e-3
"""Of a cell: how far a point may lie beyond a grid, or two lengths differ and still be the same."""
_OTHER_UNITS = (0.3048, 1 / 0.3048, 1e-3)
"""Metres for feet, feet for metres, kilometres for metres. No part of a grid has such ratios by chance."""

type _Edges = dict[int, Floats]
"""The sides of a grid's cells along those axes of the mesh for which the file gives them."""


class Laying(NamedTuple):
    """A grid on a mesh."""

    edges: list[Floats]
    """For each axis of the mesh, the sides of the grid's cells."""
    is_stretched: bool
    """Whether it covers the bounding box. Otherwise it lies at its own coordinates."""


def lay(grid: CellGrid, mesh: Mesh, stretch: bool | None = None, mesh_scale: Any = 1.0) -> Laying:
    """``stretch`` is the field's key of that name. `check_covered` tells whether the result will do."""
    counts = grid_axes(grid.values.shape, mesh.dim)
    given = [np.asarray(edges, dtype=float) for edges in grid.edges or ()]
    own = {
        at: given[axis]
        for at, axis in enumerate(counts)
        if axis < len(given) and np.isfinite(given[axis]).all()
    }
    edges = [_over_the_box(count, at, mesh) for at, count in enumerate(counts.values())]
    is_stretched = bool(stretch) or not (grid.is_placed and own)
    if not is_stretched:
        own = _in_mesh_units(own, mesh, mesh_scale)
        is_stretched = stretch is None and _stands_for_the_box(own, mesh)
    for at, sides in own.items():
        lower, upper = mesh.bounds[:, at]
        edges[at] = lower + (sides - sides[0]) / np.ptp(sides) * (upper - lower) if is_stretched else sides
    return Laying(edges, is_stretched)


def check_covered(laying: Laying, points: Floats, mesh: Mesh) -> None:
    """Refuse points beyond the grid."""
    if laying.is_stretched or not len(points):
        return
    for edges, along in zip(laying.edges, points.T, strict=True):
        slack = _SLACK * np.diff(edges).min()
        if along.min() < edges[0] - slack or along.max() > edges[-1] + slack:
            raise InputError(
                f"the file's grid spans {extent(laying.edges)} and does not cover the mesh, which spans "
                f"{extent(list(mesh.bounds.T))}; move the mesh with mesh.origin and mesh.size, make it from "
                "the grid with mesh.file, or lay the grid over the mesh with stretch = true"
            )


def check_resolved(laying: Laying, mesh: Mesh) -> None:
    """Refuse a box that has cells enough for an unequal grid, but does not follow its layers."""
    counts = mesh.unrefined_grid or ()
    for at, (edges, count) in enumerate(zip(laying.edges, counts, strict=False)):
        spans_the_box = np.abs(edges[[0, -1]] - mesh.bounds[:, at]).max() <= _SLACK * np.diff(edges).min()
        if not spans_the_box or len(edges) - 1 > count or is_even(edges):
            continue
        lines = _over_the_box(count * _parts(mesh), at, mesh)
        if len(edges) - 1 == count:
            is_alike = (
                np.abs(_over_the_box(count, at, mesh) - edges).max()
                <= COORDINATE_ROUNDING * np.diff(edges).min()
            )
        else:
            is_alike = np.histogram((lines[1:] + lines[:-1]) / 2, edges)[0].all()
        if not is_alike:
            raise InputError(
                f"the grid's cells are unequal along {'xyz'[at]}, and the mesh misses or distorts the thin "
                "ones; make it with mesh.file or mesh.edges, or accept that with stretch = true"
            )


def _parts(mesh: Mesh) -> int:
    """Into how many ``mesh.refine`` cut each edge."""
    if mesh.parent is None or mesh.parent_cell is None:
        return 1
    return round(float(np.bincount(mesh.parent_cell).max()) ** (1 / mesh.dim))


def extent(edges: Sequence[Floats]) -> str:
    """Such as ``[0, 2] x [0, 1]``."""
    return " x ".join(f"[{own[0]:.10g}, {own[-1]:.10g}]" for own in edges)


def _over_the_box(count: int, axis: int, mesh: Mesh) -> Floats:
    """Equal cells, unless the mesh is a box of unequal ones with this count, before or after refinement."""
    lower, upper = mesh.bounds[:, axis]
    lines, fewest = mesh.grid_lines or (mesh.parent or mesh).grid_lines, mesh.unrefined_grid
    if lines and fewest and count % fewest[axis] == 0 and (len(lines[axis]) - 1) % count == 0:
        return lower + (upper - lower) * lines[axis][:: (len(lines[axis]) - 1) // count]
    return lower + (upper - lower) * np.linspace(0, 1, count + 1)


def _in_mesh_units(own: _Edges, mesh: Mesh, mesh_scale: Any) -> _Edges:
    """Under ``mesh.scale`` a grid may have the units of the mesh file or of the mesh: the closer fit."""
    factors = np.broadcast_to(mesh_scale, mesh.dim)
    scaled = {at: sides * factors[at] for at, sides in own.items()}

    def misfit(edges: _Edges) -> tuple[bool, float]:
        ratios = [np.ptp(sides) / np.ptp(mesh.bounds[:, at]) for at, sides in edges.items()]
        return _is_apart(edges, mesh), float(np.abs(np.log(ratios)).sum())

    return min(scaled, own, key=misfit)


def _is_apart(own: _Edges, mesh: Mesh) -> bool:
    return any(sides[0] >= mesh.bounds[1, at] or sides[-1] <= mesh.bounds[0, at] for at, sides in own.items())


def _is_the_box_in_other_terms(own: _Edges, mesh: Mesh) -> bool:
    """Whether a box at 0 has the grid's cells, perhaps divided, in coordinates of a customary other kind."""
    box, sides = mesh.unrefined_grid, mesh.bounds[1]
    if (
        box is None
        or mesh.bounds[0].any()
        or len(own) < 2
        or any(box[at] % (len(e) - 1) for at, e in own.items())
    ):
        return False

    def spans(ends: Floats) -> bool:
        return all(
            np.abs(e[[0, -1]] - ends[:, at]).max() <= COORDINATE_ROUNDING * np.diff(e).min()
            for at, e in own.items()
        )

    half = np.array([np.diff(own[at])[0] / 2 if at in own else 0 for at in range(mesh.dim)])
    numbered = [np.array([[0] * mesh.dim, box]) + first - 0.5 for first in (0, 1)]
    is_numbered = all(len(e) - 1 == box[at] for at, e in own.items()) and any(map(spans, numbered))
    return (
        any(spans(mesh.bounds * factor) for factor in _OTHER_UNITS)
        or any(spans(mesh.bounds - shift) for shift in (sides / 2, half))  # from the centre, or of corners
        or (is_numbered and any(sides[at] > e[-1] for at, e in own.items()))
    )


def _stands_for_the_box(own: _Edges, mesh: Mesh) -> bool:
    """Whether the mesh is plainly the file's grid, though perhaps with another origin or unit."""
    lower, upper = mesh.bounds
    sides, box = upper - lower, mesh.unrefined_grid
    same_counts = box is not None and all(len(edges) - 1 == box[at] for at, edges in own.items())
    same_lengths = all(abs(np.ptp(e) - sides[at]) <= _SLACK * np.diff(e).min() for at, e in own.items())
    # The coordinates of values may be those of their cells' corners.
    shifted = [
        at
        for at, edges in own.items()
        if (
            np.abs(edges[[0, -1]] - mesh.bounds[:, at])
            > (0.5 + COORDINATE_ROUNDING) * np.diff(edges)[[0, -1]]
        ).any()
    ]
    if _is_the_box_in_other_terms(own, mesh):
        return True
    if not shifted:
        return same_counts
    if lower[shifted].any():
        return False
    # A box starts at 0 and has sides of 1 unless the case says otherwise, so these may mean nothing.
    divided = {at: edges for at, edges in own.items() if len(edges) > 2}
    within_a_cell = all(sides[at] <= (1 + _SLACK) * np.diff(e).max() for at, e in divided.items())
    if _is_apart(own, mesh) or (shifted == [2] and same_lengths):
        return same_counts or same_lengths
    if same_counts and (
        within_a_cell or all(np.ptp(e) * (len(e) - 1) <= sides[at] for at, e in divided.items())
    ):
        return True
    covers = all(
        max(e[0] - lower[at], upper[at] - e[-1]) <= COORDINATE_ROUNDING * np.diff(e).min()
        for at, e in own.items()
    )
    if covers and divided and (same_counts or (within_a_cell and (sides == 1).all())):
        raise InputError(
            f"the file's grid spans {extent(list(own.values()))}, and the mesh only "
            f"{extent(list(mesh.bounds.T))}; say stretch = true to lay all of the grid over the mesh, "
            "or stretch = false to read that part"
        )
    return False
