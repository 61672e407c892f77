"""A random field as a linear map, and the simplest such map: a stored matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from stomsfem_fx.arrays import Floats, Ints

SECONDS_PER_PRODUCT = 1e-10
"""One multiply-add inside a matrix product. Only ratios of such figures matter."""
SECONDS_PER_SPARSE_PRODUCT = 1e-9
"""One multiply-add with a sparse matrix, which waits for memory."""
LONG_SECONDS = 15
"""A set-up that is expected to take longer is announced, lest it look like a hang."""
_WORK_ENTRIES = 2_000_000
"""16 MB for each work array."""
_LONGEST_SET_UP = 2.0
"""In counted seconds. A longer one, which every run repeats, would not pay back in a short run."""


class LinearMap(NamedTuple):
    """A function of batches of latent variables, with its cost."""

    apply: Callable[[Floats], Floats]
    """The function: (draws, inputs) -> (draws, results)."""
    seconds: float
    """A rough cost of one draw, from counted operations."""


class RandomField(ABC):
    """field = latent @ G, for uncorrelated latent variables of mean 0 and variance 1.

    The covariance is G'G. Latent variables come in falling order of importance where there is one.
    """

    size: int
    """The number of latent variables."""
    cell_count: int
    """The number of cells."""
    seconds: float
    """A rough cost of one draw, for choosing between equivalent ways to compute."""
    method: str
    """A few words for users."""
    is_local: bool = False
    """Whether work on a few cells costs much less than work on all."""
    fewest_leading: int = 0
    """The latent variables that even the coarsest model needs."""

    @abstractmethod
    def sample(self, latent: Floats, cells: Ints | None = None) -> Floats:
        """(draws, size) -> (draws, cells): ``latent @ G[:, cells]``, on all cells by default."""

    @abstractmethod
    def adjoint(self, weights: Floats, cells: Ints | None = None) -> Floats:
        """(count, cells) -> (count, size): ``weights @ G[:, cells].T``."""

    def leading(self, functionals: csr_array, count: int) -> LinearMap:
        """From the first ``count`` latent variables, with the others at zero, to functionals of the field.

        ``functionals`` is (results, cells). Rough fields do this on fewer points, and so approximately.
        """

        def through_cells(latent: Floats) -> Floats:
            values = np.empty((len(latent), functionals.shape[0]))
            for rows in batches(len(latent), max(self.size, self.cell_count)):
                padded = np.pad(latent[rows], ((0, 0), (0, self.size - count)))
                values[rows] = self.sample(padded) @ functionals.T
            return values

        seconds = self.seconds + SECONDS_PER_SPARSE_PRODUCT * functionals.nnz
        by_matrix = SECONDS_PER_PRODUCT * count * functionals.shape[0]
        if not count:
            return LinearMap(lambda latent: np.zeros((len(latent), functionals.shape[0])), 0.0)
        if by_matrix > seconds or count * seconds > _LONGEST_SET_UP or count**2 > 10 * _WORK_ENTRIES:
            return LinearMap(through_cells, seconds)
        matrix = through_cells(np.eye(count))
        return LinearMap(lambda latent: latent @ matrix, by_matrix)


class WholeField(RandomField):
    """A field that can only be computed on all its cells at once."""

    @abstractmethod
    def _sample(self, latent: Floats) -> Floats: ...

    @abstractmethod
    def _adjoint(self, weights: Floats) -> Floats: ...

    def sample(self, latent: Floats, cells: Ints | None = None) -> Floats:
        values = np.empty((len(latent), self.cell_count if cells is None else len(cells)))
        for rows in batches(len(latent), max(self.size, self.cell_count)):
            values[rows] = self._sample(latent[rows])[:, every(cells)]
        return values

    def adjoint(self, weights: Floats, cells: Ints | None = None) -> Floats:
        latent = np.empty((len(weights), self.size))
        for rows in batches(len(weights), max(self.size, self.cell_count)):
            whole = np.zeros((len(weights[rows]), self.cell_count))
            whole[:, every(cells)] = weights[rows]
            latent[rows] = self._adjoint(whole)
        return latent


class MatrixField(RandomField):
    """G is ``matrix[:, columns]``: cells that share a column share its storage."""

    is_local = True

    def __init__(self, matrix: Floats | csc_array, method: str, columns: Ints | None = None) -> None:
        self._matrix, self._columns, self.method = matrix, columns, method
        self.size = matrix.shape[0]
        self.cell_count = matrix.shape[1] if columns is None else len(columns)
        self.seconds = SECONDS_PER_PRODUCT * (matrix.size + 10 * self.cell_count)

    def sample(self, latent: Floats, cells: Ints | None = None) -> Floats:
        if cells is None:
            return np.ascontiguousarray((latent @ self._matrix)[:, every(self._columns)])
        return latent @ self._on(cells)

    def adjoint(self, weights: Floats, cells: Ints | None = None) -> Floats:
        if cells is not None:
            return weights @ self._on(cells).T
        if self._columns is not None:
            count = self._matrix.shape[1]
            weights = np.array([np.bincount(self._columns, row, count) for row in weights]).reshape(-1, count)
        return weights @ self._matrix.T

    def rows_on(self, cells: Ints) -> Floats:
        """The rows of ``G[:, cells]``, less those that are known to be zero."""
        part = self._on(cells)
        return part if isinstance(part, np.ndarray) else part[np.unique(part.indices)].toarray()

    def variance(self) -> Floats:
        matrix = self._matrix
        squares = (
            np.einsum("ij,ij->j", matrix, matrix) if isinstance(matrix, np.ndarray) else (matrix**2).sum(0)
        )
        return squares[every(self._columns)]

    def _on(self, cells: Ints) -> Floats | csc_array:
        return self._matrix[:, cells if self._columns is None else self._columns[cells]]


def every(chosen: Ints | None) -> Ints | slice:
    """An index that takes everything where nothing is chosen."""
    return slice(None) if chosen is None else chosen


def batches(count: int, width: int) -> Iterator[slice]:
    """Ranges of rows few enough that work arrays of this width stay small."""
    step = max(1, _WORK_ENTRIES // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))
