"""Orthonormal polynomials of symmetric laws, by their recurrence t p_n = b_(n+1) p_(n+1) + b_n p_(n-1)."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Floats, Ints


def recurrence(gaussian: bool, degree: int) -> Floats:
    """The coefficients b_1 to b_degree in t p_n = b_(n+1) p_(n+1) + b_n p_(n-1).

    The p_n are orthonormal for N(0, 1) if ``gaussian`` (Hermite), else for the uniform law on [-1, 1]
    (Legendre).
    """
    n = np.arange(1.0, degree + 1)
    return np.sqrt(n) if gaussian else n / np.sqrt(4 * n**2 - 1)


def orthonormal(points: Floats, steps: Floats) -> Floats:
    """The polynomials with the `recurrence` ``steps`` at these points: (points, len(steps) + 1)."""
    table = np.empty((len(steps) + 1, len(points)))
    table[0] = 1
    for n, step in enumerate(steps):
        table[n + 1] = (points * table[n] - (steps[n - 1] * table[n - 1] if n else 0)) / step
    return table.T


def tensor_products(tables: Sequence[Floats], indices: Ints, count: int) -> Floats:
    """Entry [p, j] is the product over variables i of ``tables[i][p, indices[j, i]]``, for ``count`` p."""
    products = np.ones((len(indices), count))
    for table, column in zip(tables, indices.T, strict=True):
        products *= np.ascontiguousarray(table.T)[column]  # whole rows are gathered far faster than columns
    return np.ascontiguousarray(products.T)
