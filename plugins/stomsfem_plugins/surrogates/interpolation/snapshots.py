"""Solves a block's cell problems at chosen points, and keeps their bases within bounded memory."""

from copy import copy
from functools import reduce

import numpy as np

from stomsfem_fx.interfaces import Floats, LocalProblem
from stomsfem_fx.linalg import POD
from stomsfem_plugins.surrogates.interpolation.domain import Domain, scale_factors
from stomsfem_plugins.surrogates.interpolation.measure import Measure, SolvedPoints

BATCH_BYTES = 32 << 20
"""Bounds the bases of one batch of solves."""
UNCOMPRESSED_BYTES = 96 << 20
"""Below this, bases are kept whole, and only the few sums that the fit needs are compressed."""
STORE_BYTES = 512 << 20
"""A grid stops growing when even the compressed bases take this much, and reports what it has missed."""


class CellSolutions:
    """The snapshots of one block. Matrices and particular solutions have the factor `scale` taken out."""

    def __init__(self, problem: LocalProblem, domain: Domain, tolerance: float) -> None:
        self.problem = problem
        self.domain = domain
        self.scale = domain.scale(problem)
        self.solves = 1
        self._tolerance = tolerance
        values = domain.values(np.zeros((1, len(domain))))
        self._central_factor = scale_factors(domain.medium, self.scale, values)[0]
        # Tripling kappa changes nothing but the round-off, which shows what is zero in the matrix.
        multiples = np.array([1.0, 3.0 if problem.scales_with_kappa else 1 + 8 * np.finfo(float).eps])
        matrix, basis = self._solve(multiples[:, None] * domain.centre, multiples * self._central_factor)
        norm = problem.norm(domain.centre)
        if norm is not None:  # the function 1 gets the norm 1
            unity = problem.unity
            norm = norm / (norm.sum() if unity is None else min(norm.sum(), unity @ norm @ unity))
        self._norm = norm
        self.measure = Measure(matrix[0], matrix[1] - matrix[0], basis[0], self._norm, problem.test is None)
        self._centre = matrix[:1], basis[:1]
        self.largest_value = float(abs(basis[0, :, : matrix.shape[2]]).max(initial=0))
        basis_noise = np.linalg.norm(self.measure.sketch(basis[1] - basis[0]) @ self.measure.mixing)
        self.noise = max(self.measure.noise, float(basis_noise))
        """The relative round-off in one solve"""
        self._batch = 8 * int(np.clip(BATCH_BYTES // (8 * max(basis[0].nbytes, domain.centre.nbytes)), 1, 16))
        self.forget()

    def forget(self) -> None:
        """Drop the bases kept so far."""
        self._pod = self._new_pod()
        self._compressed: list[Floats] = []
        self._whole: list[Floats] = []

    @property
    def full(self) -> bool:
        return sum(part.nbytes for part in self._compressed) > STORE_BYTES

    def probe(self, points: Floats, keep: bool = False) -> SolvedPoints:
        batches = range(0, len(points), self._batch)
        return reduce(SolvedPoints.join, (self._probe(points[at : at + self._batch], keep) for at in batches))

    def combine(self, factors: Floats, weights: Floats, error: float) -> tuple[Floats, Floats]:
        """Reduced functions, and the coordinates (terms, functions, columns) of ``factors @ kept bases``.

        The functions are the constant and then the POD of those sums, weighted by ``weights`` of shape
        (terms, columns). They are as few as lose at most ``error`` in root mean square over the nodes.
        """
        if self._compressed:
            self._compress()
            pod = copy(self._pod)  # the kept coordinates need the functions as they are
            sums = _sums(factors, self._compressed, pod.functions.shape[1])
            weighted = _side_by_side(sums * weights[:, None])
        else:
            pod = self._new_pod()
            sums = _sums(factors, self._whole, len(pod.functions)) @ self.measure.mixing
            sums *= weights[:, None]
            weighted = pod.add(_side_by_side(sums), error / 2)
        weighted = pod.rotate(weighted) @ weighted
        count = _needed_in_l2(pod.functions, weighted, error)
        by_term = (weighted[:count].reshape(count, *weights.shape) / weights).transpose(1, 0, 2)
        return pod.functions[:, :count].copy(), by_term @ self.measure.unmixing

    def _new_pod(self) -> POD:
        """It starts with the constant, which is therefore reproduced exactly."""
        norm, unity = self._norm, self.problem.unity

        def product(functions: Floats) -> Floats:
            return functions / len(functions) if norm is None else norm @ functions

        first = np.ones(self._centre[1].shape[1]) if unity is None else unity
        return POD(first[:, None] / np.sqrt(first @ product(first)), product)

    def _probe(self, points: Floats, keep: bool) -> SolvedPoints:
        medium = self.domain.medium
        values = self.domain.values(points)
        kappa, factors = medium.kappa(values), scale_factors(medium, self.scale, values)
        if points.any():
            matrix, basis = self._solve(kappa, factors)
            self.solves += len(points)
        else:
            matrix, basis = (np.repeat(array, len(points), axis=0) for array in self._centre)
        if keep:
            self._whole.append(basis)
            if sum(part.nbytes for part in self._whole) > UNCOMPRESSED_BYTES:
                self._compress()
        softening = (kappa / self.domain.centre).min(axis=1) * self._central_factor / factors
        return self.measure.probes(points, matrix, basis, softening)

    def _solve(self, kappa: Floats, factors: Floats) -> tuple[Floats, Floats]:
        matrix, basis = self.problem.solve(kappa)
        if self.scale is not None or len(set(factors)) > 1:
            matrix, basis = matrix / factors[:, None, None], np.array(basis)
            basis[:, :, matrix.shape[2] :] *= factors[:, None, None]
        return matrix, basis

    def _compress(self) -> None:
        while self._whole:
            mixed = self._whole.pop(0) @ self.measure.mixing
            count, _, columns = mixed.shape
            coordinates = self._pod.add(_side_by_side(mixed), self._tolerance / 10)
            self._compressed.append(coordinates.reshape(-1, count, columns).transpose(1, 0, 2).copy())


def _side_by_side(stack: Floats) -> Floats:
    return stack.transpose(1, 0, 2).reshape(stack.shape[1], -1)


def _needed_in_l2(functions: Floats, coordinates: Floats, error: float) -> int:
    """The POD is ordered in energy, but the loss is measured in L2. The first function always stays."""
    shares = (functions.T @ functions) * (coordinates @ coordinates.T) / len(functions)
    lost_from = shares[::-1, ::-1].cumsum(axis=0).cumsum(axis=1).diagonal()[::-1]
    return int(np.flatnonzero(lost_from > error**2).max(initial=0)) + 1


def _sums(factors: Floats, parts: list[Floats], rows: int) -> Floats:
    """``factors`` times the stacked parts, whose missing rows are zero."""
    sums, start = np.zeros((len(factors), rows, parts[0].shape[2])), 0
    for part in parts:
        product = factors[:, start : start + len(part)] @ part.reshape(len(part), -1)
        sums[:, : part.shape[1]] += product.reshape(len(factors), *part.shape[1:])
        start += len(part)
    return sums
