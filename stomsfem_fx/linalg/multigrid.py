"""Multigrid for many right-hand sides: one pass over a matrix serves eight of them."""

from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import pinvh
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats
from stomsfem_fx.linalg.kernels import SOURCES, Kernel, load_kernel
from stomsfem_fx.linalg.lanes import LANES, aligned_empty, from_lanes, to_lanes
from stomsfem_fx.linalg.petsc import MOST_ITERATIONS, PetscSolver
from stomsfem_fx.linalg.protocol import SolveFailed

# The coarsest matrix is inverted densely. Where GAMG stops at a larger one, PETSc does the whole solve.
_MOST_COARSEST_UNKNOWNS = 1000
_DECLARATION = """
int conjugate_gradients(int depth, level *const *levels, double tolerance, int most, lanes *residual,
                        lanes *solution, lanes *work);
"""


class LaneMultigrid:
    """A `MatrixSolver` by conjugate gradients, with one right-hand side in each SIMD lane.

    The preconditioner is a V-cycle with symmetric Gauss-Seidel smoothing, on the smoothed-aggregation
    hierarchy that ``petsc``, a GAMG solver of the same matrix on one rank, builds.
    """

    def __init__(self, matrix: csr_array, petsc: PetscSolver) -> None:
        self._matrix, self._petsc = matrix, petsc
        self._arrays: list[dict[str, Any]] = []
        self._levels: list[Any] = []
        self.iterations = 0
        """The most that the last `solve` took in lanes."""

    @property
    def given(self) -> dict[str, str]:
        """The user's PETSc options."""
        return self._petsc.given

    def update(self) -> None:
        """Let PETSc build the hierarchy for the matrix's present values, and copy it."""
        self._arrays, self._levels = [], []
        self._petsc.update()
        preconditioner = self._petsc.ksp.getPC()
        if preconditioner.getType() != "gamg":
            return
        finer = range(preconditioner.getMGLevels() - 1, 0, -1)
        matrices = [_copied(preconditioner.getMGSmoother(level - 1).getOperators()[0]) for level in finer]
        interpolations = [_copied(preconditioner.getMGInterpolation(level)) for level in finer]
        if not matrices or matrices[-1].shape[0] > _MOST_COARSEST_UNKNOWNS:
            return
        smoothed = map(_smoothed_level, [self._matrix, *matrices], interpolations)
        self._arrays = [*smoothed, _coarsest_level(matrices[-1])]
        for number, arrays in enumerate(self._arrays):
            names = ("kept", "b", "x") if number else ("kept",)
            arrays |= {name: aligned_empty(arrays["size"], LANES) for name in names}
        self._levels = [_kernel().struct("level", **arrays) for arrays in self._arrays]

    def solve(self, rhs: Floats, tolerance: float) -> Floats:
        """The solutions for ``rhs`` of shape (count, size). Each lane stops at ``tolerance`` by itself."""
        if not self._levels:
            return self._petsc.solve(rhs, tolerance)
        solutions, sizes = np.zeros(rhs.shape), np.abs(rhs).max(axis=1)
        wanted, work, self.iterations = np.flatnonzero(sizes), aligned_empty(3, rhs.shape[1], LANES), 0
        for start in range(0, len(wanted), LANES):
            chosen = wanted[start : start + LANES]
            arrays = to_lanes(rhs[chosen] / sizes[chosen, None]), work[0], work[1:]
            limits = tolerance, MOST_ITERATIONS
            count = _kernel().conjugate_gradients(len(self._levels), self._levels, *limits, *arrays)
            if count < 0:
                raise SolveFailed("it did not converge")
            solutions[chosen] = from_lanes(work[:1], len(chosen)) * sizes[chosen, None]
            self.iterations = max(self.iterations, count)
        return solutions

    def close(self) -> None:
        """Free the hierarchy."""
        self._arrays, self._levels = [], []
        self._petsc.close()


def _copied(matrix: Any) -> csr_array:
    starts, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, starts), shape=matrix.getSize())


def _rows(matrix: csr_array, *names: str) -> dict[str, Any]:
    indices = (part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices))
    return dict(zip(names, (*indices, matrix.data), strict=True))


def _smoothed_level(matrix: csr_array, interpolation: csr_array) -> dict[str, Any]:
    size = matrix.shape[0]
    rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(matrix.indptr))
    diagonal = np.flatnonzero(rows == matrix.indices).astype(np.int32)
    return {
        "size": size,
        **_rows(matrix, "starts", "columns", "values"),
        "diagonal": diagonal,
        "inverses": 1 / matrix.data[diagonal],
        **_rows(interpolation, "parent_starts", "parents", "weights"),
    }


def _coarsest_level(matrix: csr_array) -> dict[str, Any]:
    scaling = np.outer(*2 * [matrix.diagonal() ** -0.5])
    inverse = csr_array(scaling * pinvh(scaling * matrix.toarray()))
    return {"size": matrix.shape[0], **_rows(inverse, "starts", "columns", "values")}


@cache
def _kernel() -> Kernel:
    return load_kernel(SOURCES / "multigrid.c", (SOURCES / "multigrid.h").read_text() + _DECLARATION)
