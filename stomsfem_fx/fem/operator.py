"""The discrete operator A(kappa) = A0 + sum over cells c of kappa_c K_c."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.affine_matrix import FREE, AffineMatrix
from stomsfem_fx.fem.couplings import CoupledCells, Couplings, SharedMatrices

CELLS_AT_ONCE = 2**13
"""Loops over a mesh take this many cells at a time, so that their matrices take a few megabytes at most."""


class Operator:
    """A(kappa) = A0 + sum over cells c of kappa_c K_c, kept as element matrices.

    K_c is the matrix of the diffusion form (scale grad u, grad v) on cell c, and of any well in it. A0 holds
    the terms that do not depend on kappa: a reaction and Robin conditions. The nodes are the mesh's and then
    the terminals of `Couplings`, and the constants are the null space of A.

    Where kappa is large, u is nearly constant, and the entries of kappa_c K_c u cancel. So every product
    here first subtracts u's value at one corner from the cell's others, which changes nothing in exact
    arithmetic and keeps the digits of the differences.

    A mesh's operator is `Discretisation.operator`.
    """

    def __init__(
        self, connectivity: Ints, terms: Sequence[SharedMatrices], unity: Floats, couplings: Couplings | None
    ) -> None:
        self._connectivity, self._terms, self._unity, self._couplings = connectivity, terms, unity, couplings

    def stiffness(self, cells: Ints) -> Floats:
        """The diffusion matrices of these cells for kappa = 1, (n, k, k). They leave out `added`."""
        total = self._terms[0].at(cells)
        for term in self._terms[1:]:
            total += term.at(cells)
        return total

    def conductances(self, cells: Ints) -> Floats:
        """The first diagonal entry of each diffusion matrix, which measures its size."""
        return np.sum(
            [own.matrices[own.rows[cells], 0, 0] * own.weights[cells] for own in self._terms], axis=0
        )

    @cached_property
    def added(self) -> AffineMatrix:
        """All of A(kappa) but the diffusion matrices, in the numbers of the mesh's cells and of all nodes."""
        shape, k = (len(self._unity),) * 2, self._connectivity.shape[1]
        coupled = np.unique(self._couplings.pairs[0]) if self._couplings else np.zeros(0, int)
        parts, sums = [], []
        for start in range(0, len(coupled), CELLS_AT_ONCE):
            nodes, varying, fixed = self._coupled(cells := coupled[start : start + CELLS_AT_ONCE])
            varying[:, :k, :k] -= self.stiffness(cells)
            at, i, j = np.nonzero(varying)
            parts.append(AffineMatrix(shape, nodes[at, i], nodes[at, j], cells[at], varying[at, i, j]))
            at, i, j = np.nonzero(fixed)
            sums.append(coo_array((fixed[at, i, j], (nodes[at, i], nodes[at, j])), shape))
            sums[-1].sum_duplicates()  # a reaction touches every cell
        parts += [AffineMatrix(shape, own.row, own.col, np.full(own.nnz, FREE), own.data) for own in sums]
        return AffineMatrix.sum(shape, parts)

    def apply(self, cells: Ints, kappa: Floats, u: Floats) -> Floats:
        """A(kappa) u for u of shape (n, all nodes), at the terminals and where no other cells meet these."""
        product = np.zeros(u.shape)
        for start in range(0, len(cells), CELLS_AT_ONCE):
            chunk = cells[start : start + CELLS_AT_ONCE]
            vertices, matrices = self._connectivity[chunk], self.stiffness(chunk)
            for total, values in zip(product, u, strict=True):
                forces = np.einsum(
                    "cij,cj->ci", matrices, _differences(values[vertices]) * kappa[chunk, None]
                )
                np.add.at(total, vertices.ravel(), forces.ravel())
        if len(self.added.weights):
            terms, anchors = self._anchored
            weights = terms.weights * np.append(kappa, 1.0)[terms.cells]
            for total, values in zip(product, u, strict=True):
                differences = values[terms.columns] - np.append(values, 0.0)[anchors]
                total += np.bincount(terms.rows, weights * differences, len(total))
        return product

    def energies(self, cells: Ints, kappa: Floats, values: Floats) -> Floats:
        """The integrals of kappa scale |grad u|^2 over these cells, with one kappa each, for several u.

        ``values`` is (cells, k, functions): it is given cell by cell, so u may jump between cells.
        """
        varying = _differences(values)
        matrices = kappa[:, None, None] * self.stiffness(cells)
        return np.einsum("cif,cif->f", matrices @ varying, varying)

    def _coupled(self, cells: Ints) -> CoupledCells:
        assert self._couplings is not None
        return self._couplings.on_cells(cells, self._connectivity[cells], self.stiffness(cells))

    @cached_property
    def _anchored(self) -> tuple[AffineMatrix, Ints]:
        """The terms of `added`, and for each a node nearby whose u is subtracted first, or -1 for none."""
        assert self._couplings is not None
        added, unity = self.added, self._unity
        is_free = added.cells == FREE
        anchors = np.where(is_free, added.rows, self._connectivity[added.cells, 0])
        # The row of an inner surface reaches far and has no u of its own, so it is taken cell by cell.
        kept = ~is_free | (unity[added.rows] > 0)
        parts = [[own[kept] for own in (added.rows, added.columns, added.cells, added.weights, anchors)]]
        for jump in self._couplings.jumps:
            nodes, _, fixed = self._coupled(jump.cells)
            at, i, j = np.nonzero(fixed * (nodes == jump.terminal)[:, :, None])
            strongest = nodes[at, (abs(fixed[at, i]) * unity[nodes[at]]).argmax(axis=1)]
            parts.append([nodes[at, i], nodes[at, j], np.full(len(at), FREE), fixed[at, i, j], strongest])
        rows, columns, cells, weights, anchors = map(np.concatenate, zip(*parts, strict=True))
        return AffineMatrix(added.shape, rows, columns, cells, weights), np.where(unity[columns], anchors, -1)


def _differences(values: Floats) -> Floats:
    return values - values[:, :1]
