"""Sparse matrices that are affine in kappa."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.linalg import LANES, lane_array, load_kernel, to_lanes
from stomsfem_fx.linalg.lanes import aligned

FREE = -1
"""In `AffineMatrix.cells`, marks the terms that kappa does not multiply."""
# Sums that differ by less than this share of their terms' sizes differ by round-off alone.
_ROUND_OFF = 1e-12
_SOURCE = Path(__file__).with_suffix(".c")
_DECLARATION = """
void add_products(int64_t terms, const int32_t *rows, const int32_t *columns, const int32_t *cells,
                  const double *weights, int64_t tiles, int64_t n_factors, const double *factors,
                  int64_t count, int64_t width, int64_t x_stride, const double *x, int64_t height,
                  int64_t y_stride, double *y);
"""


def factors_of(kappa: Floats) -> Floats:
    """(1, kappa) in lanes, from (draws, cells)."""
    return to_lanes(np.column_stack([np.ones(len(kappa)), kappa]))


@dataclass(frozen=True, eq=False)
class AffineMatrix:
    """A(kappa) = A0 + sum over cells c of kappa[c] A_c, as a list of terms.

    Term t adds ``weights[t] * kappa[cells[t]]`` at ``(rows[t], columns[t])``, or just its weight
    where ``cells[t]`` is -1. Cells and nodes are counted within a patch.
    """

    shape: tuple[int, int]
    """The numbers of rows and of columns."""
    rows: Ints
    """(terms,): each term's row."""
    columns: Ints
    """(terms,): each term's column."""
    cells: Ints
    """(terms,): the cell whose kappa multiplies each term, or -1."""
    weights: Floats
    """(terms,): each term's value for kappa = 1."""

    @classmethod
    def constant(cls, matrix: Floats) -> Self:
        """The same dense matrix for every kappa."""
        rows, columns = np.nonzero(matrix)
        return cls(matrix.shape, rows, columns, np.full(len(rows), FREE), matrix[rows, columns])

    @classmethod
    def sum(cls, shape: tuple[int, int], parts: Sequence[Self]) -> Self:
        """The sum of matrices, each in the upper left corner of one of this shape."""
        terms = [(a.rows, a.columns, a.cells, a.weights) for a in (cls.constant(np.zeros((0, 0))), *parts)]
        return cls(shape, *map(np.concatenate, zip(*terms, strict=True)))

    @classmethod
    def beside(cls, height: int, parts: Sequence[Self]) -> Self:
        """The columns of several matrices with ``height`` rows, one after another."""
        *starts, width = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
        return cls.sum(
            (height, width), [replace(a, columns=a.columns + at) for a, at in zip(parts, starts, strict=True)]
        )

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
        """Whether it is symmetric for every kappa, as its product with a random vector shows."""
        vector = np.random.default_rng(0).uniform(1, 2, self.shape[0])
        (own, size), (other, _) = self._sample(vector), self.transposed._sample(vector)
        return bool((abs(own - other) <= _ROUND_OFF * size).all())

    @property
    def ignores_constants(self) -> bool:
        """Whether A 1 = 0 for every kappa."""
        sums, size = self._sample(np.ones(self.shape[1]))
        return bool((abs(sums) <= _ROUND_OFF * size).all())

    def _sample(self, vector: Floats) -> tuple[Floats, Floats]:
        """A v for a random kappa, and its terms' sizes. A0 is kept apart, as it may be far the smaller."""
        kappa = np.random.default_rng(1).uniform(1, 2, int(self.cells.max(initial=0)) + 2)
        terms = self.weights * kappa[self.cells] * vector[self.columns]
        places, count = 2 * self.rows + (self.cells == FREE), 2 * self.shape[0]
        return np.bincount(places, terms, count), np.bincount(places, abs(terms), count)

    def part(self, rows: Ints, columns: Ints) -> Self:
        """The submatrix on these distinct rows and columns, in their order."""
        row_of, column_of = np.full(self.shape[0], -1), np.full(self.shape[1], -1)
        row_of[rows], column_of[columns] = np.arange(len(rows)), np.arange(len(columns))
        i, j = row_of[self.rows], column_of[self.columns]
        kept = np.flatnonzero((i >= 0) & (j >= 0))
        return type(self)((len(rows), len(columns)), i[kept], j[kept], self.cells[kept], self.weights[kept])

    def split(self) -> tuple[Self, Self]:
        """A0, and the terms that kappa multiplies."""
        terms = self.rows, self.columns, self.cells, self.weights
        free, varying = (
            type(self)(self.shape, *(own[kept] for own in terms))
            for kept in (self.cells == FREE, self.cells != FREE)
        )
        return free, varying

    def at(self, kappa: Floats, free: float = 1.0) -> csr_array:
        """The matrix for one kappa of shape (cells,), with A0 taken ``free`` times."""
        entries = self.weights * np.append(kappa, free)[self.cells]
        return csr_array((entries, (self.rows, self.columns)), shape=self.shape)

    def _times(self, factors: Floats, vectors: Floats, count: int | None = None) -> Floats:
        """A v in lanes, for the first ``count`` of v (tiles, vectors, columns, LANES)."""
        shape = len(factors), vectors.shape[1] if count is None else count, self.shape[0], LANES
        products = lane_array(shape[0], shape[1] * shape[2]).reshape(shape)
        self._add_products(factors, vectors, products, shape[1])
        return products

    def _add_products(
        self, factors: Floats, vectors: Floats, totals: Floats, count: int | None = None
    ) -> None:
        """Add `_times` to the first vectors of ``totals``. One tile of ``vectors`` may serve all tiles."""
        (height, width), (*terms, most), tiles = self.shape, self._terms, len(vectors)
        count = vectors.shape[1] if count is None else count
        fits = (
            vectors.shape[2:] == (width, LANES)
            and totals.shape[2:] == (height, LANES)
            and count <= min(totals.shape[1], vectors.shape[1])
        )
        if (
            not fits
            or tiles not in (1, len(factors))
            or len(totals) != len(factors)
            or factors.shape[1] <= most + 1
        ):
            raise ValueError(f"kappa {factors.shape} and vectors {vectors.shape} do not fit the matrix")
        given = count, width, vectors[0].size * (tiles > 1), aligned(vectors)
        load_kernel(_SOURCE, _DECLARATION).add_products(
            len(self.weights), *terms, *factors.shape[:2], factors, *given, height, totals[0].size, totals
        )

    def products(self, terms: Floats, left: Floats, right: Floats) -> Floats:
        """left' A right, (left's, right's, terms), for kappa = terms[0] + theta @ terms[1:], term by term."""
        products = np.zeros((left.shape[1], right.shape[1], len(terms)))
        for index, term in enumerate([] if self.is_constant else terms):
            products[:, :, index] = left.T @ (self.at(term, free=0.0) @ right)
        products[:, :, 0] += left.T @ (self._free_part @ right)
        return products

    @cached_property
    def _free_part(self) -> csr_array:
        return self.at(np.zeros(int(self.cells.max(initial=FREE)) + 1))

    @cached_property
    def _terms(self) -> tuple[Ints, Ints, Ints, Floats, int]:
        """As the kernel reads them, and the last cell."""
        rows, columns, cells = (
            np.ascontiguousarray(a, np.int32) for a in (self.rows, self.columns, self.cells)
        )
        for own, low, end in (rows, 0, self.shape[0]), (columns, 0, self.shape[1]), (cells, FREE, np.inf):
            if len(own) != len(self.weights) or ((own < low) | (own >= end)).any():
                raise ValueError(f"a term lies outside the matrix of shape {self.shape}")
        order = np.argsort(rows, kind="stable")
        weights = np.asarray(self.weights, float)[order]
        return rows[order], columns[order], cells[order], weights, int(cells.max(initial=FREE))
