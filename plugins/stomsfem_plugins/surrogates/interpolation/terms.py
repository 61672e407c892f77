"""An interpolant as a sum of terms, and the few of them that a tolerance needs."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from stomsfem_fx.interfaces import Floats, Ints
from stomsfem_plugins.surrogates.interpolation.hierarchy import Hierarchy
from stomsfem_plugins.surrogates.interpolation.measure import SolvedPoints

_NODES_CHECKED = 32
"""Pruning is also judged at this many nodes, which reach corners of the range that fresh points miss."""
_RIM_DIRECTIONS = 512
"""Definiteness is tested at this many points of the rim. They need no solves, so they can be many."""
_RIM_ERROR = 0.5
"""A relative error below 1 keeps a matrix definite; this leaves a factor of two."""


class Interpolant:
    """The interpolant in orthonormal terms, ranked so that the least important can be dropped.

    Errors are root mean squares: over ``fresh`` points, and weighted over nodes and ``rim`` points.
    """

    def __init__(self, hierarchy: Hierarchy, fresh: SolvedPoints, rim: SolvedPoints | None) -> None:
        self.hierarchy = hierarchy
        self._domain, self._measure = hierarchy.snapshots.domain, hierarchy.snapshots.measure
        self.from_surpluses = hierarchy.to_terms()
        self.matrix = self.from_surpluses @ hierarchy.matrix
        self._sketch = self.from_surpluses @ hierarchy.sketch
        nodes = hierarchy.nodes.take(slice(None, None, -(-len(hierarchy) // _NODES_CHECKED)))
        self._fresh, self._nodes = slice(len(fresh.points)), slice(-len(nodes.points), None)
        self._rim = slice(self._fresh.stop, self._nodes.start)
        self._probes = (fresh if rim is None else fresh.join(rim)).join(nodes)
        self._weights = self._domain.weights(self._probes.points)
        self._weights[self._fresh] = 1
        self._table = hierarchy.terms_at(self._probes.points)
        self._rim_tables: dict[float, Floats] = {}
        self.all = np.arange(len(hierarchy))
        # Where the true matrices fail the test, as Petrov-Galerkin ones may, it says nothing of the fit.
        self._tests_sign = rim is not None and self._measure.definite(rim.matrix)

    def error(self) -> float:
        """Of the whole interpolant, on the fresh points."""
        fresh, table = self._probes.take(self._fresh), self._table[self._fresh]
        matrix, basis = table @ self.matrix - fresh.matrix, table @ self._sketch - fresh.sketch
        return max(_rms(fresh.matrix_errors(matrix)), _rms(fresh.basis_errors(basis)))

    def covers(self, terms: Ints, radius: float) -> bool:
        """Whether the matrix of these terms is roughly right, and keeps its sign, out to this radius."""
        if not self._domain.gaussian.any():
            return True
        if radius == self._domain.radius and _rms(self._matrix_errors(terms)[self._rim]) > _RIM_ERROR:
            return False
        if radius not in self._rim_tables:
            self._rim_tables[radius] = self.hierarchy.terms_at(
                self._domain.rim_points(_RIM_DIRECTIONS, radius)
            )
        return not self._tests_sign or self._measure.definite(
            self._rim_tables[radius][:, terms] @ self.matrix[terms]
        )

    def matrix_terms(self, error: float, radius: float) -> Ints:
        measure = self._measure
        whitened = measure.left @ self.matrix.reshape(len(self.all), *measure.shape) @ measure.right
        sizes = np.sqrt((whitened**2).sum(axis=(1, 2)))
        order = _ranked(sizes * self._influence(self._probes.amplification[:, None])[:, 0])
        count = self._fewest(order, self._matrix_errors, error)
        while count < len(order) and not self.covers(order[:count], radius):
            count += 1 + count // 8
        return order[:count]

    def basis_terms(self, error: float) -> tuple[Ints, Floats]:
        """With the weight of each of their columns."""
        weights = self._influence(self._probes.column_weights)
        columns = self._sketch.reshape(len(self.all), -1, max(1, weights.shape[1]))
        order = _ranked(np.sqrt(((columns * weights[:, None]) ** 2).sum(axis=(1, 2))))
        order = order[: self._fewest(order, self._basis_errors, error)]
        return order, weights[order]

    def matrix_error(self, terms: Ints) -> float:
        return _rms(self._matrix_errors(terms)[self._fresh])

    def basis_error(self, terms: Ints, functions: Floats, coordinates: Floats) -> float:
        fresh = self._probes.take(self._fresh)
        sketches = self._measure.sketch(functions) @ coordinates @ self._measure.mixing
        fitted = self._table[self._fresh, terms] @ sketches.reshape(len(terms), -1)
        return _rms(fresh.basis_errors(fitted - fresh.sketch))

    def _influence(self, amplification: Floats) -> Floats:
        """How large each term is, times how much errors matter where it is large."""
        squares = (self._table * self._weights[:, None]) ** 2
        means = [
            squares[part].T @ amplification[part] ** 2 / len(squares[part])
            for part in (self._fresh, self._nodes)
        ]
        return np.sqrt(np.maximum(np.maximum(*means), 1e-4))

    def _matrix_errors(self, terms: Ints) -> Floats:
        return self._probes.matrix_errors(self._table[:, terms] @ self.matrix[terms] - self._probes.matrix)

    def _basis_errors(self, terms: Ints) -> Floats:
        return self._probes.basis_errors(self._table[:, terms] @ self._sketch[terms] - self._probes.sketch)

    def _fewest(self, order: Ints, errors_of: Callable[[Ints], Floats], error: float) -> int:
        def suffices(count: int) -> bool:
            errors = errors_of(order[:count]) * self._weights
            return max(_rms(errors[self._fresh]), _rms(errors[self._nodes]) / 2) <= error

        return bisect_left(range(len(order)), True, lo=1, key=suffices)


def _ranked(importance: Floats) -> Ints:
    return np.concatenate([[0], 1 + np.argsort(-importance[1:], kind="stable")])


def _rms(errors: Floats) -> float:
    return float(np.sqrt(errors @ errors / len(errors)))
