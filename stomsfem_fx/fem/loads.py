"""Loads and their outputs, on the fine mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.fem.couplings import Couplings
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.functional import Functional


class Extreme(NamedTuple):
    """The largest (``sign`` 1) or least (-1) value of u at some sorted nodes."""

    sign: int
    nodes: Ints

    def of(self, values: Floats) -> Floats:
        """Along the last axis."""
        return values.max(axis=-1) if self.sign > 0 else values.min(axis=-1)


@dataclass(frozen=True, eq=False)
class Output:
    """``functional(u) + flux_weights @ (rhs - A u)[dirichlet_nodes] + constant``; None stands for zero."""

    name: str
    """Its name in the case's ``outputs``."""
    functional: Functional | None = None
    """The part that is a weighted sum of values of u."""
    flux_weights: Floats | None = None
    """For a flux, the weight of each Dirichlet node's residual: 1 inside the place, 0 away from it."""
    constant: float = 0.0
    """For a flux, minus the given inflow through the place."""
    extreme: Extreme | None = None
    """For ``max`` and ``min``, which have none of the other parts."""


class Variation(NamedTuple):
    """The load that is added for each unit by which one of the case's ``variables`` exceeds its mean."""

    variable: int
    mean: float
    load: "Load"


@dataclass(frozen=True, eq=False)
class Load:
    """Sources and boundary conditions on the fine mesh, with any variables at their means, and outputs."""

    name: str
    """Its name in the case's ``loads``."""
    source: Floats
    """(cells,): the source in each cell."""
    rhs: Functional
    """The source, the Neumann data and the wells' rates."""
    dirichlet_nodes: Ints
    """The sorted nodes at which u is given. With `couplings` they include terminals and tied nodes."""
    dirichlet_values: Floats
    """The value at each Dirichlet node; see `Constraints`."""
    dirichlet_places: Ints
    """For each Dirichlet node, the index of the entry that set it. Other places follow the entries."""
    outputs: list[Output]
    """In the order of the case."""
    couplings: Couplings | None = field(default=None, kw_only=True)
    """What the load's reaction, Robin conditions, wells and periodic sides add to the operator."""
    variations: Sequence[Variation] = field(default=(), kw_only=True)
    """What its variables add. Each is a load with the same Dirichlet nodes and couplings."""
    mean: Functional | None = field(default=None, kw_only=True)
    """For a load that nothing holds, the mean of u. One node is held for the solve, and then the mean is
    taken out."""
    datum_nodes: Ints | None = field(default=None, kw_only=True)
    """The positions among the Dirichlet nodes of those whose values count for the `datum`. None: all."""

    @property
    def datum(self) -> float:
        """The least given value of u, or else 0. Sizes are measured from it, so no constant hides errors."""
        values = self.dirichlet_values[slice(None) if self.datum_nodes is None else self.datum_nodes]
        return float(values.min()) if len(values) else 0.0

    @property
    def components(self) -> list["Load"]:
        """The load itself and those of its `variations`. Any draw's load is their sum, times `factors`."""
        return [self, *(own.load for own in self.variations)]

    def factors(self, variables: Floats) -> Floats:
        """(..., components), for the values (..., variables) of the case's ``variables``.

        With no columns at all, each variable is at its mean.
        """
        factors = np.zeros((*variables.shape[:-1], 1 + len(self.variations)))
        factors[..., 0] = 1
        for place, own in enumerate(self.variations if variables.shape[-1] else (), 1):
            factors[..., place] = variables[..., own.variable] - own.mean
        return factors

    def on(self, fem: Discretisation) -> Discretisation:
        """The elements on which this load is solved: ``fem``, with the load's `couplings`."""
        return fem.coupled(self.couplings)

    @property
    def matrix_key(self) -> tuple[object, ...]:
        """Equal for loads that have the same matrix."""
        nodes = (self.dirichlet_nodes,)
        return nodes + ((self.couplings.key,) if self.couplings else ()) + (("mean",) if self.mean else ())


def group_by_dirichlet(loads: Sequence[Load]) -> list[list[int]]:
    """The indices of the loads that have the same Dirichlet nodes and couplings, and so the same matrix."""
    groups: dict[str, list[int]] = {}
    for index, load in enumerate(loads):
        key = digest(load.dirichlet_nodes.astype(np.int64), *load.matrix_key[1:])
        groups.setdefault(key, []).append(index)
    return list(groups.values())
