"""One load's boundary conditions, and the fluxes that they let one measure."""

from collections.abc import Callable

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case import LoadSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.facets import among, facet_integrals, last_of_each
from stomsfem_fx.fem.flux_shares import flux_shares
from stomsfem_fx.geometry import Mesh, Place
from stomsfem_fx.geometry.lost_fields import resolved_facet_values, resolved_node_values
from stomsfem_fx.parallel.reporting import log


class BoundaryData:
    """Where entries overlap the later one holds, and Dirichlet data hold over Neumann data."""

    def __init__(self, mesh: Mesh, name: str, spec: LoadSpec, find: Callable[[str, str], Place]) -> None:
        self._mesh, self._name, self._find = mesh, name, find
        self._set_dirichlet(spec)
        self._set_neumann(spec)

    def _set_dirichlet(self, spec: LoadSpec) -> None:
        mesh = self._mesh
        keys = [f"loads.{self._name}.dirichlet[{index}]" for index in range(len(spec.dirichlet))]
        places = [self._find(entry.on, f"{key}.on") for entry, key in zip(spec.dirichlet, keys, strict=True)]
        entry_of = np.full(len(mesh.points), -1, dtype=np.int32)
        for index, place in enumerate(places):
            entry_of[place.nodes] = index
        self.nodes = np.flatnonzero(entry_of >= 0).astype(np.int32)
        self.entries = entry_of[self.nodes]
        self.values = np.empty(len(self.nodes))
        for index, (entry, place, key) in enumerate(zip(spec.dirichlet, places, keys, strict=True)):
            nodes = self.nodes[self.entries == index]
            if len(nodes):
                cells = _touching_cells(mesh, place, nodes)
                values = resolved_node_values(
                    entry.value,
                    mesh,
                    nodes,
                    cells,
                    f"{key}.value",
                    facets=place.facets,
                    facet_cells=place.facet_cells,
                )
                self.values[self.entries == index] = values
        facets = np.concatenate([place.facets for place in places])
        self._facets = facets[last_of_each(facets)]

    def _set_neumann(self, spec: LoadSpec) -> None:
        points = self._mesh.points
        parts: list[tuple[Ints, Ints, Floats]] = [
            (self._facets[:0], np.zeros(0, dtype=np.int32), np.zeros(0))
        ]
        for index, entry in enumerate(spec.neumann):
            key = f"loads.{self._name}.neumann[{index}]"
            place = self._find(entry.on, f"{key}.on")
            if not len(place.facets):
                raise InputError("holds nodes but no whole facet for the inflow to cross", f"{key}.on")
            used = ~among(place.facets, self._facets)
            if not used.any():
                log.warning("%s has no effect: Dirichlet data hold on all of its place", key)
                continue
            if place.exterior.any() and not place.exterior[used].all():
                log.warning("%s applies only to the part of its place that is on the boundary", key)
                used &= place.exterior
            facets, cells = place.facets[used], place.facet_cells[used]
            values = resolved_facet_values(entry.value, self._mesh, facets, cells, f"{key}.value")
            parts.append((facets, cells, values))
        facets, cells, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        kept = last_of_each(facets)
        self._neumann_facets, self._neumann_cells = facets[kept], cells[kept]
        self._inflow = values[kept, None] * facet_integrals(points, facets[kept])

    def neumann_weights(self) -> tuple[Ints, Floats]:
        """The sorted cells with inflow, and the (cells, vertices) loads that it puts on them."""
        cells, rows = np.unique(self._neumann_cells, return_inverse=True)
        vertices = self._mesh.cells[self._neumann_cells]
        columns = (self._neumann_facets[:, :, None] == vertices[:, None, :]).argmax(axis=2)
        weights = np.zeros((len(cells), vertices.shape[1]))
        np.add.at(weights, (rows[:, None], columns), self._inflow)
        return cells, weights

    def flux(self, where: str, key: str) -> tuple[Floats | None, float]:
        """The outflow through a place: weights of the Dirichlet nodes' residuals, and a constant.

        A node's weight is the share of its Dirichlet facets that lies in the place, so the fluxes
        through places that tile the boundary add up to the source.
        """
        place = self._find(where, key)
        held = among(place.facets, self._facets)
        if len(place.facets):
            measure = self._measure(self._facets)
            weights, chosen = np.zeros(len(self.nodes)), among(self._facets, place.facets)
            weights[measure > 0] = flux_shares(self._mesh.points, self._facets, chosen)[1]
            lone = (measure == 0) & np.isin(self.nodes, place.nodes)
            if lone.any():  # points held on their own share their flux among the facets around them
                around = np.concatenate([self._mesh.boundary_facets, place.facets])
                whole = self._measure(around[last_of_each(around)])[lone]
                inside = self._measure(place.facets)[lone]
                weights[lone] = np.where(inside > 0, inside, 1.0) / np.where(inside > 0, whole, 1.0)
        else:
            weights = np.isin(self.nodes, place.nodes).astype(float)
        if not weights.any() and not place.exterior.any():
            raise InputError(
                f"a flux is measured on the boundary or where Dirichlet data hold, and load {self._name!r} "
                "has none on this place",
                key,
            )
        if not (held | place.exterior).all():
            log.warning("%s leaves out the interior facets of its place that have no Dirichlet data", key)
        inflow = self._inflow[among(self._neumann_facets, place.facets)].sum()
        return (weights if weights.any() else None), 0.0 - float(inflow)

    def _measure(self, facets: Ints) -> Floats:
        """The integral over these facets of each Dirichlet node's shape function."""
        integrals = facet_integrals(self._mesh.points, facets)
        return np.bincount(facets.ravel(), integrals.ravel(), len(self._mesh.points))[self.nodes]


def _touching_cells(mesh: Mesh, place: Place, nodes: Ints) -> Ints:
    """A cell at each node, along the place's facets where it has some."""
    cell_of = np.full(len(mesh.points), -1, dtype=np.int32)
    cell_of[place.facets] = place.facet_cells[:, None]
    if (cell_of[nodes] < 0).any():
        cell_of[mesh.cells] = np.arange(len(mesh.cells), dtype=np.int32)[:, None]
        cell_of[place.facets] = place.facet_cells[:, None]
    return cell_of[nodes]
