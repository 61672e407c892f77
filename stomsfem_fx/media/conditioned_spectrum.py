"""Eigenpairs of a conditioned medium on patches.

The covariance is the prior's less a term of low rank. Patches that are translates share the work on the
prior's, and for a smooth prior each is then left with an eigenproblem the size of its rank.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.media.fields.cholesky import pivoted_cholesky
from stomsfem_fx.media.fields.products import times_covariance
from stomsfem_fx.media.kernels import CovarianceKernel
from stomsfem_fx.media.spectrum import (
    DENSE_CELLS,
    Truncation,
    canonical,
    eigenpairs,
    factor_eigenpairs,
    leading_eigenpairs,
)

_RESOLVED = 1e-11
"""The share of the prior's variance below which the subtraction leaves only noise."""


class PriorOnPatch:
    """The prior's covariance on these (dim, n) points, weighted on both sides by the volumes' roots."""

    def __init__(self, kernel: CovarianceKernel, points: Floats, volumes: Floats) -> None:
        self._kernel, self._points, self._roots = kernel, points, np.sqrt(volumes)
        self.total = float(kernel.between(points, points) @ volumes)

    def eigenpairs_less(self, explained: Floats, truncation: Truncation) -> tuple[Floats, Floats]:
        """The kept eigenpairs of this covariance less ``explained.T @ explained``.

        A prior of low rank reduces the problem to that rank. Otherwise the matrix is formed if it is small,
        and only multiplied with if it is large.
        """
        count, total = len(self._roots), self.total - float(np.square(explained).sum())
        if total <= _RESOLVED * self.total:
            return np.empty(0), np.empty((0, count))
        if self._low_rank is not None:
            prior_values, basis = self._low_rank
            in_basis = explained @ basis.T
            values, vectors = eigenpairs(np.diag(prior_values) - in_basis.T @ in_basis, truncation)
            vectors = canonical(values, vectors @ basis)
        elif count <= DENSE_CELLS:
            values, vectors = eigenpairs(self._matrix - explained.T @ explained, truncation)
        else:
            values, vectors = leading_eigenpairs(
                lambda rows: self._product(rows * self._roots) * self._roots - rows @ explained.T @ explained,
                count,
                total,
                truncation,
            )
        kept = values > _RESOLVED * self.total
        return values[kept], vectors[kept]

    @cached_property
    def _low_rank(self) -> tuple[Floats, Floats] | None:
        factor = pivoted_cholesky(self._kernel, self._points, _RESOLVED, min(len(self._roots) // 3, 400))
        return None if factor is None else factor_eigenpairs(factor * self._roots, Truncation(energy=1))

    @cached_property
    def _matrix(self) -> Floats:
        points, roots = self._points, self._roots
        return roots[:, None] * self._kernel.between(points[:, :, None], points[:, None]) * roots

    @cached_property
    def _product(self) -> Callable[[Floats], Floats]:
        return times_covariance(self._kernel, self._points)
