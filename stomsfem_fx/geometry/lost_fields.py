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
from stomsfem_fx.case.spec import GridChoice, GridField, RegionField, table_field
from stomsfem_fx.case.syntax import AXES, parse
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.fields import GatheredField, cell_values, point_values
from stomsfem_fx.geometry.file_fields import file_data, laid
from stomsfem_fx.geometry.losses import NEGLIGIBLE, Loss, background, grid_losses, sampled_losses, zone_loss
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.overlay import index_between, is_even
from stomsfem_fx.geometry.subsampling import Pieces, all_cells
from stomsfem_fx.geometry.zones import Steps, Zone, find_zones, is_local
from stomsfem_fx.io.grids.reader import CellGrid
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
_SPARSE = 0.8
"""The share of cells with one value from which a grid counts as a few features on a background."""
_MOST_ZONES = 64
"""Each may take some milliseconds. Further ones are seen only by random points."""
_POINTS, _POINTS_IF_ZERO = 1 << 14, 1 << 18
"""Random points for a field that cannot be analysed: a few milliseconds, or more if it seems to be zero."""


class OutsideMeshError(InputError):
    """All of a field lies outside the mesh or in inactive cells."""


def resolved_cell_values(
    field: Any, mesh: Mesh, key: str, *, role: Role = "amount", cure: str = ""
) -> Floats:
    """`cell_values`, checked. ``cure`` is a further remedy for messages, such as "use the load's wells"."""
    values = cell_values(field, mesh, key)
    if not isinstance(field, int | float):
        _Reading(field, key, all_cells(mesh), values, role).report(values, cure)
    return values


def resolved_facet_values(
    field: Any, mesh: Mesh, facets: Ints, cells: Ints, key: str, *, role: Role = "amount", cure: str = ""
) -> Floats:
    """The checked values at the midpoints of (facets, vertices). ``cells`` has a cell for each facet."""
    elements = Pieces(mesh, cells, facets)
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
        _Reading(field, key, Pieces(mesh, facet_cells, facets), level, "shape", True).report(values, "")
    return values


def warn_of_skipped_labels(field: Any, labels: Floats, used: Floats, mesh: Mesh, key: str) -> None:
    """For a field of whole numbers with the values ``labels``, in the cells where ``used`` is not zero."""
    if not isinstance(field, str) or (labels != np.round(labels)).any():
        return
    rule = all_cells(mesh).glance
    seen = _Reading(field, key, all_cells(mesh), labels, "shape").at(rule.points, rule.owners)
    seen = seen[used[rule.owners] != 0]
    skipped = seen[(seen == np.round(seen)) & ~np.isin(seen, labels)]
    if len(skipped) > _SHARE_TO_WARN * len(seen):
        cause = "values such as %g lie between the cells' midpoints and get no variable; refine the mesh"
        log.warning(f"%s: {cause}", key, skipped[0])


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
    elements: Pieces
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
        if (
            all_lost or (np.abs(values).max() < NEGLIGIBLE and self._only_tails)
        ) and self.role != "coefficient":
            refusal = OutsideMeshError if worst.error is None else InputError
            raise refusal(f"is zero, or all but zero, at every {self._site}: {message}", worst.key)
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
        if (
            not isinstance(self.field, str)
            or not (zones := find_zones(self.field, self.elements.mesh.frame)).is_confined
        ):
            return False
        readings = [self]
        if self.elements.are_facets:  # one expression may serve for several sides, and vanish on some
            readings.append(replace(self, elements=all_cells(self.elements.mesh), at_nodes=False))
        return all(
            zone_loss(zone, one.at, one.elements, one.at_nodes) is False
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
            yield from list(self._in_samples()) or self._beyond_the_mesh()

    def at(self, points: Floats, owners: Ints) -> Floats:
        """NaN, which passes no test for a loss, if the field is defined only where the mesh takes it."""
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
            yield _Finding(self.key, f"{part} is narrower than a {element} and is missed", error)
        elif max(counted, true) > _GROSS * min(counted, true):
            times = f"{counted / true:.2g} times its size" if true else "far more than its size"
            yield _Finding(
                self.key, f"{part} is too narrow for the {element}s and counts {times}", error, False
            )
        elif filled < _THIN and self.role != "amount":
            yield _Finding(self.key, f"{part} is thinner than a {element}, so the mesh tears it", 0.0, False)

    def _in_zones(self, text: str) -> Iterator[_Finding]:
        zones = find_zones(text, self.elements.mesh.frame)
        absent: list[Zone] = []
        present: set[Steps] = set()
        for zone in list(dict.fromkeys(zones.on + zones.inner + zones.off))[:_MOST_ZONES]:
            loss = zone_loss(zone, self.at, self.elements, self.at_nodes)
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
        if is_zero or not self.at_nodes:
            for loss in sampled_losses(self.at, self.values, elements, rule):
                yield from self._judged(loss)

    def _beyond_the_mesh(self) -> Iterator[_Finding]:
        """A function that is zero here is tried in the whole bounding box, also in other units."""
        if self.values.any() or not self.elements.is_whole:
            return
        lower, upper = self.elements.mesh.bounds
        points = np.random.default_rng(0).uniform(lower, upper, (_POINTS, len(lower)))
        for unit in (1, 10, 100, 1000, 1e-3):
            if (np.abs(self.at(unit * points, np.zeros(_POINTS, np.int32))) > 0).any():
                yield self._nowhere("the function's values other than 0 lie")
                return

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
                some = Pieces(
                    mesh, elements.cells[chosen], elements.nodes[chosen] if elements.are_facets else None
                )
                yield from replace(
                    self, field=part, key=key, elements=some, values=self.values[chosen]
                )._findings()

    def _in_grid(self, field: GridField | Floats) -> Iterator[_Finding]:
        """Only for features on a background: a rough field on a coarser mesh is an ordinary approximation."""
        mesh, usual = self.elements.mesh, background(self.values, _SPARSE)
        if usual is None or not self.elements.is_whole:
            return
        if isinstance(field, GridField):
            with silenced():
                data = file_data(field, mesh, self.key)
            if not isinstance(data, CellGrid):
                return
        else:
            data = CellGrid(np.ma.filled(field.astype(float), np.nan), "")
        grid = data.values
        if not np.nan_to_num(grid - usual).any():
            return
        found: list[_Finding] = []
        if grid.ndim > 1:
            edges, is_stretched = laid(data, field if isinstance(field, GridField) else GridChoice(), mesh)
            if mesh.is_full_box and is_stretched and all(map(is_even, edges)):
                for loss in grid_losses(grid, usual, self.values, mesh):
                    found += self._judged(loss)
            else:
                flat = grid.ravel()
                found += replace(self, field=lambda x: flat[index_between(edges, x.T)])._in_samples()
        if not found and not self.values.any():
            cause = "its values other than 0 lie in inactive cells or between midpoints"
            found.append(_Finding(self.key, f"{cause}; check mesh.active, or refine the mesh"))
        yield from found
