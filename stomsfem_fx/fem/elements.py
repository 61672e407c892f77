"""The operator on some cells, as a list of elements in their own numbering."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.affine_matrix import FREE
from stomsfem_fx.linalg import ElementSystem, SolverChoice

# A matrix's eigenvalues below this share of its largest are round-off.
_NO_ENERGY = 1e-13


class PatchElements(NamedTuple):
    """A(kappa) = sum over elements e of kappa[owners[e]] matrices[e], where an owner of -1 stands for 1.

    The first elements are the cells, in order. A cell with a term that kappa does not multiply has a second.
    """

    connectivity: Ints
    """(elements, width): each element's nodes, as positions among the sorted nodes of the cells."""
    matrices: Floats
    """(elements, width, width)"""
    owners: Ints
    """(elements,): the position of the cell whose kappa multiplies each, or -1."""
    cells: Ints
    """(elements,): the position of the cell that each belongs to."""

    def system(self, fixed: Ints, solver: SolverChoice, part: Ints | None = None) -> ElementSystem:
        """The Dirichlet problems with these fixed nodes. Results are given on the cells ``part``."""
        owners = self.owners if (self.owners == FREE).any() else None
        part = None if part is None else np.flatnonzero(np.isin(self.cells, part))
        return ElementSystem(self.connectivity, self.matrices, fixed, part, solver, owners)

    def of(self, cells: Ints) -> "PatchElements":
        """Those that belong to the cells at these positions, in the same numbering."""
        kept = np.isin(self.cells, cells)
        return PatchElements(
            self.connectivity[kept], self.matrices[kept], self.owners[kept], self.cells[kept]
        )

    def gradient(self, nodes: int) -> tuple[csr_array, Ints]:
        """A matrix G of ``nodes`` columns, and the owner of each row, with A = G' diag(kappa[owner]) G.

        Norms |G u| cannot go negative by round-off, as u' A u can. On a plain cell, G takes the differences
        from the first corner, times the Cholesky factor of the matrix without its first row and column.
        """
        count, width = self.connectivity.shape
        sums = abs(self.matrices.sum(axis=2)).max(axis=1)
        ignores_constants = (sums <= 1e4 * _NO_ENERGY * abs(self.matrices).max(axis=(1, 2))).all()
        if ignores_constants and _are_definite(self.matrices[:, 1:, 1:]):
            roots = np.linalg.cholesky(self.matrices[:, 1:, 1:]).mT
            entries = np.concatenate([-roots.sum(axis=2, keepdims=True), roots], axis=2).reshape(-1, width)
            elements = np.repeat(np.arange(count), width - 1)
        else:
            sizes, axes = np.linalg.eigh(self.matrices)
            elements, kept = np.nonzero(sizes > _NO_ENERGY * sizes[:, -1:])
            entries = np.sqrt(sizes[elements, kept, None]) * axes[elements, :, kept]
        arrays = entries.ravel(), self.connectivity[elements].ravel(), width * np.arange(len(elements) + 1)
        return csr_array(arrays, shape=(len(elements), nodes)), self.owners[elements]


def _are_definite(matrices: Floats) -> bool:
    sizes = np.linalg.eigvalsh(matrices)
    return bool((sizes[:, 0] > _NO_ENERGY * sizes[:, -1]).all())
