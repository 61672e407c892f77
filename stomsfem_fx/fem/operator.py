"""The discrete operator A(kappa) = A0 + sum over cells c of kappa_c K_c."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import InputError

CELLS_AT_ONCE = 2**13
"""Loops over a mesh take this many cells at a time, so that their matrices take a few megabytes at most."""

# The rows of a diffusion matrix add up to zero but for round-off, which is far below this share of an entry.
_ZERO_ROW_SUM = 1e-9


class StiffnessTerm(NamedTuple):
    """A part ``weights[c] * matrices[rows[c]]`` of each K_c. Cells of one shape share their row."""

    matrices: Floats
    rows: Ints
    weights: Floats


class FixedPart(NamedTuple):
    """A0, as symmetric element matrices (len(cells), k, k) on some sorted, distinct cells."""

    cells: Ints
    matrices: Floats


class Operator:
    """A(kappa) = A0 + sum over cells c of kappa_c K_c, kept as element matrices.

    K_c is the matrix of the diffusion form (scale grad u, grad v) on cell c, so K_c 1 = 0. A0 holds the terms
    that do not depend on kappa, such as a reaction or a Robin condition. Without an A0 the constants are the
    null space of A, and A(s kappa) = s A(kappa).

    Where kappa is large, u is nearly constant, and the entries of kappa_c K_c u cancel. So every product
    here first subtracts u's value at one corner from the cell's others, which changes nothing in exact
    arithmetic and keeps the digits of the differences.

    ``connectivity`` is (cells, k), and ``stiffness`` is all K_c as (cells, k, k), or terms that add up to
    them. A mesh's operator is `Discretisation.operator`.
    """

    def __init__(
        self, connectivity: Ints, stiffness: Floats | Sequence[StiffnessTerm], fixed: FixedPart | None = None
    ) -> None:
        if isinstance(stiffness, np.ndarray):
            stiffness = [StiffnessTerm(stiffness, np.arange(len(stiffness)), np.ones(len(stiffness)))]
        self._connectivity, self._terms = connectivity, stiffness
        self.fixed = fixed
        """A0, or None if there is none."""

    def stiffness(self, cells: Ints) -> Floats:
        """The matrices K_c of these cells, (n, k, k). They leave out A0."""

        def part(term: StiffnessTerm) -> Floats:
            matrices = term.matrices.take(term.rows[cells], axis=0)
            matrices *= term.weights[cells, None, None]
            return matrices

        total = part(self._terms[0])
        for term in self._terms[1:]:
            total += part(term)
        return total

    def conductances(self, cells: Ints) -> Floats:
        """The first diagonal entry of each K_c, which measures its size."""
        return np.sum(
            [own.matrices[own.rows[cells], 0, 0] * own.weights[cells] for own in self._terms], axis=0
        )

    def matrices(self, cells: Ints, kappa: Floats | float) -> Floats:
        """The element matrices of A(kappa), (n, k, k), for one value of kappa on each of these cells."""
        matrices = self.stiffness(cells)
        matrices *= np.reshape(kappa, (-1, 1, 1))
        if self.fixed is not None:
            places, fixed = self._fixed_on(cells)
            matrices[places] += fixed
        return matrices

    def apply(self, cells: Ints, kappa: Floats, u: Floats) -> Floats:
        """The part of A(kappa) u that these cells give. kappa is on all cells, and u is (n, all nodes)."""
        product = np.zeros(u.shape)
        for start in range(0, len(cells), CELLS_AT_ONCE):
            chunk = cells[start : start + CELLS_AT_ONCE]
            vertices, matrices = self._connectivity[chunk], self.stiffness(chunk)
            for total, values in zip(product, u, strict=True):
                forces = np.einsum(
                    "cij,cj->ci", matrices, _differences(values[vertices]) * kappa[chunk, None]
                )
                np.add.at(total, vertices.ravel(), forces.ravel())
        if self.fixed is not None:
            product += self.apply_fixed(u, cells)
        return product

    def apply_fixed(self, u: Floats, cells: Ints | None = None) -> Floats:
        """A0 u for u of shape (n, all nodes), or the part of it that some cells give."""
        product = np.zeros(u.shape)
        if self.fixed is not None:
            cells = self.fixed.cells if cells is None else cells
            places, matrices = self._fixed_on(cells)
            vertices = self._connectivity[cells[places]]
            for total, values in zip(product, u, strict=True):
                np.add.at(total, vertices, np.einsum("cij,cj->ci", matrices, values[vertices]))
        return product

    def energies(self, cells: Ints, kappa: Floats, values: Floats) -> Floats:
        """u' A u over these cells, with one kappa each, for several functions u.

        ``values`` is (cells, k, functions): it is given cell by cell, so u may jump between cells.
        """
        varying = _differences(values)
        matrices = kappa[:, None, None] * self.stiffness(cells)
        energies = np.einsum("cif,cif->f", matrices @ varying, varying)
        if self.fixed is not None:
            places, fixed = self._fixed_on(cells)
            energies += np.einsum("cif,cif->f", fixed @ values[places], values[places])
        return energies

    def gradient(self, nodes: int) -> tuple[csr_array, Ints]:
        """A matrix G of ``nodes`` columns, and the cell of each row, with A = G' diag(kappa[cell]) G.

        On a cell, G takes the differences from the first corner and multiplies them by the Cholesky factor
        of K_c without its first row and column. Norms |G u| cannot go negative by round-off, as u' A u can.
        """
        self.refuse_fixed_part("an energy written as a sum of squares")
        count, corners = self._connectivity.shape
        matrices = self.stiffness(np.arange(count))
        if (abs(matrices.sum(axis=2)) > _ZERO_ROW_SUM * abs(matrices).max(axis=(1, 2))[:, None]).any():
            raise ValueError("the element matrices give energy to constants, so they are not of diffusion")
        roots = np.linalg.cholesky(matrices[:, 1:, 1:]).mT
        entries = np.concatenate([-roots.sum(axis=2, keepdims=True), roots], axis=2)
        cells = np.repeat(np.arange(count), corners - 1)
        arrays = entries.ravel(), self._connectivity[cells].ravel(), corners * np.arange(len(cells) + 1)
        return csr_array(arrays, shape=(len(cells), nodes)), cells

    def null_part(self, values: Floats) -> Floats:
        """The constant in A's null space that is nearest to ``values`` (..., n), with shape (..., 1).

        That is their midrange, or zero if there is an A0. A solver subtracts it from Dirichlet data and adds
        it to the solution, so that its error follows the variation of u and not its size.
        """
        if self.fixed is not None:
            return np.zeros((*np.shape(values)[:-1], 1))
        return (np.min(values, axis=-1, keepdims=True) + np.max(values, axis=-1, keepdims=True)) / 2

    def refuse_fixed_part(self, who: str) -> None:
        """Raise `InputError` if there is an A0. Call it from code that assumes there is none."""
        if self.fixed is not None:
            raise InputError(f"{who} cannot treat terms that kappa does not multiply, such as a reaction")

    def _fixed_on(self, cells: Ints) -> tuple[Ints, Floats]:
        """The positions among ``cells`` of those that A0 touches, and their matrices."""
        assert self.fixed is not None
        found = self.fixed.cells.searchsorted(cells)
        places = np.flatnonzero(self.fixed.cells.take(found, mode="clip") == cells)
        return places, self.fixed.matrices[found[places]]


def _differences(values: Floats) -> Floats:
    return values - values[:, :1]
