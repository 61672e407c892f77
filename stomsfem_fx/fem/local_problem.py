"""A block's map from kappa to its local system."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats


class LocalSystem(NamedTuple):
    matrix: Floats
    """(draws, rows, columns)"""
    basis: Floats
    """(draws, nodes, columns + particular solutions). Loads and outputs are functionals of it."""


class LocalProblem(ABC):
    """Scaling kappa by s scales the matrix by s, particular solutions by 1/s and the rest not at all.

    Particular solutions are added to u after the coarse solve, so they must be orthogonal in energy to
    the test functions. Without a `fingerprint`, only they may depend on the loads' values.
    """

    test: Floats | None = None
    """Fixed test functions, (nodes, rows). None for Galerkin, whose matrix must be symmetric."""
    unity: Floats | None = None
    """(nodes,): this block's part of the function 1, where blocks overlap. None: 1 at every node.

    Surrogates keep it exact, so that the datum of u does not multiply their error.
    """

    @abstractmethod
    def solve(self, kappa: Floats) -> LocalSystem:
        """Solve the cell problems for kappa of shape (draws, patch cells)."""

    def fingerprint(self) -> str | None:
        """Equal for problems with the same `solve`, which then share a surrogate. None: never shared."""
        return None

    def norm(self, kappa: Floats) -> csr_array | None:
        """A positive definite (nodes, nodes) matrix for measuring the basis at one kappa; None: identity."""
        return None

    def release(self) -> None:  # noqa: B027
        """Drop cached set-up; `solve` may still be called later."""
