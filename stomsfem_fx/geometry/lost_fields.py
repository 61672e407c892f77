"""A field's values on a mesh, with a message if the mesh loses the field or a part of it.

The values are always those of `point_values`. Only the messages come from looking between the points.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.messages import position
from stomsfem_fx.case.spec import GridField, RegionField, table_field
from stomsfem_fx.case.syntax import AXES, parse
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.fields import GatheredField, cell_values, point_values
from stomsfem_fx.geometry.losses import NEGLIGIBLE, Loss, background, sampled_losses, zone_loss
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.subsampling import Elements
from stomsfem_fx.geometry.zones import find_zones, is_local
from stomsfem_fx.io.grids.grid_file import grid_index, read_grid
from stomsfem_fx.parallel.reporting import log, silenced

type Role = Literal["amount", "shape", "coefficient"]
"""What a field is for. An amount, such as a source, is refused if it is lost or its total is grossly wrong.
A shape is refused only if all of it is lost. A coefficient is never refused. Other faults are warnings."""

_GROSS = 2.0
"""The factor by which a zone's size must be wrong. Staircase edges stay below it from three cells across."""
_SHARE_TO_REFUSE, _SHARE_TO_WARN = 0.25, 0.01
"""Of an amount's total: one of five equal wells, and about the error of the mesh itself."""
_THIN = 0.5
"""A zone that fills less of the cells that stand for it is thinner than they are, and may be torn."""
_MOST_ZONES = 64
"""Each may take some milliseconds. Further ones are seen only by random points."""
_POINTS, _POINTS_IF_ZERO = 1 << 14, 1 << 18
"""Random points for a field that cannot be analysed: a few milliseconds, or more if it seems to be zero."""


def resolved_cell_values(
    field: Any, mesh: Mesh, key: str, *, role: Role = "amount", cure: str = ""
) -> Floats:
    """`cell_values`, checked. ``cure`` is a further remedy for messages, such as "use the load's wells"."""
    values = cell_values(field, mesh, key)
    if not isinstance(field, int | float):
        _Reading(field, key, _all_cells(mesh), values, role).report(values, cure)
    return values


def resolved_facet_values(
    field: Any, mesh: Mesh, facets: Ints, cells: Ints, key: str, *, role: Role = "amount", cure: str = ""
) -> Floats:
    """The checked values at the midpoints of (facets, vertices). ``cells`` has a cell for each facet."""
    elements = Elements(mesh, cells, facets)
    values = point_values(field, mesh, elements.midpoints, cells, key)
    _Reading(field, key, elements, values, role).report(values, cure)
    return values


def resolved_node_values(
    field: Any, mesh: Mesh, nodes: Ints, cells: Ints, key: str, *, facets: Ints, facet_cells: Ints
) -> Floats:
    """The checked values at nodes, each with a cell. The facets are those of the place that has the nodes."""
    values = point_values(field, mesh, mesh.points[nodes], cells, key)
    if len(facets) and not isinstance(field, int | float):
        level = np.full(len(facets), np.abs(values).max(initial=0))
        _Reading(field, key, Elements(mesh, facet_cells, facets), level, "shape", True).report(values, "")
    return values


def _all_cells(mesh: Mesh) -> Elements:
    """Kept with the mesh, like its cached properties, since every mode of a medium needs the same."""
    if "_all_cells" not in vars(mesh):
        vars(mesh)["_all_cells"] = Elements(replace(mesh))  # of a copy: a cycle would delay freeing it
        vars(vars(mesh)["_all_cells"].mesh)["midpoints"] = mesh.midpoints
    elements: Elements = vars(mesh)["_all_cells"]
    return elements


class _Finding(NamedTuple):
    key: str
    cause: str
    error: float | None = None
    """That of the field's integral. None if the part lies nowhere in the mesh, where refining is no cure."""
    is_lost: bool = True
    """Whether the mesh has nothing of it."""


@dataclass(frozen=True, eq=False)
class _Reading:
    """A field with the values that some cells or facets have taken from it."""

    field: Any
    key: str
    elements: Elements
    values: Floats
    role: Role
    at_nodes: bool = False
    """If so, each of ``values`` is only the largest size at any node."""

    def report(self, values: Floats, cure: str) -> None:
        findings = list(self._findings())
        if not findings:
            return
        total = float(np.abs(self.values) @ self.elements.sizes)
        error = sum(finding.error or 0.0 for finding in findings)
        worst = max(findings, key=lambda finding: finding.error or 0.0)
        all_lost = worst.is_lost and (total <= NEGLIGIBLE * error or np.abs(values).max() < 1e-100)
        if self.role == "amount" and error < _SHARE_TO_WARN * total:
            worst = next((finding for finding in findings if finding.error is None), worst)
            if worst.error is not None:
                return
        message = worst.cause
        if worst.error is not None:
            message += f"; refine the mesh or widen it{f', or {cure}' if cure else ''}"
        if (all_lost or self._only_tails) and self.role != "coefficient":
            raise InputError(f"is zero, or all but zero, at every {self._site}: {message}", worst.key)
        if self.role == "amount" and error > _SHARE_TO_REFUSE * total:
            raise InputError(f"its total on this mesh is grossly wrong: {message}", worst.key)
        log.warning("%s: %s", worst.key, message)

    @property
    def _site(self) -> str:
        return (
            "node" if self.at_nodes else "facet's midpoint" if self.elements.are_facets else "cell's midpoint"
        )

    @cached_property
    def _only_tails(self) -> bool:
        """Whether all of an expression's terms are peaks or zones that lie nowhere in the mesh."""
        if not isinstance(self.field, str) or not (zones := find_zones(self.field)).is_confined:
            return False
        whole = replace(self, elements=_all_cells(self.elements.mesh), at_nodes=False)
        readings = [self] if self.elements.is_whole else [self, whole]
        return all(
            zone_loss(zone, one._at, one.elements, one.at_nodes) is False
            for zone in zones.on
            for one in readings
        )

    def _findings(self) -> Iterator[_Finding]:
        field = table_field(self.field) if isinstance(self.field, Mapping) else self.field
        if not len(self.values):
            return
        if isinstance(field, RegionField):
            yield from self._in_regions(field)
        elif isinstance(field, GridField | np.ndarray):
            yield from self._in_grid(field)
        elif isinstance(field, str):
            if any(axis in parse(field) for axis in AXES):
                yield from list(self._in_zones(field)) or self._in_samples()
        elif isinstance(field, GatheredField):
            if not self.values.any():  # it is costly to evaluate
                yield from self._in_samples()
        elif callable(field):
            yield from self._in_samples()

    def _at(self, points: Floats, owners: Ints) -> Floats:
        """Zero if the field is defined only where the mesh takes it, which nothing forbids."""
        with suppress(Exception), np.errstate(all="ignore"):
            return point_values(self.field, self.elements.mesh, points, self.elements.cells[owners], self.key)
        return np.full(len(points), np.nan)

    def _judged(self, loss: Loss) -> Iterator[_Finding]:
        counted, true, height, point, filled = loss
        part, error = (
            f"the part near {position(float(f'{x:.6g}') for x in point)}",
            abs(true - counted) * height,
        )
        element = "facet" if self.elements.are_facets else "cell"
        if not height > 0:
            return
        if counted <= NEGLIGIBLE * true and true > 0:
            yield _Finding(
                self.key, f"{part} is narrower than a {element} and misses every {self._site}", error
            )
        elif max(counted, true) > _GROSS * min(counted, true):
            times = f"{counted / true:.2g} times its size" if true else "far more than its size"
            yield _Finding(
                self.key, f"{part} is too narrow for the {element}s and counts {times}", error, False
            )
        elif filled < _THIN and self.role != "amount":
            yield _Finding(self.key, f"{part} is thinner than a {element}, so the mesh tears it", 0.0, False)

    def _in_zones(self, text: str) -> Iterator[_Finding]:
        zones = find_zones(text)
        absent, present = [], set()
        for zone in list(dict.fromkeys(zones.on + zones.inner + zones.off))[:_MOST_ZONES]:
            loss = zone_loss(zone, self._at, self.elements, self.at_nodes)
            if isinstance(loss, Loss):
                yield from self._judged(loss)
            if loss is not False:
                present.update(zone)
            elif zone in zones.on:
                absent.append(zone)
        stray = self.elements.is_whole and any(is_local(zone) and set(zone) - present for zone in absent)
        if stray or (absent and self._only_tails):
            yield self._nowhere("a condition or peak of the expression lies")

    def _nowhere(self, subject: str) -> _Finding:
        points = self.elements.mesh.points
        return _Finding(
            self.key,
            f"{subject} outside the mesh or in inactive cells, or has no width; check its coordinates and "
            f"their units: the mesh spans {position(points.min(axis=0))} to {position(points.max(axis=0))}",
        )

    def _in_samples(self) -> Iterator[_Finding]:
        elements, is_zero = self.elements, not self.values.any()
        if isinstance(self.field, str) and not is_zero:
            rule = elements.glance
        else:
            thorough = is_zero and not isinstance(self.field, GatheredField) and not elements.are_facets
            rule = elements.scattered(_POINTS_IF_ZERO if thorough else _POINTS)
        floor = 0.0
        for loss in sampled_losses(self._at, self.values, elements, rule):
            if elements.are_facets and not floor:
                # A field that vanishes on a curved side is not quite zero on the chords, but grows inwards.
                inwards = self._at(elements.mesh.midpoints[elements.cells], np.arange(len(elements.cells)))
                floor = np.nan_to_num(0.5 * np.abs(inwards) @ elements.sizes)
            if max(loss.true, loss.counted) > floor and not self.at_nodes:
                yield from self._judged(loss)

    def _in_regions(self, field: RegionField) -> Iterator[_Finding]:
        mesh, elements = self.elements.mesh, self.elements
        owner = np.zeros(len(mesh.cells), np.int32)
        for number, name in enumerate(field.regions, start=1):
            owner[mesh.cell_groups[name]] = number
        parts = {"default": field.default} | {f"regions.{name}": part for name, part in field.regions.items()}
        in_mesh = np.bincount(owner, minlength=len(parts))
        for number, (name, part) in enumerate(parts.items()):
            key, is_number = f"{self.key}.{name}", isinstance(part, int | float)
            if number and not in_mesh[number] and not (is_number and part == field.default == 0):
                yield _Finding(key, "the group has no cell that is active and in no later group of the table")
            elif not is_number and len(chosen := np.flatnonzero(owner[elements.cells] == number)):
                some = Elements(
                    mesh, elements.cells[chosen], elements.nodes[chosen] if elements.are_facets else None
                )
                yield from replace(
                    self, field=part, key=key, elements=some, values=self.values[chosen]
                )._findings()

    def _in_grid(self, field: GridField | Floats) -> Iterator[_Finding]:
        """Only for features on a background: a rough field on a coarser mesh is an ordinary approximation."""
        mesh, usual = self.elements.mesh, background(self.values)
        if usual is None or not self.elements.is_whole:
            return
        if isinstance(field, GridField):
            with silenced():
                grid = read_grid(
                    field.file, self.key, field.keyword, field.column, field.cells, mesh.unrefined_grid
                )
            grid = grid if field.layer is None else grid[field.layer - 1]
        else:
            grid = np.ma.filled(field.astype(float), np.nan)
        excess = np.abs(np.nan_to_num(grid - usual, posinf=0, neginf=0))
        if not excess.any():
            return
        found: list[_Finding] = []
        if grid.ndim > 1 and mesh.is_full_box:
            counted = float(np.abs(self.values - usual) @ mesh.volumes)
            unseen = excess.ravel().copy()
            unseen[grid_index(grid.shape, mesh.midpoints, mesh.bounds)] *= 0.5
            counts = [*grid.shape[::-1], 1][:3]
            if mesh.dim == 2:
                del counts[max(axis for axis in range(3) if counts[axis] == 1)]
            centre = (np.array(np.unravel_index(unseen.argmax(), counts[::-1])[::-1]) + 0.5) / counts
            point = mesh.bounds[0] + centre * (mesh.bounds[1] - mesh.bounds[0])
            found += self._judged(Loss(counted, float(excess.mean() * mesh.volumes.sum()), 1.0, point))
        elif grid.ndim > 1:
            flat = grid.ravel()
            found += replace(
                self, field=lambda x: flat[grid_index(grid.shape, x.T, mesh.bounds)]
            )._in_samples()
        if not found and not self.values.any():
            cause = "its values other than 0 lie in inactive cells or between midpoints"
            found.append(_Finding(self.key, f"{cause}; check mesh.active, or refine the mesh"))
        yield from found
