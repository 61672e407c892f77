"""Oversampled bases that have a pole within the range of the variables.

Such a basis is Psi C^-1, with C the values of Psi at the block's corners. Where a channel ties two
corners together, C can be singular for some values of the variables, and no polynomial follows
that. Psi itself is smooth, so it is fitted instead and C is inverted for each sample.
"""

import numpy as np

from stomsfem_fx.fem import ExtensionProblem
from stomsfem_fx.interfaces import Approximation, Arrays, Floats, LocalMedium
from stomsfem_plugins.surrogates.interpolation.domain import scale_factors
from stomsfem_plugins.surrogates.interpolation.fit import InterpolationFit
from stomsfem_plugins.surrogates.interpolation.snapshots import CellSolutions

TIGHTENING = 1e-3
"""Inverting C magnifies errors, so Psi is fitted this much closer."""
_SUSPECT_VALUE = 3.0
"""A sound nodal basis stays near [0, 1]. Values this large show that C is badly conditioned."""


def without_corners(problem: ExtensionProblem) -> ExtensionProblem:
    return ExtensionProblem(
        *(problem.fem, problem.patch, problem.fixed, problem.boundary),
        block=problem.block,
        sources=problem.sources,
        test=problem.test,
        edges=problem.edges,
    )


def nears_pole(problem: ExtensionProblem, snapshots: CellSolutions) -> bool:
    """Whether det C nearly vanishes at the edge of the range. Only a basis with large values is tried."""
    domain = snapshots.domain
    if snapshots.largest_value < _SUSPECT_VALUE:
        return False
    directions = domain.fresh_points(8)
    points = np.where(domain.gaussian, 2 * directions, np.sign(directions))
    kappa = domain.medium.kappa(domain.values(np.concatenate([0 * points[:1], points[:7], -points])))
    matrix, basis = without_corners(problem).solve(kappa)
    determinants = np.linalg.det(basis[:, problem.corner_rows, : matrix.shape[2]])
    snapshots.solves += len(kappa)
    return bool((determinants / determinants[0]).min() < 0.1)


def corner_arrays(
    problem: ExtensionProblem, arrays: Arrays, snapshots: CellSolutions, tolerance: float
) -> Arrays:
    """Turn the arrays of a fit to Psi into those of a `CornerFit`, and validate that."""
    domain = snapshots.domain
    arrays = arrays | {
        "corner_modes": arrays["modes"][problem.corner_rows],
        "galerkin": np.array(problem.test is None),
        "largest_inverse": np.array(100 * tolerance / max(arrays["error"].item(), 1e-16)),
    }
    error = _fresh_error(CornerFit(domain.medium, arrays), snapshots)
    return arrays | {"error": np.array(error), "solves": arrays["solves"] + snapshots.solves}


def _fresh_error(fit: "CornerFit", snapshots: CellSolutions) -> float:
    domain = snapshots.domain
    probes = snapshots.probe(domain.fresh_points(16))
    values, measure = domain.values(probes.points), snapshots.measure
    matrix, coordinates, trusted = fit.evaluate(values)
    factors = scale_factors(domain.medium, snapshots.scale, values)[:, None, None]
    coordinates[:, :, matrix.shape[2] :] *= factors
    sketch = measure.sketch(fit.arrays()["modes"]) @ coordinates @ measure.mixing
    errors = np.maximum(
        probes.matrix_errors((matrix / factors).reshape(len(values), -1) - probes.matrix),
        probes.basis_errors(sketch.reshape(len(values), -1) - probes.sketch),
    )[trusted]
    return float(np.sqrt(np.mean(errors**2))) if 2 * len(errors) > len(values) else 1.0


class CornerFit(InterpolationFit):
    """A fit to Psi, which is recombined for each draw. A draw with a nearly singular C is not trusted."""

    def __init__(self, medium: LocalMedium, arrays: Arrays) -> None:
        super().__init__(medium, arrays)
        self.polynomial = None

    def evaluate(self, values: Floats) -> Approximation:
        matrix, coordinates, trusted = super().evaluate(values)
        columns = matrix.shape[2]
        mixing = np.linalg.inv(self._arrays["corner_modes"] @ coordinates[:, :, :columns])
        coordinates[:, :, :columns] = coordinates[:, :, :columns] @ mixing
        matrix = matrix @ mixing
        if self._arrays["galerkin"]:
            matrix = mixing.mT @ matrix
            matrix = (matrix + matrix.mT) / 2
        sound = np.einsum("pij,pij->p", mixing, mixing) < self._arrays["largest_inverse"] ** 2
        return Approximation(matrix, coordinates, sound if trusted is None else sound & trusted)
