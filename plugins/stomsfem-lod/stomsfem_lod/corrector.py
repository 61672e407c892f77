"""One block's element correctors."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.fem import Discretisation
from stomsfem_fx.geometry import Blocks
from stomsfem_fx.interfaces import Bools, Floats, Ints, LocalProblem, LocalSystem, digest, rounded
from stomsfem_fx.linalg import LANES, BatchedSolver


class Splitting(NamedTuple):
    """The fine space as coarse functions plus fine scales. Each array has a row for each fine node."""

    functions: csr_array
    """One column for each coarse unknown."""
    constraints: csr_array
    """The fine scales are orthogonal to these columns, and zero where `held`."""
    held: Bools
    """The Dirichlet nodes."""
    sharing: Ints
    """How many blocks hold each node."""


class CorrectorProblem(LocalProblem):
    """For each coarse function p on the block T, find q among the fine scales W of the patch U with

        a_U(q, w) = a_T(p, w)   for all w in W.

    The matrix is a_T(p, v) - a_U(q, v) for the coarse functions v of the patch, and the basis is the
    block's share of p, less q. Shares are a nodal partition of unity, so the blocks' bases add up to
    the corrected functions, and their `test` arrays to the coarse functions.
    """

    def __init__(
        self, fem: Discretisation, blocks: Blocks, splitting: Splitting, index: int, patch: Ints
    ) -> None:
        self._fem, self._blocks, self._splitting = fem, blocks, splitting
        self._index, self._patch = index, patch
        self.nodes = fem.local_numbering(patch)[0]
        self.rows = np.unique(splitting.functions[self.nodes].indices)
        self.columns = np.unique(splitting.functions[blocks.nodes(index)].indices)

    def solve(self, kappa: Floats) -> LocalSystem:
        # The lanes of the solver take this many draws at the cost of one.
        parts = [self._solve_few(kappa[start : start + LANES]) for start in range(0, len(kappa), LANES)]
        return LocalSystem(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def _solve_few(self, kappa: Floats) -> LocalSystem:
        coarse = self._functions[:, np.searchsorted(self.rows, self.columns)].toarray()
        loads = self._stiffness_times(
            kappa * self._in_block, np.broadcast_to(coarse, (len(kappa), *coarse.shape))
        )
        # The constraints are few, so their multipliers are found from a dense Schur complement.
        constraints, count = self._orthonormal_constraints, len(self.columns)
        repeated = np.broadcast_to(constraints, (len(kappa), *constraints.shape))
        solved = self._solver.solve(kappa, np.concatenate([loads[:, self._free].mT, repeated], axis=1)).mT
        violations = constraints @ solved
        multipliers = np.linalg.solve(violations[..., count:], violations[..., :count])
        correctors = np.zeros_like(loads)
        correctors[:, self._free] = solved[..., :count] - solved[..., count:] @ multipliers
        residuals = loads - self._stiffness_times(kappa, correctors)
        matrix = np.stack([self._functions.T @ residual for residual in residuals])
        return LocalSystem(matrix, self._share[:, None] * coarse - correctors)

    @cached_property
    def test(self) -> Floats:  # type: ignore[override]
        return self._share[:, None] * self._functions.toarray()

    @property
    def unity(self) -> Floats:  # type: ignore[override]
        return self._share

    def fingerprint(self) -> str:
        matrices = self._functions, self._constraints
        numbers = [part for m in matrices for part in (m.indptr, m.indices, rounded(m.data, 1e-9))]
        return digest(
            "lod", self._fem.fingerprint(self._patch), self._in_block, self._free, self._share, *numbers
        )

    def norm(self, kappa: Floats) -> csr_array:
        """The energy on the patch, plus a mass term of the size of its softest cell's."""
        stiffness = self._fem.assemble(self._patch, kappa)
        mass = self._fem.assemble_mass(self._patch)
        softest = (stiffness.diagonal() / mass.diagonal()).min()
        return csr_array(stiffness + softest * len(self.nodes) ** (-2 / self._fem.mesh.dim) * mass)

    def release(self) -> None:
        for name, member in vars(CorrectorProblem).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)

    def _stiffness_times(self, kappa: Floats, functions: Floats) -> Floats:
        """(draws, cells), (draws, nodes, n) -> (draws, nodes, n)"""
        by_cell = kappa[:, :, None, None] * (self._element_matrices @ functions[:, self._connectivity])
        return np.stack([self._scatter @ draw.reshape(-1, draw.shape[-1]) for draw in by_cell])

    @cached_property
    def _connectivity(self) -> Ints:
        return self._fem.local_numbering(self._patch)[1]

    @cached_property
    def _element_matrices(self) -> Floats:
        return self._fem.stiffness(self._patch)

    @cached_property
    def _scatter(self) -> csr_array:
        nodes = self._connectivity.ravel()
        return csr_array((np.ones(len(nodes)), (nodes, np.arange(len(nodes)))))

    @cached_property
    def _in_block(self) -> Bools:
        return self._blocks.labels[self._patch] == self._index

    @cached_property
    def _share(self) -> Floats:
        return np.isin(self.nodes, self._blocks.nodes(self._index)) / self._splitting.sharing[self.nodes]

    @cached_property
    def _functions(self) -> csr_array:
        return self._splitting.functions[self.nodes][:, self.rows].sorted_indices()

    @cached_property
    def _free(self) -> Ints:
        """The patch's nodes, but for those with Dirichlet data and those that a block outside it holds."""
        members = np.unique(self._blocks.labels[self._patch])
        sharing = np.unique(self._blocks.incidence[members].indices, return_counts=True)[1]
        return np.flatnonzero(
            (sharing == self._splitting.sharing[self.nodes]) & ~self._splitting.held[self.nodes]
        )

    @cached_property
    def _constraints(self) -> csr_array:
        constraints = self._splitting.constraints[self.nodes[self._free]]
        return constraints[:, np.unique(constraints.indices)].sorted_indices()

    @cached_property
    def _orthonormal_constraints(self) -> Floats:
        """(constraints, free nodes). In blocks of very few cells some constraints repeat others."""
        constraints = self._constraints.toarray()
        sizes, directions = np.linalg.eigh(constraints.T @ constraints)
        kept = sizes > 1e-12 * sizes.max(initial=0)
        return (constraints @ (directions[:, kept] / np.sqrt(sizes[kept]))).T

    @cached_property
    def _solver(self) -> BatchedSolver:
        number = np.full(len(self.nodes), -1)
        number[self._free] = np.arange(len(self._free))
        unknowns = number[self._connectivity]
        cell, i, j = np.nonzero((unknowns[:, :, None] >= 0) & (unknowns[:, None, :] >= 0))
        terms = unknowns[cell, i], unknowns[cell, j], cell, self._element_matrices[cell, i, j]
        return BatchedSolver(len(self._free), *terms, symmetric=True, solver=self._fem.solvers.cell)
