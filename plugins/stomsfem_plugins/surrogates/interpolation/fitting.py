"""Refine a grid until fresh points confirm the tolerance, then keep only what that tolerance needs."""

import numpy as np

from stomsfem_fx.interfaces import Arrays, Floats, Ints
from stomsfem_plugins.surrogates.interpolation.grids import InterpolationGrid
from stomsfem_plugins.surrogates.interpolation.snapshots import CellSolutions
from stomsfem_plugins.surrogates.interpolation.terms import Interpolant

_ROUND_OFF = 1e-13
"""No relative error below this is attempted, however exact the solves seem."""
_NOISE_GROWTH = 4
"""Interpolation magnifies the round-off of single solves, so the floor lies above it."""
_ROUNDS_FOR_THE_RIM = 4
"""Extra rounds to make the fit sound in the Gaussian tails. After them its range shrinks instead."""


def fit_arrays(snapshots: CellSolutions, grid: InterpolationGrid, tolerance: float, fixed: bool) -> Arrays:
    """The arrays of an `InterpolationFit`. A ``fixed`` grid keeps all the accuracy that it has."""
    domain = snapshots.domain
    floor = max(_NOISE_GROWTH * snapshots.noise, _ROUND_OFF)
    target = max(tolerance, floor)
    terms = _refine(snapshots, grid, target, floor)
    attained = terms.error()
    budget = max(1.25 * attained, floor if fixed or not len(domain) else 0.75 * target)
    if attained <= tolerance:
        budget = min(budget, tolerance)
    radius = domain.radius
    while radius > 1 and not terms.covers(terms.all, radius):
        radius *= 0.97

    for_matrix = terms.matrix_terms(0 if fixed else budget, radius)
    for_basis, weights = terms.basis_terms(0 if fixed else min(max(budget / 2, 1.2 * attained), budget))
    functions, coordinates, basis_error = _compress_basis(terms, for_basis, weights, budget)
    error = max(terms.matrix_error(for_matrix), basis_error)
    if grid.unresolved > 10 * target:
        error = max(error, grid.unresolved)
    arrays = _stored(terms, for_matrix, for_basis, coordinates)
    arrays |= {"modes": functions, "radius": np.array(radius), "error": np.array(error)}
    arrays["solves"] = np.array(snapshots.solves)
    optional = {"scale": snapshots.scale, "warps": domain.warps}
    return arrays | {name: array for name, array in optional.items() if array is not None}


def _refine(snapshots: CellSolutions, grid: InterpolationGrid, target: float, noise: float) -> Interpolant:
    """Lower the grid's threshold by thirds until the error at fresh points is within 0.6 of the target.

    The rest of the target is for pruning and compression. Refinement also stops if the grid cannot grow, or
    if the error stalls near round-off.
    """
    domain = snapshots.domain
    threshold, rounds_for_rim, previous = max(target / (1 + min(len(domain), 5)), noise), 0, np.inf
    grid.refine(threshold, at_least_once=False)
    fresh = snapshots.probe(domain.fresh_points(8 * min(1 + len(grid.hierarchy) // 64, 8)))
    rim = snapshots.probe(domain.rim_points(8, domain.radius)) if domain.gaussian.any() else None
    while True:
        terms = Interpolant(grid.hierarchy, fresh, rim)
        error = terms.error()
        if 0.7 * previous < error < 100 * noise:
            return terms
        if error <= 0.6 * target:
            if rounds_for_rim == _ROUNDS_FOR_THE_RIM or terms.covers(terms.all, domain.radius):
                return terms
            rounds_for_rim += 1
        threshold, previous = max(threshold / 3, noise), error
        if not grid.refine(threshold, at_least_once=True):
            return terms


def _compress_basis(
    terms: Interpolant, chosen: Ints, weights: Floats, budget: float
) -> tuple[Floats, Floats, float]:
    """Reduced functions, coordinates and the error. Compression gets what pruning has left of the budget."""
    factors = terms.hierarchy.of_values(terms.from_surpluses[chosen])
    for share in (0.3, 0.1, 0.02):
        functions, coordinates = terms.hierarchy.snapshots.combine(factors, weights, share * budget)
        error = terms.basis_error(chosen, functions, coordinates)
        if error <= budget:
            break
    return functions, coordinates, error


def _stored(terms: Interpolant, for_matrix: Ints, for_basis: Ints, coordinates: Floats) -> Arrays:
    """Change to the stored functions, in order: used by both parts, by the matrix, by the basis."""
    hierarchy = terms.hierarchy
    domain = hierarchy.snapshots.domain
    to_matrix, to_basis = hierarchy.to_stored(for_matrix), hierarchy.to_stored(for_basis)
    in_matrix, in_basis = to_matrix.any(axis=1), to_basis.any(axis=1)
    first_use = np.where(in_matrix, (to_matrix != 0).argmax(axis=1), (to_basis != 0).argmax(axis=1))
    order = np.lexsort((first_use, ~in_basis, ~in_matrix))[: np.sum(in_matrix | in_basis)]
    degrees = np.zeros((len(order), len(domain.medium.laws)), np.int32)
    degrees[:, domain.active] = hierarchy.indices[order]
    matrix = to_matrix[order[: in_matrix.sum()]] @ terms.matrix[for_matrix]
    basis_order = order[: np.flatnonzero(in_basis[order])[-1] + 1]
    return {
        "degrees": degrees,
        "matrix": matrix.reshape(len(matrix), *hierarchy.snapshots.measure.shape),
        "coordinates": np.tensordot(to_basis[basis_order], coordinates, 1),
    }
