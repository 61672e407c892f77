"""The sizes that a case's data give its outputs."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.fem import Discretisation, Load
from stomsfem_fx.media import Medium
from stomsfem_fx.sampling import Scales

_ROUND_OFF = 1e-12
"""Some thousands of machine epsilons, as a sparse factorisation leaves."""


def output_scales(fem: Discretisation, medium: Medium, loads: Sequence[Load]) -> Scales:
    """A load's fluxes are of one kind, and its weighted values of u of another."""
    cells = np.unique(np.linspace(0, len(medium.base) - 1, 1000).astype(int))
    kappa = abs(medium.transform(medium.mean[cells]))
    conductance = float(np.median(kappa * fem.operator.conductances(cells))) or 1.0
    conductance *= len(medium.base) ** (1 - 2 / fem.mesh.dim)  # from a cell's to the whole mesh's
    rows: list[tuple[float, ...]] = []
    for number, load in enumerate(loads):
        own = load.on(fem)
        size = abs(load.dirichlet_values).max() + abs(load.rhs.vector(own)).sum() / conductance
        for output in load.outputs:
            if output.extreme is not None:
                rows.append((load.datum, 2 * number + 1, 1.0, _ROUND_OFF * size))
                continue
            if output.functional is None:
                rows.append((0.0, 2 * number, 1.0, _ROUND_OFF * size * conductance))
                continue
            weights = output.functional.vector(own)
            unit = float(abs(weights).sum()) or 1.0
            by_cell = 0.0 if output.functional.weights is None else abs(output.functional.weights).sum()
            if abs(weights).sum() < _ROUND_OFF * by_cell:  # a form that sees only the jumps of u
                unit = float(by_cell)
            rows.append((load.datum * float(weights.sum()), 2 * number + 1, unit, _ROUND_OFF * size * unit))
    at_rest, kinds, units, least = np.reshape(rows, (-1, 4)).T
    return Scales(at_rest, kinds.astype(int), units, least)
