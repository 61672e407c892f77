"""Dirichlet problems on a patch of fine cells, for many coefficients at once."""

from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.linalg import ElementSystem


def positions(members: Ints, chosen: Ints, what: str) -> Ints:
    """Where each of ``chosen`` lies in the sorted ``members``."""
    found = np.searchsorted(members, chosen)
    if not np.array_equal(members.take(found, mode="clip"), chosen):
        raise ValueError(f"{what} lie outside the patch")
    return found


class OnPatch:
    """A patch of cells in its own numbering, which is found on first use."""

    fem: Discretisation
    """The discretisation of the whole mesh."""
    patch: Ints
    """The patch's sorted fine cells."""

    @cached_property
    def _numbering(self) -> tuple[Ints, Ints]:
        return self.fem.local_numbering(self.patch)

    @property
    def nodes(self) -> Ints:
        """The sorted fine nodes of the patch, with any terminals last."""
        return self._numbering[0]


class CellProblem(OnPatch):
    """-div(kappa grad u) = f on ``cells``, with u given at the ``fixed`` fine nodes and no flow elsewhere.

    Nothing is set up before the first solve, and patches of one topology share their symbolic analysis.
    """

    def __init__(self, fem: Discretisation, cells: Ints, fixed: Ints) -> None:
        self.fem, self.patch = fem, cells
        self.fixed = fixed
        """The fine nodes at which u is given."""
        self.cells = cells
        """The sorted fine cells."""

    @cached_property
    def _system(self) -> ElementSystem:
        fixed = positions(self.nodes, self.fixed, "fixed nodes")
        return self.fem.elements(self.cells).system(fixed, self.fem.solvers.cell)

    def solve(self, kappa: Floats, boundary: Floats, sources: Floats | None = None) -> Floats:
        """kappa (draws, cells), boundary ([draws,] fixed, c), sources (nodes, e) -> (draws, nodes, c + e)

        First the kappa-harmonic extensions of the boundary values, whose rows follow ``fixed``;
        then the solutions for the nodal loads in ``sources``, which are zero at the fixed nodes.
        """
        return self._system.solve(kappa, boundary, sources)
