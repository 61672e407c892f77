"""A well's connection to the cells that its wall passes through."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.wells.calibration import Calibration
from stomsfem_fx.fem.wells.plan import IsotropicPlan, Surroundings, diameters, in_plan
from stomsfem_fx.fem.wells.wall import Strands, circle, cut_lines
from stomsfem_fx.geometry.locate import BOUNDARY_SLACK
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.parallel.reporting import log

_FEWEST_LINES, _MOST_LINES, _LINES_PER_CELL = 64, 1024, 8
"""Around the wall. The fewest suit a wall that a boundary cuts; the most bound a dense solve."""
_SAME_ANISOTROPY = 0.01
"""Tensors this close share a calibration, since u depends on their shape only through a logarithm."""
_LEAST_RADIUS = 1e-12
"""Of the mesh's width. Below it the wall cannot be told from the axis."""
_NOTABLE_LOSS = 0.01
"""The share of a screen that may lie outside the mesh without a warning."""


class Completion(NamedTuple):
    """One row for each cell that the well's wall passes through.

    With w the well's u, the rate into a cell is kappa * conductance * (w - weights @ u at its nodes).
    """

    cells: Ints
    """(n,) distinct and sorted."""
    weights: Floats
    """(n, k): the mean of each shape function of the cell over its piece of the wall. Rows sum to 1."""
    conductances: Floats
    """(n,) positive, for kappa = 1, including the cell's scale."""


def complete_well(
    fem: Discretisation,
    at: Sequence[float],
    radius: float,
    screen: Sequence[float] | None,
    held: Ints,
    key: str,
) -> Completion:
    """Connect a vertical well at [x, y] to the mesh, so that its u does not depend on the cells' size.

    ``screen`` is the range of z that is open, by default all. ``held`` is the nodes where u is given.
    """
    centre, radius = _checked_circle(fem.mesh, at, radius, key)
    around = Surroundings(fem.mesh, centre)
    feet, wall = _wall(around, centre, radius, key)
    screened = wall if screen is None else _screened(fem.mesh, wall, screen, key)

    cells, index = np.unique(screened.cells, return_inverse=True)
    tensors, strengths = _split_scale(fem.scale[cells], fem.mesh.dim)
    weights, conductances = np.empty((len(cells), fem.mesh.cells.shape[1])), np.empty(len(cells))
    for alike in _runs_of_like_anisotropy(tensors[index], screened):
        tensor = _split_scale(tensors[index[alike]].mean(axis=0, keepdims=True), fem.mesh.dim)[0][0]
        calibration = Calibration(around, feet, wall, held, IsotropicPlan(tensor), key)
        for own, means, values in calibration.rows(screened.select(alike)):
            rows = np.searchsorted(cells, own)
            weights[rows], conductances[rows] = means, values
    return Completion(cells, weights, conductances * strengths)


def _checked_circle(mesh: Mesh, at: Sequence[float], radius: float, key: str) -> tuple[Floats, float]:
    centre = np.array(at, dtype=float)
    if centre.shape != (2,) or not np.isfinite(centre).all():
        hint = "; a well is vertical, and z = [from, to] gives its screen" if mesh.dim == 3 else ""
        raise InputError(f"needs two finite numbers, [x, y]{hint}", f"{key}.at")
    width = np.ptp(mesh.bounds[:, :2], axis=0).min()
    if not radius > 0:
        raise InputError("must be positive", f"{key}.radius")
    if radius < _LEAST_RADIUS * width:
        raise InputError(f"is lost in round-off on a mesh {width:g} wide", f"{key}.radius")
    if 2 * radius >= width:
        raise InputError(
            f"a well of radius {radius:g} does not fit in a mesh {width:g} wide; give it in the mesh's units",
            f"{key}.radius",
        )
    return centre, float(radius)


def _wall(around: Surroundings, centre: Floats, radius: float, key: str) -> tuple[Floats, Strands]:
    """The points of the wall's circle, and the strands of the lines through them."""
    cells = around.cells_within(np.full(2, radius))
    feet = circle(radius, _FEWEST_LINES)
    wall = cut_lines(around, cells, feet)
    if len(wall.cells):
        sizes = diameters(in_plan(around.corners(np.unique(wall.cells))))
        # A small circle stands for the axis, which may lie on the boundary.
        axis = circle(min(radius, BOUNDARY_SLACK * float(sizes.max())), _FEWEST_LINES)
        if axis[0, 0] == feet[0, 0] or len(cut_lines(around, cells, axis).cells):
            count = min(8 * round(_LINES_PER_CELL * 2 * np.pi * radius / np.median(sizes) / 8), _MOST_LINES)
            if count > len(feet):
                feet = circle(radius, count)
                wall = cut_lines(around, cells, feet)
            return feet, wall
    lower, upper = around.mesh.bounds[:, :2]
    within = ((lower <= centre) & (centre <= upper)).all()
    hint = "in a hole, an inactive cell or beyond its edge" if within else "beyond its bounding box"
    raise InputError(
        f"the well at {position(centre)} is outside the mesh, {hint}; "
        f"the mesh spans {position(lower)} to {position(upper)}",
        f"{key}.at",
    )


def _screened(mesh: Mesh, wall: Strands, screen: Sequence[float], key: str) -> Strands:
    if mesh.dim == 2:
        raise InputError("a well in a 2D mesh has no screen; leave z out", f"{key}.z")
    ends = np.array(screen, dtype=float)
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise InputError("needs two different finite numbers, [from, to]", f"{key}.z")
    bottom, top = np.sort(ends)
    screened = wall.between(bottom, top)
    lowest, highest = wall.bottoms.min(), wall.tops.max()
    span = f"at this well the mesh spans z = {lowest:.8g} to {highest:.8g}"
    if not len(screened.cells):
        raise InputError(f"the screen from {bottom:.8g} to {top:.8g} meets no cell; {span}", f"{key}.z")
    lost = 1 - (min(top, highest) - max(bottom, lowest)) / (top - bottom)
    if lost > _NOTABLE_LOSS:
        log.warning(
            "%s.z: %.0f%% of the screen is outside the mesh and is left out; %s", key, 100 * lost, span
        )
    return screened


def _split_scale(scale: Floats, dim: int) -> tuple[Floats, Floats]:
    """Tensors (n, dim, dim) whose horizontal parts have the determinant 1, and the factors taken out."""
    tensors = scale if scale.ndim == 3 else scale.reshape(len(scale), -1, 1) * np.eye(dim)
    strengths = np.sqrt(np.linalg.det(tensors[:, :2, :2]))
    return tensors / strengths[:, None, None], strengths


def _runs_of_like_anisotropy(tensors: Floats, strands: Strands) -> Iterator[Bools]:
    """Masks of the strands of whole cells that adjoin in z and have the same horizontal anisotropy."""
    shapes = np.log(tensors[:, 0, 0]) + 1j * np.arcsinh(tensors[:, 0, 1])
    kinds = np.unique(np.round(shapes / _SAME_ANISOTROPY), return_inverse=True)[1]
    index = np.unique(strands.cells, return_inverse=True)[1]
    bottoms, tops = np.full(index.max() + 1, np.inf), np.full(index.max() + 1, -np.inf)
    np.minimum.at(bottoms, index, strands.bottoms)
    np.maximum.at(tops, index, strands.tops)
    slack = 1e-6 * (tops - bottoms).max()
    for kind in range(kinds.max() + 1):
        own = np.unique(index[kinds == kind])
        own = own[np.argsort(bottoms[own], kind="stable")]
        gaps = bottoms[own[1:]] > np.maximum.accumulate(tops[own])[:-1] + slack
        for run in np.split(own, np.flatnonzero(gaps) + 1):
            yield np.isin(index, run)
