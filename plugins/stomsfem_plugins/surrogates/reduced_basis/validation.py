"""The error of a reduced model, on draws that it has not learned from."""

import numpy as np

from stomsfem_fx.interfaces import Floats
from stomsfem_plugins.surrogates.reduced_basis.spaces import Spaces

# An error in the basis reaches u only through the variation of u over the block, which is at most about
# this many times the block's share of the domain's width.
_VARIATION = 2.0
_CLEARLY_NEGATIVE = 0.05
"""Of the largest eigenvalue. Well clear of zero, which the constants have."""
_PROBES = 4
"""Mixtures of columns; as many as a plain 2D block has columns, which is then judged exactly."""
_DRAWS_AT_ONCE = 8
"""One tile of lanes, which bounds the memory of the reference solutions."""


class Validation:
    """Errors are relative to each draw's local energy, so that soft functions count as much as stiff ones.

    They are root mean squares over the draws: of the matrix, which perturbs the coarse solution, and of
    the basis in L2, which perturbs the fine one. A basis of many columns is judged by random mixtures.
    """

    def __init__(self, spaces: Spaces, values: Floats, kappa: Floats) -> None:
        problem = spaces.problem
        self.values, self.kappa, self._spaces = values, kappa, spaces
        self._gradient = spaces.block_energy.gradient[:, problem.block_nodes]
        self._masses = problem.fem.assemble_mass(problem.block).sum(axis=1)
        found = [self._reference(own) for own in _batches(kappa)]
        self._matrix, self._whiten, self._probes, self._basis = map(np.concatenate, zip(*found, strict=True))

        mesh = problem.fem.mesh
        share = np.ptp(mesh.points[mesh.cells[problem.block]], axis=(0, 1)) / np.ptp(mesh.bounds, axis=0)
        self.variation = min(1.0, _VARIATION * float(np.exp(np.log(share).mean())))
        # A particular solution is smaller than u by the square of that, unless the block has soft parts.
        own = kappa[:, problem.block_cells]
        self._particular_share = np.minimum(1, self.variation**2 * np.median(own, axis=1) / own.min(axis=1))

    def _reference(self, kappa: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        spaces, c = self._spaces, self._spaces.columns
        matrix, basis = spaces.problem.solve(kappa)
        energies = matrix
        if spaces.problem.test is not None:
            slopes = np.array([self._gradient @ own[:, :c] for own in basis])
            energies = slopes.mT @ (spaces.block_energy.factors(kappa)[:, :, None] * slopes)
        squares, axes = np.linalg.eigh(energies)
        # Constants have no energy, and are measured as the softest function that has some.
        softest = min(c - spaces.varying, max(c - 1, 0))
        floor = np.maximum(squares[:, softest : softest + 1], 1e-14 * squares[:, -1:])
        whiten = axes / np.sqrt(np.maximum(squares, np.maximum(floor, 1e-100)))[:, None, :]

        mixtures = np.random.default_rng(0).normal(size=(c, _PROBES)) if c > _PROBES else np.eye(c, _PROBES)
        particular = basis.shape[2] - c
        probes = np.zeros((len(kappa), c + particular, 2 * _PROBES + particular))
        probes[:, :c, :_PROBES], probes[:, :c, _PROBES : 2 * _PROBES] = mixtures, whiten @ mixtures
        probes[:, c:, 2 * _PROBES :] = np.eye(particular)
        return matrix, whiten, probes, basis @ probes

    @property
    def is_indefinite(self) -> bool:
        """Oversampled Petrov-Galerkin matrices can be, and then make some coarse systems nearly singular."""
        if self._matrix.shape[1] != self._matrix.shape[2] or self._matrix.size == 0:
            return False
        values = np.linalg.eigvalsh(self._matrix + self._matrix.mT)
        return self._spaces.varying > 0 and bool(np.any(values[:, 0] < -_CLEARLY_NEGATIVE * values[:, -1]))

    def of_reduced(self, matrix: Floats, functions: Floats, coordinates: Floats) -> Floats:
        """The errors of the extensions and of the particular solutions."""
        return self._errors(matrix, functions @ (coordinates @ self._probes))

    def of_medium(self, kappa: Floats) -> float:
        """The error of solving directly, with another kappa for each draw."""
        solutions = map(self._spaces.problem.solve, _batches(kappa))
        pairs = zip(solutions, _batches(self._probes), strict=True)
        found = [(matrix, basis @ probes) for (matrix, basis), probes in pairs]
        return float(self._errors(*map(np.concatenate, zip(*found, strict=True))).max())

    def _errors(self, matrix: Floats, basis: Floats) -> Floats:
        left = self._whiten.mT if matrix.shape[1] == matrix.shape[2] else np.eye(matrix.shape[1])
        pair = (left @ part @ self._whiten for part in (matrix - self._matrix, self._matrix))
        extensions = [_ratio(*(np.sum(part**2, axis=(1, 2)) for part in pair))]

        masses = self._masses
        wrong, right = masses @ (basis - self._basis) ** 2, masses @ self._basis**2
        varying = right - (masses @ self._basis) ** 2 / masses.sum()
        for probes in slice(0, _PROBES), slice(_PROBES, 2 * _PROBES):
            extensions.append(self.variation * _ratio(wrong[:, probes].sum(1), varying[:, probes].sum(1)))
        particular = _ratio(wrong, right)[:, 2 * _PROBES :].max(axis=1, initial=0) * self._particular_share
        worst = max(map(_root_mean_square, extensions)) if self._spaces.varying else 0.0
        return np.array([worst, _root_mean_square(particular)])


def _batches(rows: Floats) -> list[Floats]:
    return np.split(rows, range(_DRAWS_AT_ONCE, len(rows), _DRAWS_AT_ONCE))


def _ratio(error: Floats, truth: Floats) -> Floats:
    """Of two squared norms."""
    return np.sqrt(error / np.maximum(truth, 1e-280))


def _root_mean_square(errors: Floats) -> float:
    return float(np.nan_to_num(np.sqrt(np.mean(errors**2)), nan=np.inf))
