"""One load's Dirichlet, Neumann and Robin conditions, node by node and facet by facet."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case import LoadSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.facets import among, last_of_each
from stomsfem_fx.fem.loading.setting import LoadSetting, require_not_negative
from stomsfem_fx.geometry import Mesh, Place
from stomsfem_fx.geometry.lost_fields import resolved_facet_values, resolved_node_values
from stomsfem_fx.parallel.reporting import log


class FacetData(NamedTuple):
    """A Neumann or Robin condition on each of some distinct facets."""

    facets: Ints
    cells: Ints
    entries: Ints
    """The entry of the case's list that each comes from."""
    values: Floats
    coefficients: Floats
    """1 for Neumann data."""


class Conditions:
    """Where entries of one list overlap the later one holds. Dirichlet data hold over the others, and
    Neumann and Robin conditions add up.
    """

    def __init__(self, setting: LoadSetting, name: str, spec: LoadSpec) -> None:
        self._setting, self._mesh, self.key = setting, setting.mesh, f"loads.{name}"
        self._set_dirichlet(spec.dirichlet)
        self.neumann = self._on_facets("neumann", spec.neumann)
        robin = self._on_facets("robin", spec.robin)
        self.robin = FacetData._make(own[robin.coefficients > 0] for own in robin)

    def _set_dirichlet(self, entries: Sequence[Any]) -> None:
        mesh, keys = self._mesh, [f"{self.key}.dirichlet[{index}]" for index in range(len(entries))]
        places = [
            self._setting.without_seams(own.on, f"{key}.on") for own, key in zip(entries, keys, strict=True)
        ]
        entry_of = np.full(len(mesh.points), -1, dtype=np.int32)
        for index, place in enumerate(places):
            entry_of[place.nodes] = index
        self.nodes = np.flatnonzero(entry_of >= 0).astype(np.int32)
        """The nodes with Dirichlet data."""
        self.entries = entry_of[self.nodes]
        self.values = np.empty(len(self.nodes))
        for index, (entry, place, key) in enumerate(zip(entries, places, keys, strict=True)):
            nodes = self.nodes[self.entries == index]
            if not len(nodes):
                log.warning("%s has no effect: later entries hold on all of its place", key)
                continue
            where = nodes, _touching_cells(mesh, place, nodes)
            self.values[self.entries == index] = resolved_node_values(
                entry.value, mesh, *where, f"{key}.value", facets=place.facets, facet_cells=place.facet_cells
            )
        none = self._nothing()
        facets = np.concatenate([none.facets, *(place.facets for place in places)])
        cells = np.concatenate([none.cells, *(place.facet_cells for place in places)])
        self.facets, self.facet_cells = facets[kept := last_of_each(facets)], cells[kept]

    def _on_facets(self, kind: str, entries: Sequence[Any]) -> FacetData:
        mesh, parts = self._mesh, [self._nothing()]
        for index, entry in enumerate(entries):
            key = f"{self.key}.{kind}[{index}]"
            place = self._setting.without_seams(entry.on, f"{key}.on")
            if not len(place.facets):
                raise InputError("holds nodes but no whole facet for the inflow to cross", f"{key}.on")
            used = ~among(place.facets, self.facets)
            if not used.any():
                log.warning("%s has no effect: Dirichlet data hold on all of its place", key)
                continue
            if place.exterior.any() and not place.exterior[used].all():
                log.warning("%s applies only to the part of its place that is on the boundary", key)
                used &= place.exterior
            facets, cells = place.facets[used], place.facet_cells[used]
            values = resolved_facet_values(entry.value, mesh, facets, cells, f"{key}.value")
            coefficients: Floats = np.ones(len(cells))
            if kind == "robin":
                coefficients = resolved_facet_values(
                    entry.coefficient, mesh, facets, cells, f"{key}.coefficient"
                )
                require_not_negative(coefficients, mesh.points, facets, f"{key}.coefficient")
            parts.append(FacetData(facets, cells, np.full(len(cells), index), values, coefficients))
        joined = [np.concatenate(column) for column in zip(*parts, strict=True)]
        kept = last_of_each(joined[0])
        for index in np.setdiff1d(joined[2], joined[2][kept]):
            cause = "later entries hold on all of its place, and entries do not add up"
            log.warning("%s.%s[%d] has no effect: %s", self.key, kind, index, cause)
        return FacetData._make(own[kept] for own in joined)

    def _nothing(self) -> FacetData:
        numbers, facets = np.zeros(0, np.int32), np.zeros((0, self._mesh.reference.facets.shape[1]), np.int32)
        return FacetData(facets, numbers, numbers, np.zeros(0), np.zeros(0))


def _touching_cells(mesh: Mesh, place: Place, nodes: Ints) -> Ints:
    """A cell at each node, along the place's facets where it has some."""
    cell_of = np.full(len(mesh.points), -1, dtype=np.int32)
    cell_of[place.facets] = place.facet_cells[:, None]
    if (cell_of[nodes] < 0).any():
        cell_of[mesh.cells] = np.arange(len(mesh.cells), dtype=np.int32)[:, None]
        cell_of[place.facets] = place.facet_cells[:, None]
    return cell_of[nodes]
