"""The flow through a place, as a weighted sum of residuals."""

from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.facets import among, facet_integrals, last_of_each
from stomsfem_fx.fem.flux_shares import flux_shares
from stomsfem_fx.fem.loading.conditions import Conditions
from stomsfem_fx.fem.loading.setting import LoadSetting, part_of
from stomsfem_fx.geometry import Place
from stomsfem_fx.geometry.facets import cells_touching
from stomsfem_fx.geometry.periodic import Seam, originals
from stomsfem_fx.parallel.reporting import log


class Outflow(NamedTuple):
    """The parts of a flux. Those through places that tile the boundary add up to the sources."""

    weights: Floats
    """Of the residuals at the mesh's nodes. They vanish but for Dirichlet nodes and periodic sides."""
    neumann: Bools
    """The Neumann facets whose given flow counts."""
    robin: Bools
    """The Robin facets whose flow counts."""
    inner: tuple[Ints, Floats] | None = None
    """Through an inner surface: the cells and the weights of a `Jump`."""


def outflow(setting: LoadSetting, conditions: Conditions, place: Place, key: str) -> Outflow:
    """Out of the domain, wherever that is: through the boundary, or into a drain or a river inside."""
    weights = _through_dirichlet(setting, conditions, place)
    is_drained = among(place.facets, np.concatenate([conditions.facets, conditions.robin.facets]))
    if not (weights.any() or is_drained.any() or place.exterior.any()):
        cure = "for the flow across an inner surface add out_of, a field that is not 0 on one side of it"
        cure = cure if len(place.facets) else "the place holds nodes, but no whole facet"
        raise InputError(
            "a flux is measured on the boundary or where Dirichlet data hold, "
            f"and {conditions.key} has none on this place; {cure}",
            key,
        )
    if not (is_drained | place.exterior).all():
        log.warning("%s leaves out the interior facets of its place that have no Dirichlet data", key)
    weights += _through_seams(setting, conditions, place)
    neumann, robin = (among(own.facets, place.facets) for own in (conditions.neumann, conditions.robin))
    return Outflow(weights, neumann, robin)


def flow_out_of(
    setting: LoadSetting, conditions: Conditions, place: Place, region: Bools, key: str
) -> Outflow:
    """Out of some cells, through the facets of the place that bound them."""
    mesh = setting.mesh
    sides = np.zeros((2, len(mesh.points)), bool)
    sides[0, mesh.cells[region]], sides[1, mesh.cells[~region]] = True, True
    near = mesh.facets(sides.all(axis=0))
    between = near.nodes[(near.other_cells >= 0) & (region[near.cells] != region[near.other_cells])]
    is_inner = among(place.facets, between)
    place = part_of(place, is_inner | (place.exterior & region[place.facet_cells]))
    if not len(place.facets):
        raise InputError("no facet of this place has the cells of out_of on just one of its sides", key)
    if not is_inner.any():
        return outflow(setting, conditions, place, key)
    # A seam that the cells and the place both ignore is like any other plane between cells.
    cut = [seam for seam in setting.seams if _is_cut(seam, place, region)]
    labels = originals(len(mesh.points), [seam for seam in setting.seams if not _is_cut(seam, place, region)])
    # The flow is not known through these facets. Through the rest it is part of the cells' own residual.
    known = [between, conditions.facets[region[conditions.facet_cells]]]
    facets = np.concatenate(known + [seam.facets[region[seam.cells]] for seam in cut])
    facets, weights = facets[last_of_each(facets)], np.zeros(len(mesh.points))
    nodes, shares = flux_shares(mesh.points, facets, among(facets, place.facets), labels)
    weights[nodes] = shares
    weights = weights[labels]
    cells = cells_touching(mesh.cells, weights != 0)
    cells = cells[region[cells]]
    neumann, robin = (
        among(own.facets, place.facets) & region[own.cells] for own in (conditions.neumann, conditions.robin)
    )
    return Outflow(0 * weights, neumann, robin, (cells, weights[mesh.cells[cells]]))


def _is_cut(seam: Seam, place: Place, region: Bools) -> bool:
    lower, upper = (among(facets, place.facets) for facets in seam.facets)
    return bool((lower != upper).any() or (region[seam.cells[0]] != region[seam.cells[1]]).any())


def _through_dirichlet(setting: LoadSetting, conditions: Conditions, place: Place) -> Floats:
    mesh, facets = setting.mesh, conditions.facets
    weights = np.zeros(len(mesh.points))
    lone = np.intersect1d(conditions.nodes, place.nodes)
    if not len(place.facets):
        weights[lone] = 1
        return weights
    if (chosen := among(facets, place.facets)).any():
        nodes, shares = flux_shares(mesh.points, facets, chosen, setting.originals)
        weights[nodes] = shares
        weights = weights[setting.originals]
    if len(lone := np.setdiff1d(lone, facets)):  # points held on their own share among the facets around them
        around = np.concatenate([mesh.boundary_facets, place.facets])
        whole, inside = (
            np.bincount(own.ravel(), facet_integrals(mesh.points, own).ravel(), len(weights))[lone]
            for own in (around[last_of_each(around)], place.facets)
        )
        weights[lone] = np.where(inside > 0, inside, 1.0) / np.where(inside > 0, whole, 1.0)
    return weights


def _through_seams(setting: LoadSetting, conditions: Conditions, place: Place) -> Floats:
    """What leaves through a lower side has come in through the upper one, where the residuals are."""
    points, total = setting.mesh.points, np.zeros(len(setting.mesh.points))
    for seam in setting.seams:
        lower, upper = (among(facets, place.facets).astype(float) for facets in seam.facets)
        if (chosen := upper - lower).any():
            labels = originals(len(points), [other for other in setting.seams if other is not seam])
            facets = np.concatenate([seam.facets[1], conditions.facets])
            nodes, shares = flux_shares(points, facets, np.pad(chosen, (0, len(conditions.facets))), labels)
            total += np.bincount(nodes, shares, len(points))[labels]
    return total
