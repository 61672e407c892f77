"""Linear systems that are affine in kappa, with values fixed at some nodes and linear constraints."""

from dataclasses import replace

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import RunError
from stomsfem_fx.fem.affine_matrix import AffineMatrix
from stomsfem_fx.fem.form_kernels import FormError
from stomsfem_fx.linalg import BatchedSolver

# The scaled Schur complement of a singular system is round-off, summed over the nodes of a patch.
_SINGULAR = 1e-11
_IS_SINGULAR = (
    "a local problem is singular: its form, fixed nodes and constraints must determine u, "
    "and no constraint may follow from the others and the fixed values"
)


def with_multipliers(operator: AffineMatrix, constraints: AffineMatrix) -> AffineMatrix:
    """The saddle-point matrix [[A, C'], [C, 0]], whose unknowns are the nodes and then the multipliers."""
    nodes, size = operator.shape[0], operator.shape[0] + constraints.shape[0]
    below = replace(constraints, rows=constraints.rows + nodes)
    terms = [(a.rows, a.columns, a.cells, a.weights) for a in (operator, below, below.transposed)]
    return AffineMatrix((size, size), *map(np.concatenate, zip(*terms, strict=True)))


class ConstrainedSystem:
    """Solves A u + C' lambda = f away from the ``fixed`` nodes, with C u = d and u given at those nodes.

    The lanes factorise A on the interior nodes, without pivoting. The few other unknowns, the border, are
    found from their dense Schur complement, with pivoting. The border holds the multipliers, and one node
    if none is fixed: A may then be singular, as for a Neumann problem whose mean is constrained.
    """

    def __init__(self, operator: AffineMatrix, constraints: AffineMatrix, fixed: Ints) -> None:
        self._nodes, self._fixed = operator.shape[0], fixed
        self._matrix = matrix = with_multipliers(operator, constraints)
        everything = np.arange(matrix.shape[0])
        self._border = border = np.r_[everything[: int(len(fixed) == 0)], everything[self._nodes :]]
        self._interior = interior = np.setdiff1d(everything, np.r_[fixed, border])
        self._from_fixed = matrix.part(everything, fixed)
        self._from_border = matrix.part(everything, border)
        self._to_border = matrix.part(border, interior)
        a = matrix.part(interior, interior)
        self._solver = BatchedSolver(
            len(interior), a.rows, a.columns, a.cells + 1, a.weights, operator.is_symmetric
        )
        self._is_checked = False

    def flops(self, solutions: int) -> float:
        """Roughly the floating-point operations for one draw."""
        return self._solver.flops + 4.0 * len(self._matrix.weights) * (solutions + len(self._border))

    def solve(self, kappa: Floats, boundary: Floats, loads: Floats, targets: Floats) -> Floats:
        """kappa (draws, cells) -> u (draws, nodes, k).

        ``boundary`` is (fixed, k), ``loads`` (nodes, k) and ``targets`` (constraints, k), or one for each draw.
        """
        if not self._is_checked and len(kappa):
            self._check(np.full((1, kappa.shape[1]), np.median(kappa[0])))
        draws, count = len(kappa), boundary.shape[-1]
        u = np.empty((draws, self._matrix.shape[0], count))
        u[:, : self._nodes], u[:, self._nodes :] = loads, targets
        u -= self._from_fixed.times(kappa, np.broadcast_to(boundary, (draws, *boundary.shape[-2:])))
        inside, schur, rest = self._eliminate(kappa, u)
        if len(self._border):
            u[:, self._border] = np.linalg.solve(schur, rest)
            inside = inside[:, :, :count] - inside[:, :, count:] @ u[:, self._border]
        u[:, self._interior], u[:, self._fixed] = inside, boundary
        return u[:, : self._nodes]

    def _eliminate(self, kappa: Floats, rhs: Floats) -> tuple[Floats, Floats, Floats]:
        """Interior solutions for ``rhs`` and for the border's columns, and the system that is left."""
        count = rhs.shape[2]
        if len(self._border):
            rhs = np.concatenate([rhs, self._from_border.dense(kappa)], axis=2)
        try:
            factors = np.column_stack([np.ones(len(kappa)), kappa])
            inside = self._solver.solve(factors, rhs[:, self._interior].mT).mT
        except RunError as error:
            raise FormError(f"{_IS_SINGULAR} ({error})") from error
        left = rhs[:, self._border]
        if len(self._border):
            left -= self._to_border.times(kappa, inside)
        return inside, left[:, :, count:], left[:, :, :count]

    def _check(self, kappa: Floats) -> None:
        """In a uniform medium, where no contrast can pass for a singularity.

        The data of a singular system may be consistent, so the interior is tried with a load of its own.
        """
        matrix = self._matrix.at(kappa[0])
        diagonal = abs(matrix.diagonal()[: self._nodes])
        diagonal[diagonal == 0] = diagonal.max() or 1.0
        load = np.zeros((1, matrix.shape[0], 1))
        load[0, : self._nodes, 0] = diagonal * np.random.default_rng(0).uniform(1, 2, self._nodes)
        inside, schur, _ = self._eliminate(kappa, load)
        sizes = np.r_[diagonal, matrix[self._nodes :, : self._nodes].power(2) @ (1 / diagonal)][self._border]
        if abs(inside[:, :, 0]).max(initial=0) > 1 / _SINGULAR or not sizes.all():
            raise FormError(_IS_SINGULAR)
        values = np.linalg.svd(schur[0] / np.sqrt(np.outer(sizes, sizes)), compute_uv=False)
        if values.min(initial=np.inf) < _SINGULAR * values.max(initial=1):
            raise FormError(_IS_SINGULAR)
        self._is_checked = True
