"""Multigrid for many right-hand sides: one pass over a matrix serves eight of them."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import pinvh
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats
from stomsfem_fx.linalg.kernels import SOURCES, Kernel, load_kernel
from stomsfem_fx.linalg.lanes import LANES, aligned_empty, from_lanes, to_lanes

MOST_COARSEST_UNKNOWNS = 1000

_MOST_ITERATIONS = 2000
_DECLARATION = """
int conjugate_gradients(int depth, level *const *levels, double tolerance, int most, lanes *residual,
                        lanes *solution, lanes *work);
"""


class Multigrid:
    """Preconditioned conjugate gradients on a given hierarchy, whose matrices run from the finest."""

    def __init__(self, matrices: Sequence[csr_array], interpolations: Sequence[csr_array]) -> None:
        self._arrays = [*map(_smoothed_level, matrices, interpolations), _coarsest_level(matrices[-1])]
        for number, arrays in enumerate(self._arrays):
            names = ("kept", "b", "x") if number else ("kept",)
            arrays |= {name: aligned_empty(arrays["size"], LANES) for name in names}
        self._levels = [_kernel().struct("level", **arrays) for arrays in self._arrays]
        self.iterations = 0
        """The most that the last `solve` took."""

    def solve(self, rhs: Floats, tolerance: float) -> Floats | None:
        """(n_rhs, size) -> the solutions, or None if one does not converge."""
        solutions, sizes = np.zeros(rhs.shape), np.abs(rhs).max(axis=1)
        wanted, work, self.iterations = np.flatnonzero(sizes), aligned_empty(3, rhs.shape[1], LANES), 0
        for start in range(0, len(wanted), LANES):
            chosen = wanted[start : start + LANES]
            arrays = to_lanes(rhs[chosen] / sizes[chosen, None]), work[0], work[1:]
            limits = tolerance, _MOST_ITERATIONS
            count = _kernel().conjugate_gradients(len(self._levels), self._levels, *limits, *arrays)
            if count < 0:
                return None
            solutions[chosen] = from_lanes(work[:1], len(chosen)) * sizes[chosen, None]
            self.iterations = max(self.iterations, count)
        return solutions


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
