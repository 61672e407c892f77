"""A few rows of a large sparse matrix, as dense arrays."""

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.interfaces import Floats, Ints


def dense_rows(matrix: csr_array, rows: Ints) -> tuple[Ints, Floats]:
    """The sorted columns in which these rows have entries, and the rows on those columns."""
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    owners = np.repeat(np.arange(len(rows)), counts)
    entries = np.arange(len(owners)) + (starts - np.cumsum(counts) + counts)[owners]
    found = matrix.indices[entries]
    columns = np.unique(found)
    values = np.zeros((len(rows), len(columns)))
    values[owners, np.searchsorted(columns, found)] = matrix.data[entries]
    return columns, values


def dense_part(matrix: csr_array, rows: Ints, columns: Ints) -> Floats:
    """``matrix[rows][:, columns]``, at a cost that does not grow with the matrix."""
    found, values = dense_rows(matrix, rows)
    part = np.zeros((len(rows), len(columns)))
    _, wanted, present = np.intersect1d(columns, found, assume_unique=True, return_indices=True)
    part[:, wanted] = values[:, present]
    return part
