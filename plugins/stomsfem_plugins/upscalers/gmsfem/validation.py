"""The true error of the coarse solution on held-out draws, for any subset of a set of traces."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.interfaces import LEAST_SPREAD, Bools, Floats, Ints, UpscalingContext, shared_map
from stomsfem_fx.linalg import BatchedSolver
from stomsfem_plugins.upscalers.dirichlet_traces import DirichletTraces
from stomsfem_plugins.upscalers.gmsfem.record import ratio
from stomsfem_plugins.upscalers.gmsfem.skeleton import Skeleton
from stomsfem_plugins.upscalers.gmsfem.snapshots import Snapshot
from stomsfem_plugins.upscalers.gmsfem.sources import Sources
from stomsfem_plugins.upscalers.gmsfem.traces import Traces
from stomsfem_plugins.upscalers.sparse_rows import dense_rows


class HeldOutErrors(NamedTuple):
    products: Floats
    """(draws, probes, probes): L2 inner products of the errors."""
    energies: Floats
    """(draws, probes)"""
    fluctuations: Floats
    """For each of the case's loads, the error in u less its mean, relative to that, on the skeleton."""


class _Projected(NamedTuple):
    """Inner products of a block's basis, then of the snapshots: first in energy, then in L2."""

    columns: Ints
    products: Floats
    """(2, draws, columns + probes, columns + probes)"""
    gain: float


class TraceValidation:
    """Collective. A Galerkin solution is the energy projection of the fine one, so no loads are needed.

    Its error is the harmonic extension of its error on the skeleton. One pass over the blocks therefore
    gives inner products from which each threshold costs only a coarse solve.
    """

    def __init__(
        self,
        context: UpscalingContext,
        skeleton: Skeleton,
        sources: Sources,
        traces: Traces,
        kappa: Floats,
        snapshots: Sequence[Snapshot],
    ) -> None:
        self._scores, self._solver = traces.scores, context.fem.solvers.coarse
        values = skeleton.dirichlet_values(snapshots[0].traces)
        dirichlet = DirichletTraces(skeleton.dirichlet_pieces(context.loads[0].dirichlet_places), values)
        self._fixed = dirichlet.lift(values)
        basis = traces.basis(skeleton, dirichlet)
        fine = np.array([snapshot.traces for snapshot in snapshots])
        own, free = len(context.loads), len(self._scores)
        self._basis = basis[:, :free]
        self._wanted = fine[:, :own] - (basis[:, free:] @ self._fixed[:own].T).T
        sizes = np.sqrt(np.mean([np.diag(snapshot.products)[:own] for snapshot in snapshots], axis=0))
        least = LEAST_SPREAD * sizes * np.sqrt(len(skeleton) / context.fem.mesh.volumes.sum())
        self._spreads = np.maximum(np.linalg.norm(fine[:, :own].std(axis=0), axis=1), least)
        fem, blocks = context.fem, skeleton.blocks

        def project(block: int) -> _Projected:
            cells, rows = blocks.cells(block), skeleton.rows(block)
            columns, boundary = dense_rows(basis, rows)
            # The Dirichlet data move to the snapshots' side, which leaves the free unknowns.
            free = int(columns.searchsorted(len(self._scores)))
            rest = (
                fine.take(rows, axis=2)
                - self._fixed[:, columns[free:] - len(self._scores)] @ boundary[:, free:].T
            )
            both = np.concatenate(
                [np.broadcast_to(boundary[:, :free], (len(fine), len(rows), free)), rest.mT], 2
            )
            fixed = np.flatnonzero(skeleton.contains[skeleton.nodes_of(block)])
            system = fem.elements(cells).system(fixed, fem.solvers.cell)
            solutions, energy = system.project(kappa[:, cells], both, sources.unit(block))
            solutions *= np.sqrt(fem.node_volumes(cells))[:, None]
            mass = solutions.mT @ solutions
            return _Projected(
                columns[:free], np.array([energy, mass[:, :-1, :-1]]), np.sqrt(mass[:, -1, -1].mean())
            )

        costs = [len(blocks.cells(block)) for block in range(len(blocks))]
        parts = shared_map(context.comm, project, costs, "Testing the coarse space")
        self.gains = np.array([part.gain for part in parts])
        """For each block, the L2 norm of the particular solution for a constant source of norm 1."""
        self._assemble(parts, *fine.shape[:2])

    def errors(self, threshold: float) -> HeldOutErrors:
        """With the traces that score above the threshold. On one rank."""
        kept = self._scores > threshold
        numbers = np.cumsum(kept) - 1
        terms = np.flatnonzero(kept[self._rows] & kept[self._columns])
        size, rows, columns = int(kept.sum()), numbers[self._rows[terms]], numbers[self._columns[terms]]
        loads, moments = self._coupling[..., kept]
        system = BatchedSolver(size, rows, columns, terms, None, True, solver=self._solver)
        solution = system.solve(self._matrices[0], loads)
        starts = np.searchsorted(rows, np.arange(size + 1))
        weighted = [
            csr_array((mass[terms], columns, starts), shape=(size, size)) @ coarse.T
            for mass, coarse in zip(self._matrices[1], solution, strict=True)
        ]
        cross = solution @ moments.mT
        products = self._fine[1] - cross - cross.mT + solution @ np.array(weighted)
        energies = np.diagonal(self._fine[0], axis1=1, axis2=2) - np.vecdot(solution, loads)
        return HeldOutErrors(products, energies, self._fluctuations(kept, solution))

    def _fluctuations(self, kept: Bools, solution: Floats) -> Floats:
        draws, loads, _ = self._wanted.shape
        coefficients = np.zeros((len(kept), draws * loads))
        coefficients[kept] = solution[:, :loads].reshape(draws * loads, -1).T
        errors = self._wanted - (self._basis @ coefficients).T.reshape(self._wanted.shape)
        return np.sqrt(ratio(errors.var(axis=0).sum(axis=1), self._spreads**2))

    def _assemble(self, parts: Sequence[_Projected], draws: int, probes: int) -> None:
        size = len(self._scores)
        keys = [(part.columns[:, None].astype(np.int64) * size + part.columns).ravel() for part in parts]
        pattern, slots = np.unique(np.concatenate(keys), return_inverse=True)
        self._rows, self._columns = np.divmod(pattern, max(size, 1))
        matrices = np.zeros((len(pattern), 2, draws))
        self._coupling = np.zeros((2, draws, probes, size))
        self._fine = np.zeros((2, draws, probes, probes))
        for part, own in zip(parts, np.split(slots, np.cumsum([len(key) for key in keys])[:-1]), strict=True):
            count = len(part.columns)
            matrices[own] += part.products[..., :count, :count].reshape(2, draws, count**2).transpose(2, 0, 1)
            self._coupling[..., part.columns] += part.products[..., count:, :count]
            self._fine += part.products[..., count:, count:]
        self._matrices = np.ascontiguousarray(matrices.transpose(1, 2, 0))
