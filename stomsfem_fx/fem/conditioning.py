"""Where a load's terms differ so much in size that round-off, or the mesh, spoils the answer."""

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.messages import position
from stomsfem_fx.fem.couplings import Links
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.loads import Load
from stomsfem_fx.parallel.reporting import log

MOST_RATIO = 1e9
"""Of `Conditioning`. Round-off then costs about 1e-7. Beyond it a solve must be refined, as lanes cannot."""
_MOST_EXCHANGE = 0.5
"""Of the flow that the data's whole range drives through one cell. At this, fluxes are some percent off."""
_MOST_DECAY = 3.0
"""A reaction's conductance over its cell's. At this, u falls by e within a cell, and a flux is 8% off."""
_SAME_VALUE = 1e-9
"""Values that differ by less than this share differ by round-off."""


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


def warn_of_thin_layers(fem: Discretisation, load: Load, kappa: Floats) -> None:
    """Where a strong film or reaction meets another value of u, u changes within less than a cell."""
    if load.couplings is None:
        return
    given, levels = np.full(len(load.on(fem).points), np.nan), load.datum_nodes
    given[load.dirichlet_nodes[levels]] = load.dirichlet_values[levels]
    if load.couplings.film and any(output.flux_weights is not None for output in load.outputs):
        _warn_of_a_film(fem, load, kappa, load.couplings.film, given)
    if load.couplings.reaction:
        _warn_of_a_reaction(fem, load, kappa, load.couplings.reaction, given)


def _warn_of_a_reaction(fem: Discretisation, load: Load, kappa: Floats, links: Links, given: Floats) -> None:
    mesh, cells, totals = fem.mesh, links.cells, links.matrices.totals
    rest = load.source[cells] * mesh.volumes[cells] / totals  # the u towards which the reaction pulls
    gaps = np.nan_to_num(abs(given[mesh.cells[cells]] - rest[:, None])).max(axis=1)
    decay = totals / (kappa[cells] * fem.operator.conductances(cells))
    values = np.r_[given[np.isfinite(given)], rest[decay > _MOST_DECAY]]
    span = max(np.ptp(values), _SAME_VALUE * abs(values).max())
    if (decay * gaps).max() > _MOST_DECAY * span:
        log.warning(
            "loads.%s: near %s the reaction takes u from its Dirichlet value within less than a cell, so "
            "fluxes and extremes there are wrong; refine the mesh",
            *(load.name, position(mesh.midpoints[cells[(decay * gaps).argmax()]])),
        )


def _warn_of_a_film(fem: Discretisation, load: Load, kappa: Floats, film: Links, given: Floats) -> None:
    """u stays right, but the film short-circuits the values, and that flow passes for a flux."""
    mesh = fem.mesh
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
