"""Errors of a local system relative to its own energy, so that they roughly bound the error in u."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.interfaces import Floats, Ints

_SKETCH_ROWS = 32
"""A random projection on n rows keeps a norm to about 1 / sqrt(2 n), here an eighth."""
_NULL_BELOW_NOISE_TIMES = 1e3
"""A direction of the matrix with under three digits above round-off is taken for its null space."""
_LARGEST_DISCOUNT = 10.0
"""No function of the basis is allowed more than this many tolerances, whatever its energy."""
_COLUMNS_IN_USE = 4
"""Errors in the basis are summed as if u held this many functions in full, as for bilinear elements."""


class SolvedPoints(NamedTuple):
    """Solved points, with the weights that make errors there relative."""

    points: Floats
    matrix: Floats
    """(points, entries)"""
    sketch: Floats
    """(points, entries): a random projection of the weighted basis, which keeps its L2 norms"""
    left: Floats
    right: Floats
    """left @ matrix @ right is the identity off the null space."""
    column_weights: Floats
    amplification: Floats
    """How much more an error in the matrix matters here than at the centre."""

    def join(self, other: "SolvedPoints") -> "SolvedPoints":
        return SolvedPoints(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def take(self, chosen: Ints | slice) -> "SolvedPoints":
        return SolvedPoints(*(array[chosen] for array in self))

    def matrix_errors(self, difference: Floats) -> Floats:
        shape = len(difference), self.left.shape[1], self.right.shape[1]
        relative = self.left @ difference.reshape(shape) @ self.right
        return np.sqrt(np.einsum("pij,pij->p", relative, relative))

    def basis_errors(self, difference: Floats) -> Floats:
        columns = difference.reshape(len(difference), _SKETCH_ROWS, self.column_weights.shape[1])
        return np.sqrt(np.einsum("pij,pij,pj->p", columns, columns, self.column_weights**2))


class Measure:
    """The norms in which errors count. The matrix's is |S^(-1/2) E S^(-1/2)|, off the null space of S.

    They are set by the local system at the centre of the laws, and by the round-off ``noise`` in its matrix.
    """

    def __init__(
        self, matrix: Floats, noise: Floats, basis: Floats, norm: csr_array | None, symmetric: bool
    ) -> None:
        self.shape = matrix.shape
        self.symmetric = symmetric
        left, sizes, right = self._decompose(matrix[None])
        floor = _NULL_BELOW_NOISE_TIMES * (np.linalg.norm(noise) + 1e-16 * sizes.max(initial=0))
        self.rank = int(np.sum(sizes > floor))
        self.sizes = sizes[0, : self.rank]
        left, right = self._whiten(left, self.sizes[None], right)
        self.left, self.right = left[0], right[0]
        self.noise = float(np.linalg.norm(self.left @ noise @ self.right))
        self.mixing, self.unmixing = _column_mixing(basis, self.shape[1], norm)
        self._projection = _projection(len(basis))

    def sketch(self, functions: Floats) -> Floats:
        return self._projection @ functions

    def probes(self, points: Floats, matrix: Floats, basis: Floats, softening: Floats) -> SolvedPoints:
        """``softening`` is the least ratio of kappa to that at the centre, at each point."""
        left, sizes, right = self._decompose(matrix)
        # A Galerkin matrix cannot fall faster than kappa. Others may by accident, which says little of u.
        sizes = np.maximum(sizes[:, : self.rank], 0.5 * softening[:, None] * self.sizes)
        sketch = self.sketch(basis) @ self.mixing
        column_weights = np.ones((len(points), basis.shape[2]))
        particular = slice(self.shape[1], None)
        lengths = np.linalg.norm(basis[:, :, particular], axis=1) * np.diag(self.mixing)[particular]
        np.divide(np.sqrt(basis.shape[1]), lengths, out=column_weights[:, particular], where=lengths > 0)
        return SolvedPoints(
            points,
            matrix.reshape(len(points), -1),
            sketch.reshape(len(points), -1),
            *self._whiten(left, sizes, right),
            column_weights,
            (self.sizes / sizes).max(axis=1, initial=0),
        )

    def definite(self, matrices: Floats) -> bool:
        """Whether these flat matrices are positive definite off the null space, or for Petrov-Galerkin
        have turned no direction of the matrix at the centre around."""
        rank = self.rank
        cores = self.left[:rank] @ matrices.reshape(len(matrices), *self.shape) @ self.right[:, :rank]
        if not self.symmetric:
            return bool(np.isfinite(cores).all() and (np.linalg.eigvals(cores).real > 0).all())
        try:
            np.linalg.cholesky(cores)
        except np.linalg.LinAlgError:
            return False
        return True

    def _decompose(self, matrices: Floats) -> tuple[Floats, Floats, Floats]:
        if not self.symmetric:
            left, sizes, right = np.linalg.svd(matrices)
            return left, sizes, right.mT
        sizes, vectors = np.linalg.eigh(matrices)
        return vectors[:, :, ::-1], sizes[:, ::-1], vectors[:, :, ::-1]

    def _whiten(self, left: Floats, sizes: Floats, right: Floats) -> tuple[Floats, Floats]:
        """Null directions count like the softest one."""
        if not self.rank:
            return 0 * left, 0 * right
        factors = sizes[:, None, np.minimum(np.arange(max(self.shape)), self.rank - 1)] ** -0.5
        return (left * factors[..., : self.shape[0]]).mT.copy(), right * factors[..., : self.shape[1]]


def _column_mixing(basis: Floats, columns: int, norm: csr_array | None) -> tuple[Floats, Floats]:
    """Combinations of the basis that are orthogonal in L2, and the way back.

    Each weighs less if there are many, or if it has high energy, as u then holds little of it.
    """
    lengths = np.sqrt(np.mean(basis**2, axis=0))
    lengths[lengths == 0] = 1
    mixing, unmixing = np.diag(1 / lengths), np.diag(lengths)
    functions = basis[:, :columns] / lengths[:columns]
    squares, vectors = np.linalg.eigh(functions.T @ functions / len(basis))
    dilution = max(1, columns / _COLUMNS_IN_USE)
    roots = np.sqrt(dilution * np.maximum(squares, 1e-10))
    forward, backward = vectors / roots, (vectors * roots).T
    if norm is not None:
        functions = functions @ forward
        energies, vectors = np.linalg.eigh(functions.T @ (norm @ functions))
        discounts = np.sqrt(np.clip(dilution * energies, 1, _LARGEST_DISCOUNT**2))
        forward, backward = forward @ (vectors / discounts), (vectors * discounts).T @ backward
    mixing[:columns, :columns] = forward / lengths[:columns, None]
    unmixing[:columns, :columns] = backward * lengths[:columns]
    return mixing, unmixing


@lru_cache(maxsize=8)
def _projection(nodes: int) -> Floats:
    if nodes <= _SKETCH_ROWS:
        return np.eye(_SKETCH_ROWS, nodes) / np.sqrt(nodes)
    signs = 2.0 * np.random.default_rng(nodes).integers(2, size=(_SKETCH_ROWS, nodes)) - 1
    return signs / np.sqrt(_SKETCH_ROWS * nodes)
