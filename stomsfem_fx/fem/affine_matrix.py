"""Sparse matrices that are affine in kappa."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints

FREE = -1
"""In `AffineMatrix.cells`, marks the terms that kappa does not multiply."""
# Kernels add a cell's terms for (i, j) and (j, i) in different orders, which differ by some round-offs.
_ASYMMETRY = 1e-12


@dataclass(frozen=True, eq=False)
class AffineMatrix:
    """A(kappa) = A0 + sum over cells c of kappa[c] A_c, as a list of terms.

    Term t adds ``weights[t] * kappa[cells[t]]`` at ``(rows[t], columns[t])``, or just its weight
    where ``cells[t]`` is -1. Cells and nodes are counted within a patch.
    """

    shape: tuple[int, int]
    rows: Ints
    columns: Ints
    cells: Ints
    weights: Floats

    @classmethod
    def constant(cls, matrix: Floats) -> Self:
        """The same dense matrix for every kappa."""
        rows, columns = np.nonzero(matrix)
        return cls(matrix.shape, rows, columns, np.full(len(rows), FREE), matrix[rows, columns])

    @classmethod
    def beside(cls, height: int, parts: Sequence[Self]) -> Self:
        """The columns of several matrices with ``height`` rows, one after another."""
        parts = [cls.constant(np.zeros((height, 0))), *parts]
        starts = np.cumsum([0, *(part.shape[1] for part in parts)])
        terms = [(a.rows, a.columns + at, a.cells, a.weights) for a, at in zip(parts, starts, strict=False)]
        return cls((height, int(starts[-1])), *map(np.concatenate, zip(*terms, strict=True)))

    @property
    def transposed(self) -> Self:
        """The transpose."""
        return replace(self, shape=self.shape[::-1], rows=self.columns, columns=self.rows)

    @property
    def is_constant(self) -> bool:
        """Whether kappa plays no part."""
        return bool((self.cells == FREE).all())

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether it is symmetric for every kappa, which two unlike random ones show."""
        kappa = np.random.default_rng(0).uniform(1, 2, self.cells.max(initial=0) + 1)
        # A0 is tried apart from the rest, as either may be far smaller than the other.
        parts = self.at(0 * kappa), self.at(kappa, free=0.0)
        return all(abs(a - a.T).max() <= _ASYMMETRY * abs(a).max() for a in parts)

    def part(self, rows: Ints, columns: Ints) -> Self:
        """The submatrix on these distinct rows and columns, in their order."""
        row_of, column_of = np.full(self.shape[0], -1), np.full(self.shape[1], -1)
        row_of[rows], column_of[columns] = np.arange(len(rows)), np.arange(len(columns))
        i, j = row_of[self.rows], column_of[self.columns]
        kept = np.flatnonzero((i >= 0) & (j >= 0))
        return type(self)((len(rows), len(columns)), i[kept], j[kept], self.cells[kept], self.weights[kept])

    def at(self, kappa: Floats, free: float = 1.0) -> csr_array:
        """The matrix for one kappa of shape (cells,), with A0 taken ``free`` times."""
        entries = self.weights * np.append(kappa, free)[self.cells]
        return csr_array((entries, (self.rows, self.columns)), shape=self.shape)

    def dense(self, kappa: Floats) -> Floats:
        """(draws, cells) -> (draws, rows, columns)"""
        places, entries = self._entries(kappa)
        matrices = np.zeros((len(kappa), self.shape[0] * self.shape[1]))
        matrices[:, places] = entries
        return matrices.reshape(len(kappa), *self.shape)

    def times(self, kappa: Floats, vectors: Floats) -> Floats:
        """(draws, cells), (draws, columns, count) -> (draws, rows, count), by one block diagonal matrix."""
        (places, entries), (height, width), draws = self._entries(kappa), self.shape, len(kappa)
        rows, columns = np.divmod(places, max(width, 1))
        offsets = np.arange(draws)[:, None]
        starts = np.append(np.searchsorted(rows, np.arange(height)) + len(places) * offsets, entries.size)
        pattern = (columns + width * offsets).ravel(), starts
        matrix = csr_array((entries.ravel(), *pattern), shape=(draws * height, draws * width))
        count = vectors.shape[2]
        return (matrix @ vectors.reshape(draws * width, count)).reshape(draws, height, count)

    def products(self, terms: Floats, left: Floats, right: Floats) -> Floats:
        """left' A right, (left's, right's, terms), for kappa = terms[0] + theta @ terms[1:], term by term."""
        parts = (self.at(term, free=float(index == 0)) for index, term in enumerate(terms))
        return np.stack([left.T @ (part @ right) for part in parts], axis=2)

    @cached_property
    def _summation(self) -> tuple[Ints, csr_array]:
        """The flat places of the entries, and the map to them from (1, kappa)."""
        places, entry = np.unique(self.rows.astype(np.int64) * self.shape[1] + self.columns, False, True)
        shape = len(places), self.cells.max(initial=FREE) + 2
        return places, csr_array((self.weights, (entry, self.cells + 1)), shape=shape)

    def _entries(self, kappa: Floats) -> tuple[Ints, Floats]:
        places, summation = self._summation
        factors = np.vstack([np.ones(len(kappa)), kappa.T[: summation.shape[1] - 1]])
        return places, (summation @ factors).T
