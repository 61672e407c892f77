"""What every solver of one sparse matrix offers."""

from typing import Protocol

from stomsfem_fx.arrays import Floats


class SolveFailed(Exception):
    """One method could not solve a system. Its text says why, and another method may still succeed."""


class MatrixSolver(Protocol):
    """A solver for a matrix whose values change in place, while its pattern stays the same.

    Whatever depends only on the pattern, such as a symbolic factorisation, is kept until `close`.
    """

    def update(self) -> None:
        """Take up the values that are now in the matrix, or raise `SolveFailed`."""

    def solve(self, rhs: Floats, tolerance: float) -> Floats:
        """The solutions for ``rhs`` of shape (count, rows), or `SolveFailed`.

        An iterative method stops when its preconditioned residual has fallen by ``tolerance``.
        """

    def close(self) -> None:
        """Free the factors."""
