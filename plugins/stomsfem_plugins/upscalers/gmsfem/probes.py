"""The loads that the space is trained on: the case's own, and generic ones that stand for future loads."""

from functools import cached_property
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from stomsfem_fx.fem import Constraints, Functional
from stomsfem_fx.interfaces import Floats, Ints, UpscalingContext

_MOST_PLACES = 12
"""Each costs a solve in every draw, so further Dirichlet places share their probes."""
_FLAT = 1e-4
"""Of the mesh's extent. Dirichlet nodes that span less along an axis lie on a flat side."""
_ROUND_OFF = 1e-12
"""A probe is a mix of others only if it matches to this relative error."""

# Shares of the training, each for a family of probes, beside 1 for the case's own loads. They only rank
# the traces: the threshold is then set by measured errors.
_CONSTANT_SOURCE = 0.5
_VARYING_SOURCES = 0.6
_NOISE = 0.1
_PLACES = 0.5
_LINEAR_DATA = 0.1


class Probes:
    """In order: the given loads, polynomial sources, Dirichlet data, and a source that is noise by block.

    The noise is drawn afresh for each kappa, so on held-out draws it shows how an unseen source fares.
    """

    def __init__(
        self, context: UpscalingContext, rhs: Floats, values: Floats, places: Ints, degree: Ints
    ) -> None:
        self._context, self._given_rhs = context, rhs
        self.recipe = rhs, values, places, degree
        """The given loads' nodal vectors and Dirichlet values, each Dirichlet node's place, and [degree]."""
        mesh = context.fem.mesh
        self._constraints = constraints = Constraints(context.fem, context.dirichlet_nodes)
        self._is_floating = context.loads[0].mean is not None
        monomials = [
            axes
            for order in range(degree[0] + 2)
            for axes in combinations_with_replacement(range(mesh.dim), order)
        ]
        # Where nothing holds u, sources must balance, and the next monomial stands in for the constant.
        self._monomials = monomials[self._is_floating :][: comb(mesh.dim + degree[0], mesh.dim)]
        places = np.where(constraints.is_tied, -1, places % _MOST_PLACES)
        indicators = np.unique(places[places >= 0])[:, None] == places
        linear = constraints.values_of((1 + self._coordinates) / 2 * context.fem.unity)
        is_flat = np.ptp(linear[:, constraints.unity > 0], axis=1) < _FLAT
        is_flat &= abs(linear[:, constraints.is_tied]).max(axis=1, initial=0) < _FLAT
        linear[is_flat] = 0  # on a flat side it would be the mesh's round-off
        ends = np.cumsum([0, len(rhs), len(self._monomials), len(indicators), len(linear)])
        self.given, self.sources, self._places, self._linear = map(np.arange, ends[:-1], ends[1:])
        self.noise = int(ends[-1])
        self.values = np.zeros((self.noise + 1, len(places)))
        """(probes, Dirichlet nodes)"""
        self.values[self.given], self.values[self._places], self.values[self._linear] = (
            values,
            indicators,
            linear,
        )

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def mass(self) -> Floats:
        """The lumped mass of each node."""
        fem = self._context.fem
        return Functional(np.ones(len(fem.mesh.cells))).vector(fem)

    def rhs(self, draw: int) -> Floats:
        """(probes, nodes). Every generic source has L2 norm 1."""
        rhs = np.zeros((len(self), len(self.mass)))
        rhs[self.given] = self._given_rhs
        for probe, axes in zip(self.sources, self._monomials, strict=True):
            rhs[probe] = self._load(self._coordinates[list(axes)].prod(axis=0))
        incidence = self._context.blocks.incidence
        noise = np.random.default_rng(draw).standard_normal(incidence.shape[0]) @ incidence
        rhs[self.noise] = self._load(np.pad(noise, (0, len(self.mass) - len(noise))))
        return rhs

    def weights(self, energies: Floats, own: int, generic: bool) -> Floats:
        """Factors that give each snapshot of one draw its share of a total energy near 1.

        The first ``own`` probes are the case's loads. Sources are all measured against the constant one,
        as a source that varies is mostly met on top of a constant.
        """
        shares = np.zeros(len(self))
        shares[:own] = 1 / np.sqrt(own)
        if generic:
            shares[self.sources] = _VARYING_SOURCES / (len(self.sources) - 1)
            shares[self.sources[0]], shares[self.noise] = _CONSTANT_SOURCE, _NOISE
            shares[self._places] = _PLACES / len(self._places)
            shares[self._linear] = _LINEAR_DATA / len(self._linear)
        energies = energies.copy()
        energies[self.sources] = energies[self.noise] = energies[self.sources[0]]
        return np.sqrt(np.divide(shares, energies, out=np.zeros(len(self)), where=energies > 0))

    def ordinary(self) -> Floats:
        """(loads, probes): a constant source, ramps from 0 along each axis, and each Dirichlet probe."""
        unit = np.eye(len(self))
        constant, slopes = unit[self.sources[0]], unit[self.sources[1 : 1 + len(self._linear)]] / np.sqrt(3)
        return np.vstack(
            [constant, constant + slopes, constant - slopes, unit[self._places], unit[self._linear]]
        )

    def unity(self) -> Floats:
        """(probes,): the mix whose solution is u = 1."""
        mix = np.zeros(len(self))
        mix[self._places] = self.values[self._places] @ self._constraints.unity > 0
        return mix

    def independent(self, values: Floats) -> tuple[Ints, Floats]:
        """The probes to solve for, and every probe's solution as a mix of theirs and, last, of u = 1.

        ``values`` are the probes' own, each less any constant. No generic probe is mixed from a given load,
        whose solution might dwarf its own.
        """
        sources, data = self.rhs(0)[self.sources], np.vstack([values, self._constraints.unity])
        mixes, known = np.eye(len(self), len(self) + 1), [len(self)]
        for probe in [*self._places, *self._linear]:
            if (of_data := _exact_mix(data[known], values[probe])) is None:
                known.append(probe)
            else:
                mixes[probe, probe], mixes[probe, known] = 0, of_data
        for probe in self.given:
            of_data = _exact_mix(data[known], values[probe])
            of_sources = _exact_mix(sources, self._given_rhs[probe])
            if of_data is not None and of_sources is not None:
                mixes[probe, probe], mixes[probe, known], mixes[probe, self.sources] = 0, of_data, of_sources
        solved = np.flatnonzero(mixes.diagonal())
        return solved, mixes[:, [*solved, -1]]

    def _load(self, density: Floats) -> Floats:
        if self._is_floating:
            density = density - self.mass @ density / self.mass.sum()
        load = self.mass * density
        return load / (np.sqrt(load @ density) or 1.0)

    @cached_property
    def _coordinates(self) -> Floats:
        """(dim, nodes), from -1 to 1."""
        points = np.ascontiguousarray(self._context.fem.points.T)
        lower, upper = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
        return (2 * points - lower - upper) / (upper - lower)


def _exact_mix(rows: Floats, wanted: Floats) -> Floats | None:
    """The factors of the rows that give ``wanted``, if there are any and little cancels."""
    factors = np.linalg.lstsq(rows.T, wanted)[0]
    is_exact = abs(factors @ rows - wanted).max() <= _ROUND_OFF * abs(wanted).max()
    return factors if is_exact and (abs(factors) @ abs(rows)).max() <= 100 * abs(wanted).max() else None
