"""Where a load's terms differ so much in size that round-off, or the mesh, spoils the answer."""

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.messages import position
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.loads import Load
from stomsfem_fx.parallel.reporting import log

_MOST_EXCHANGE = 0.5
"""Of the flow that the data's whole range drives through one cell. At this, fluxes are some percent off."""


class Conditioning:
    """Round-off costs about 1e-16 times the largest of three ratios.

    They are the contrast of the conductivity; a film's or a reaction's conductance over that of its cell;
    and, if nothing else holds u, the conductance of all cells over that of all films and reactions.
    """

    def __init__(self, fem: Discretisation, dirichlet_nodes: Ints) -> None:
        self._fem, self._fixed = fem, None
        links = [own for own in (fem.couplings.links if fem.couplings else ()) if not own.follows_kappa]
        if links:
            cells = np.concatenate([own.cells for own in links])
            totals = np.concatenate([own.matrices.totals for own in links])
            self._conductances = fem.operator.conductances(np.arange(len(fem.mesh.cells)))
            self._fixed = np.bincount(cells, totals, len(self._conductances))
            is_given = dirichlet_nodes < len(fem.mesh.points)
            if fem.couplings and (originals := fem.couplings.originals) is not None:
                is_given &= np.isin(dirichlet_nodes, originals)
            self._is_held = bool(is_given.any())

    def of(self, kappa: Floats) -> Floats:
        """The largest ratio, for kappa of shape (..., cells)."""
        ratio = contrasts(self._fem, kappa)
        if self._fixed is None:
            return ratio
        ratio = np.maximum(ratio, (self._fixed / self._conductances / kappa).max(axis=-1))
        return ratio if self._is_held else np.maximum(ratio, kappa @ self._conductances / self._fixed.sum())


def contrasts(fem: Discretisation, kappa: Floats) -> Floats:
    """The largest conductivity over the least, for kappa of shape (..., cells)."""
    conductivity = kappa * fem.scale.reshape(len(fem.scale), -1)[:, 0]
    return conductivity.max(axis=-1) / conductivity.min(axis=-1)


def warn_of_stiff_films(fem: Discretisation, load: Load, kappa: Floats) -> None:
    """A film that conducts far better than its cell short-circuits unequal values that meet at a node.

    u stays right, but the flow from one value to the other passes for a flux through their places.
    """
    film = load.couplings.film if load.couplings else None
    if film is None or all(output.flux_weights is None for output in load.outputs):
        return
    mesh, own = fem.mesh, load.on(fem)
    given, levels = np.full(len(own.points), np.nan), load.datum_nodes
    given[load.dirichlet_nodes[levels]] = load.dirichlet_values[levels]
    facets, corners = np.nonzero(film.matrices.at(np.arange(len(film.cells))).any(axis=2))
    nodes, values = mesh.cells[film.cells[facets], corners], given[film.terminals[facets]]
    lowest, highest = given.copy(), given.copy()
    np.fmin.at(lowest, nodes, values)
    np.fmax.at(highest, nodes, values)
    biot = film.matrices.totals / (kappa[film.cells] * fem.operator.conductances(film.cells))
    exchange = biot[facets] * (highest - lowest)[nodes] / 2
    if exchange.max() > _MOST_EXCHANGE * (np.nanmax(given) - np.nanmin(given)):
        worst = exchange.argmax()
        log.warning(
            "loads.%s.robin: unequal values meet at %s, where the film conducts %.2g times as well as a "
            "cell, so a flux through a place that ends near there is wrong; refine the mesh or use dirichlet",
            *(load.name, position(mesh.points[nodes[worst]]), biot[facets[worst]]),
        )
