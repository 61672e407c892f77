"""The draws of a batch that PETSc solves, one after another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import RunError
from stomsfem_fx.linalg.chain import SolverChain
from stomsfem_fx.linalg.choice import SolverChoice
from stomsfem_fx.linalg.petsc import TOLERANCE
from stomsfem_fx.linalg.protocol import SolveFailed

# Round-off can make a singular matrix regular. Its huge "solution" then leaves a residual of the size of
# the right-hand side, while a true solution leaves far less than this share of it.
_MOST_RESIDUAL = 1e-3


class Handover:
    """PETSc for the matrices A[rows[t], columns[t]] += weights[t] * values[sources[t]].

    ``terms`` holds rows, columns, sources and weights, for both triangles of the matrix.
    It serves when the user asks for PETSc, when a draw needs pivoting, and when the system ``is_large``,
    which means too large for the lanes. The pattern and the symbolic factorisation are made once.
    """

    def __init__(
        self,
        size: int,
        terms: Sequence[NDArray[Any]],
        symmetric: bool,
        is_large: bool,
        choice: SolverChoice,
    ) -> None:
        rows, columns, sources, weights = terms
        self._choice, self._is_large = choice, is_large
        self._name = f"a {choice.role} system of {size} unknowns"
        diagonal = np.arange(size) * (size + 1)  # PETSc's own factorisations need it in the pattern
        places = np.concatenate([rows.astype(np.int64) * size + columns, diagonal])
        places, entries = np.unique(places, return_inverse=True)
        shape = len(places), sources.max(initial=0) + 1
        self._entries = csr_array((weights, (entries[: len(rows)], sources)), shape=shape)
        self._matrix = csr_array((np.ones(len(places)), np.divmod(places, size)), shape=(size, size))
        self._chain = SolverChain(self._matrix, choice, symmetric)
        self._chain.methods = ["multigrid", "pivoted"] if is_large and symmetric else ["pivoted"]

    def solve(self, values: Floats, rhs: Floats) -> Floats:
        """The solutions for one draw's values and (count, size) right-hand sides."""
        if rhs.size == 0:
            return rhs
        self._matrix.data[:] = self._entries @ values[: self._entries.shape[1]]
        if not (np.isfinite(self._matrix.data).all() and np.isfinite(rhs).all()):
            raise RunError("a linear system holds numbers that are not finite; the coefficient may overflow")
        if self._choice.method == "lanes":
            cause = "is too large for the lanes" if self._is_large else "is singular or needs pivoting"
            raise RunError(f'{self._name} {cause}; solvers.{self._choice.role} = "auto" lets PETSc try it')
        if self._chain.solver is None:
            self._choice.keep_open(self._chain)
        self._chain.update()
        try:
            solution = self._chain.solve(rhs, TOLERANCE)
        except SolveFailed as failure:
            guess = "" if self._choice.options else "; it is singular, or too large to factorise"
            raise RunError(f"{self._name} {failure}{guess}") from None
        residual = abs(rhs - (self._matrix @ solution.T).T).max(axis=1)
        if (residual > _MOST_RESIDUAL * abs(rhs).max(axis=1)).any():
            raise RunError(f"{self._name} is singular")
        return solution

    def end_batch(self) -> None:
        """Free the factor, unless the user chose PETSc, which means that the next batch will need it."""
        if self._choice.method != "petsc":
            self._chain.close()
