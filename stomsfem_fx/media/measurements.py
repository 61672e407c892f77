"""From measurements of kappa at points to what they say about beta on cells."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.medium_spec import MeasurementSpec, MeasurementTable
from stomsfem_fx.case.messages import listed
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.locate import locate_point
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.io.grids.measurement_table import KEY, read_measurements
from stomsfem_fx.media.facies import Facies
from stomsfem_fx.media.medium import Medium, near_cell

MAX_MEASUREMENTS = 2000
"""Their covariance is a dense matrix, which every rank factorises."""
MAX_MEASUREMENTS_TIMES_CELLS = 2_000_000_000
"""The kriged mean evaluates the kernel this many times."""
_NEAREST_CELLS = 32
"""Enough for the cells around one vertex of a usual mesh. If they miss, the whole mesh is searched."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """One for each measured cell, in rising order of the cells."""

    cells: Ints
    lower: Floats
    upper: Floats
    """The bounds on beta plus noise. They are equal, except for facies."""
    noise: Floats
    file: Path | None


def locate_measurements(spec: list[MeasurementSpec] | MeasurementTable, medium: Medium) -> Measurements:
    """Check the measurements against the mesh and the transform, and merge those that share a cell."""
    mesh = medium.mesh
    if isinstance(spec, MeasurementTable):
        table, values, noise = read_measurements(spec.file, spec.keyword, mesh.dim)
        points, source = [tuple(row) for row in table], _Origin(spec.file)
    else:
        values, noise = np.array([(each.value, each.noise) for each in spec]).T
        points, source = [each.at for each in spec], _Origin(None)
    if len(points) > (limit := min(MAX_MEASUREMENTS, MAX_MEASUREMENTS_TIMES_CELLS // len(mesh.cells))):
        cause = f"{len(points):,} measurements are over the limit of {limit:,} for this mesh"
        raise InputError(cause, KEY, source.file)
    cells = _cells_holding(points, mesh, source)
    scale = medium.scale[cells].reshape(len(cells), -1)[:, 0]  # of a tensor, the xx entry
    if isinstance(medium.transform, Facies):
        lower, upper = _class_bounds(medium.transform, values, scale, noise, source)
    else:
        lower = upper = _beta(medium, values, scale, source)

    distinct, firsts = np.unique(cells, return_index=True)
    merged = np.array([lower, upper, noise])[:, firsts]
    for place in np.flatnonzero(np.bincount(cells)[distinct] > 1):
        rows = np.flatnonzero(cells == distinct[place])
        exact = rows[noise[rows] == 0]
        if len(exact) == 0:
            weights = (noise[rows].min() / noise[rows]) ** 2
            mean = np.average(lower[rows], weights=weights)
            merged[:, place] = mean, mean, noise[rows].min() / np.sqrt(weights.sum())
        elif len(others := exact[~np.isclose(lower[exact], lower[exact[0]], rtol=0, atol=1e-12)]):
            raise source.error(
                others[0],
                f"{values[others[0]]:.12g} and {values[exact[0]]:.12g} are both measured without noise in "
                f"the cell {near_cell(mesh, distinct[place])}; keep one, "
                f"{'' if isinstance(medium.transform, Facies) else 'give them noise, '}or refine the mesh",
            )
        else:
            merged[:, place] = lower[exact[0]], upper[exact[0]], 0
    return Measurements(distinct, merged[0], merged[1], merged[2], source.file)


@dataclass(frozen=True)
class _Origin:
    file: Path | None

    def error(self, row: int | np.integer, cause: str, key: str = "value") -> InputError:
        if self.file is None:
            return InputError(cause, f"{KEY}.{row}.{key}")
        return InputError(f"data row {row + 1}: {cause}", KEY, self.file)


def _cells_holding(points: list[tuple[float, ...]], mesh: Mesh, source: _Origin) -> Ints:
    tree = None if mesh.is_structured or len(points) < 10 else KDTree(mesh.midpoints, balanced_tree=False)
    cells = np.empty(len(points), np.intp)
    for row, point in enumerate(points):
        try:
            cells[row] = _cell_holding(point, mesh, tree)
        except InputError as error:
            raise source.error(row, error.cause, "at") from None
    return cells


def _cell_holding(point: tuple[float, ...], mesh: Mesh, tree: KDTree | None) -> int:
    """Of several, the last. Trying the nearest cells first saves a pass over the mesh for each point."""
    if tree is not None and len(point) == mesh.dim:
        near = tree.query(point, _NEAREST_CELLS)[1]
        near = near[near < len(mesh.cells)]
        nodes, vertices = np.unique(mesh.cells[near], return_inverse=True)
        around = Mesh(mesh.points[nodes], vertices.reshape(len(near), -1), mesh.cell_type)
        with suppress(InputError):
            found, weights = locate_point(around, point)
            if weights.min() > 0:  # else it is on a side, which a cell further away may share
                return int(near[found].max())
    return int(locate_point(mesh, point)[0].max())


def _beta(medium: Medium, values: Floats, scale: Floats, source: _Origin) -> Floats:
    transform = medium.transform
    beta = transform.inverse(values / scale)
    for row in np.flatnonzero(~np.isfinite(beta) | (values <= 0))[:1]:
        allowed = f"above {max(transform.minimum, 0) * scale[row]:g}"
        allowed += f" and below {transform.maximum * scale[row]:g}" if transform.name == "tanh" else ""
        raise source.error(
            row, f"the medium cannot be {values[row]:g}: a value is kappa, not beta, and here lies {allowed}"
        )
    return beta


def _class_bounds(
    facies: Facies, values: Floats, scale: Floats, noise: Floats, source: _Origin
) -> tuple[Floats, Floats]:
    for row in np.flatnonzero(noise)[:1]:
        raise source.error(row, 'noise must be 0 with transform = "facies": a value names a class', "noise")
    matches = facies.matches(values / scale)
    for row in np.flatnonzero(matches.sum(axis=1) != 1)[:1]:
        known = listed(f"{value * scale[row]:.7g}" for value in facies.values)
        which = "several classes" if matches[row].any() else "no class"
        raise source.error(row, f"{values[row]:.7g} is the kappa of {which}; here the classes have {known}")
    classes = matches.argmax(axis=1)
    return facies.edges[classes], facies.edges[classes + 1]
