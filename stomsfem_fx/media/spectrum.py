"""Leading eigenpairs of covariance operators, made unique so that every run finds the same ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import InputError
from stomsfem_fx.parallel.reporting import log

DENSE_CELLS = 3000
"""Up to this many cells a covariance matrix is formed, in 72 MB."""
_MAX_BASIS_ENTRIES = 40_000_000
"""320 MB, of which the iteration holds a few copies."""
_NOISE = 1e-14
"""Eigenvalues below this share of the largest are round-off."""
_EQUAL = 1e-7
"""Eigenvectors are good to round-off over the gap, so closer eigenvalues are treated as one."""
_POLISHING_PASSES = 10
"""Bounds the work on a flat spectrum, where any nearby subspace holds about as much variance."""
_REMEDY = "lower the energy or the terms (multilevel removes the bias), or use local-kl on smaller blocks"


@dataclass(frozen=True)
class Truncation:
    """Keep the fewest terms that hold the share ``energy`` of the variance, or else ``terms`` of them."""

    energy: float = 0.99
    """The share of the variance to keep, from 0 to 1."""
    terms: int | None = None
    """If given, the number of terms to keep, whatever their energy."""

    def count(self, eigenvalues: Floats, total: float) -> int:
        """How many of these falling eigenvalues to keep. By energy, equal ones stay or go together."""
        eigenvalues = eigenvalues[eigenvalues > _NOISE * eigenvalues.max(initial=0)]
        if self.terms is not None:
            return min(self.terms, len(eigenvalues))
        if self.energy >= 1:
            return len(eigenvalues)
        ends = _cluster_ends(eigenvalues)
        enough = np.cumsum(eigenvalues)[ends - 1] >= self.energy * total
        return int(ends[enough.argmax()]) if enough.any() else len(eigenvalues)


def falling_order(values: Floats) -> Ints:
    """Largest first; values that differ by round-off keep the order they came in."""
    order = np.argsort(-values, kind="stable")
    ends = _cluster_ends(values[order], 1e-11)
    return order[np.lexsort((order, np.repeat(ends, np.diff(ends, prepend=0))))]


def _cluster_ends(falling: Floats, tolerance: float = _EQUAL) -> Ints:
    return np.flatnonzero(falling - np.r_[falling[1:], -np.inf] > tolerance * np.abs(falling)) + 1


def generic_vectors(count: int, length: int, first: int = 0) -> Floats:
    """Fixed vectors that share no symmetry with any mesh."""
    rows = [np.random.default_rng(first + row).random(length) - 0.5 for row in range(count)]
    return np.array(rows).reshape(count, length)


def canonical(eigenvalues: Floats, vectors: Floats) -> Floats:
    """Fix each row's sign, and the basis of each repeated eigenvalue, whatever LAPACK chose."""
    if len(vectors) == 0:
        return vectors
    ends = _cluster_ends(eigenvalues)
    sizes = np.diff(ends, prepend=0)
    probes = generic_vectors(sizes.max(), vectors.shape[1]) + 0.05
    vectors = vectors * np.where(vectors @ probes[0] < 0, -1.0, 1.0)[:, None]
    for end, size in zip(ends[sizes > 1], sizes[sizes > 1], strict=True):
        rotation, triangle = np.linalg.qr(vectors[end - size : end] @ probes[:size].T)
        vectors[end - size : end] = (rotation * np.where(triangle.diagonal() < 0, -1, 1)).T @ vectors[
            end - size : end
        ]
    return vectors


def eigenpairs(matrix: Floats, truncation: Truncation) -> tuple[Floats, Floats]:
    """The kept eigenvalues of a symmetric matrix, falling, and their eigenvectors as rows."""
    if len(matrix) > 200 and truncation.energy < 1:
        return leading_eigenpairs(
            lambda rows: rows @ matrix, len(matrix), np.trace(matrix), truncation, matrix
        )
    return _cut(*_all_eigenpairs(matrix), np.trace(matrix), truncation)


def factor_eigenpairs(factor: Floats, truncation: Truncation) -> tuple[Floats, Floats]:
    """`eigenpairs` of ``factor.T @ factor``, through the smaller of the two Gram matrices."""
    if len(factor) >= factor.shape[1]:
        return eigenpairs(factor.T @ factor, truncation)
    values, left = _all_eigenpairs(factor @ factor.T)
    total = float(values.sum())
    count = _whole_clusters(values, truncation.count(values, total))
    vectors: Floats = left[:count] @ factor
    if count and values[count - 1] < 1e-6 * values[0]:  # small terms have lost their orthogonality
        vectors = _orthonormal(vectors)
    return _cut(values[:count], vectors / np.linalg.norm(vectors, axis=1, keepdims=True), total, truncation)


def leading_eigenpairs(
    apply: Callable[[Floats], Floats],
    size: int,
    total: float,
    truncation: Truncation,
    matrix: Floats | None = None,
) -> tuple[Floats, Floats]:
    """`eigenpairs` of the operator ``apply`` on rows, whose trace is ``total``.

    This is subspace iteration with Rayleigh-Ritz projection (Saad, Numerical Methods for Large Eigenvalue
    Problems, chapter 5), from fixed vectors. The subspace grows until it is twice the size of the kept one.
    The iteration stops when the kept eigenvalues change by less than 1e-10, or after ten passes.
    """
    wanted, passes = 2 * (truncation.terms or 8) + 8, 0
    image: Floats = np.empty((0, size))
    previous: Floats = np.empty(0)
    while True:
        if wanted > len(image):
            everything = 4 * wanted > size and (matrix is not None or size**2 <= _MAX_BASIS_ENTRIES)
            block, terms = size if everything else wanted, min(wanted // 2 - 4, size)
            refuse_if_large(block, size, terms, truncation)
            if block**2 * size > 2e10:
                log.warning(
                    "An expansion of %d terms or more may take minutes; to avoid it, %s", terms, _REMEDY
                )
            if everything:
                matrix = apply(np.eye(size)) if matrix is None else matrix
                return _cut(*_all_eigenpairs(matrix), total, truncation)
            fresh = generic_vectors(wanted - len(image), size, len(image))
            image, passes = np.vstack([image, apply(fresh)]), 0
        basis = _orthonormal(image)
        image = apply(basis)
        values, rotation = _all_eigenpairs(image @ basis.T)
        image, passes = rotation @ image, passes + 1
        count = truncation.count(values, total)
        exhausted = values[-1] <= 10 * _NOISE * values[0]
        if 2 * count + 4 > wanted and not exhausted:
            # No later eigenvalue is larger than the last, which bounds the count from below.
            missing = max(truncation.energy * total - values.sum(), 0) / values[-1]
            wanted = int(max(2 * min(count + missing, size) + 8, 1.5 * wanted))
        elif exhausted or passes == _POLISHING_PASSES or _agree(values[:count], previous):
            return _cut(values, rotation @ basis, total, truncation)
        previous = values[:count]


def _agree(values: Floats, previous: Floats) -> bool:
    return len(values) == len(previous) and np.allclose(values, previous, rtol=1e-10, atol=0)


def refuse_if_large(vectors: int, size: int, terms: int, truncation: Truncation) -> None:
    """Call this before making ``vectors`` arrays of length ``size``, for an expansion of ``terms`` terms."""
    if vectors * size > _MAX_BASIS_ENTRIES:
        key = "parametrizer.energy" if truncation.terms is None else "parametrizer.terms"
        raise InputError(f"the expansion needs {terms:,} terms or more, too many to compute: {_REMEDY}", key)


def _orthonormal(rows: Floats) -> Floats:
    return qr(rows.T, mode="economic", check_finite=False)[0].T


def _all_eigenpairs(matrix: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors.T[::-1]


def _whole_clusters(values: Floats, count: int) -> int:
    ends = _cluster_ends(values)
    return int(ends[np.searchsorted(ends, count)]) if count else 0


def _cut(values: Floats, vectors: Floats, total: float, truncation: Truncation) -> tuple[Floats, Floats]:
    count = truncation.count(values, total)
    end = _whole_clusters(values, count)
    return values[:count].copy(), canonical(values[:end], vectors[:end])[:count]
