"""A block's map from kappa to its local system."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats

NOISE = 1e-9
"""Fingerprints take numbers below this share of an array's largest for round-off."""


class LocalSystem(NamedTuple):
    """What a block gives to the coarse system and to the fine solution, for a batch of draws."""

    matrix: Floats
    """(draws, rows, columns)"""
    basis: Floats
    """(draws, nodes, columns + particular solutions). Loads and outputs are functionals of it."""


class LocalProblem(ABC):
    """The map from kappa on a block's patch to the block's basis and its part of the coarse matrix.

    Particular solutions are added to u after the coarse solve, so they must be orthogonal in energy to
    the test functions. Without a `fingerprint`, only they may depend on the loads' values.
    """

    test: Floats | None = None
    """Fixed test functions, (nodes, rows). None for Galerkin, whose matrix must be symmetric."""
    unity: Floats | None = None
    """(nodes,): this block's part of the function 1, where blocks overlap. None: 1 at every node.

    Surrogates keep it exact, so that the datum of u does not multiply their error.
    """
    scales_with_kappa: bool = True
    """Whether kappa times s gives the matrix times s, particular solutions over s, and the same basis.

    Surrogates use this. Set it to False if the problem has a term without kappa, such as a Robin condition.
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

    def affine(self) -> Any:
        """The same problem as an `AffineProblem`, which ``reduced-basis`` can project. None: it is none."""
        return None

    def release(self) -> None:  # noqa: B027
        """Drop cached set-up; `solve` may still be called later."""
