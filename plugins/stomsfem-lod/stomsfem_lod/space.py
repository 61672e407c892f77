"""The coarse functions before correction, and the constraints that define the fine scales."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array, hstack

from stomsfem_fx.interfaces import Block, CoarseSpace, Floats, Ints, UpscalingContext
from stomsfem_lod.corrector import CorrectorProblem, Splitting

_ROUND_OFF = 1e-10
"""Smaller values of a hat function, or relative remainders of Dirichlet data, count as zero."""


class LodSpace(CoarseSpace):
    """One unknown for each coarse vertex, then a few fixed ones for Dirichlet data between the vertices.

    Dirichlet places need not follow the coarse mesh: a free vertex's hat function is set to zero on them.
    """

    overlapping = True

    def __init__(self, context: UpscalingContext) -> None:
        self._context = context
        blocks, dirichlet = context.blocks, context.dirichlet_nodes
        assert blocks.coarse is not None
        vertices = blocks.coarse.fine_nodes
        held = np.zeros(len(blocks.mesh.points), dtype=bool)
        held[dirichlet] = True
        sharing = np.bincount(blocks.incidence.indices)

        hats = _hat_functions(context, sharing)
        hats.data[held[hats.row] & ~held[vertices][hats.col]] = 0
        hats.eliminate_zeros()
        hats = hats.tocsr()
        fixed_vertices = np.flatnonzero(held[vertices])
        self._vertex_rows = np.searchsorted(dirichlet, vertices[fixed_vertices])
        self._hat_traces = hats[dirichlet][:, fixed_vertices]
        self._remainders = self._span_of_remainders()

        row, column = np.nonzero(self._remainders)
        shape = len(held), self._remainders.shape[1]
        extra = coo_array((self._remainders[row, column], (dirichlet[row], column)), shape=shape)
        functions = csr_array(hstack([hats, extra])).sorted_indices()
        self.size = functions.shape[1]
        self.fixed = np.concatenate([fixed_vertices, np.arange(len(vertices), self.size)])
        # A floating load holds one node for the solve alone. Correctors that felt it would spoil u there.
        self._is_pinned = context.loads[0].mean is not None and len(fixed_vertices) == 1
        constraints = _interpolation(context, hats, np.flatnonzero(~held[vertices] | self._is_pinned))
        self._splitting = Splitting(functions, constraints, held, sharing)

    def block(self, index: int) -> Block:
        context, splitting, patch = self._context, self._splitting, self._context.patches[index]
        if self._is_pinned and len(patch) < len(context.fem.mesh.cells):  # else nothing else holds them
            splitting = splitting._replace(held=np.zeros_like(splitting.held))
        problem = CorrectorProblem(context.fem, context.blocks, splitting, index, patch)
        block = Block(problem, problem.rows, problem.columns, problem.nodes)
        problem.release()
        return block

    def lift(self, values: Floats) -> Floats:
        weights = self._remainder(values) @ self._remainders / (self._remainders**2).sum(axis=0)
        return np.concatenate([values[self._vertex_rows], weights])

    def _remainder(self, values: Floats) -> Floats:
        """What the fixed vertices' hat functions leave of values at the Dirichlet nodes."""
        return values - self._hat_traces @ values[self._vertex_rows]

    def _span_of_remainders(self) -> Floats:
        """(Dirichlet nodes, functions), orthogonal, which make all loads' data and flux weights exact."""
        loads = self._context.loads
        wanted = [load.dirichlet_values for load in loads]
        wanted += [out.flux_weights for load in loads for out in load.outputs if out.flux_weights is not None]
        found: list[Floats] = []
        for values in wanted:
            rest = self._remainder(values)
            for known in found * 2:  # twice, to remove the round-off of the first pass
                rest = rest - known * (known @ rest) / (known @ known)
            rest[np.abs(rest) <= _ROUND_OFF * np.abs(values).max()] = 0
            if rest.any():
                found.append(rest / np.abs(rest).max())
        return np.reshape(found, (len(found), len(self._context.dirichlet_nodes))).T


def _hat_functions(context: UpscalingContext, sharing: Ints) -> coo_array:
    """(fine nodes, coarse vertices)"""
    blocks, coarse = context.blocks, context.blocks.coarse
    assert coarse is not None
    rows, columns, values = [], [], []
    for index, corners in enumerate(coarse.cells):
        nodes = blocks.nodes(index)
        hats = coarse.shape_values(index, blocks.mesh.points[nodes])
        node, corner = np.nonzero(hats > _ROUND_OFF)
        rows.append(nodes[node])
        columns.append(corners[corner])
        values.append(hats[node, corner] / sharing[nodes[node]])
    return _assembled(rows, columns, values, (len(sharing), len(coarse.fine_nodes))).tocoo()


def _interpolation(context: UpscalingContext, hats: csr_array, free: Ints) -> csr_array:
    """(fine nodes, free vertices): the quasi-interpolation whose kernel is the fine scales.

    It projects in L2 onto the free hat functions of each block, then adds the blocks' values at each
    vertex. Averaging them would only rescale the constraints.
    """
    blocks, coarse = context.blocks, context.blocks.coarse
    assert coarse is not None
    is_free = np.isin(coarse.cells, free)
    rows, columns, values = [], [], []
    for index, corners in enumerate(coarse.cells):
        nodes, own = blocks.nodes(index), corners[is_free[index]]
        local = hats[nodes][:, own].toarray()
        moments = context.fem.assemble_mass(blocks.cells(index)) @ local
        rows.append(np.repeat(nodes, len(own)))
        columns.append(np.tile(own, len(nodes)))
        values.append(np.linalg.solve(local.T @ moments, moments.T).T.ravel())
    return _assembled(rows, columns, values, hats.shape)[:, free].sorted_indices()


def _assembled(
    rows: list[Ints], columns: list[Ints], values: Sequence[Floats], shape: tuple[int, int]
) -> csr_array:
    return coo_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape).tocsr()
