"""The coarse space: traces on the skeleton, extended kappa-harmonically into each block."""

import numpy as np

from stomsfem_fx.fem import ExtensionProblem
from stomsfem_fx.interfaces import (
    Arrays,
    Block,
    Bools,
    CoarseSpace,
    Floats,
    UpscalingContext,
    digest,
    rounded,
)
from stomsfem_plugins.upscalers.dirichlet_traces import DirichletTraces
from stomsfem_plugins.upscalers.gmsfem.skeleton import Skeleton
from stomsfem_plugins.upscalers.gmsfem.sources import Sources
from stomsfem_plugins.upscalers.gmsfem.traces import Traces
from stomsfem_plugins.upscalers.sparse_rows import dense_rows


class _KeyedProblem(ExtensionProblem):
    """Its fingerprint comes from parts already at hand, which speeds up a restart."""

    key: str

    def fingerprint(self) -> str:
        return self.key


class TraceSpace(CoarseSpace):
    """The free unknowns come first. ``remainders`` is (blocks, loads), from `Sources.needed`."""

    def __init__(
        self,
        context: UpscalingContext,
        skeleton: Skeleton,
        traces: Traces,
        sources: Sources,
        remainders: Bools,
        arrays: Arrays,
    ) -> None:
        pieces = skeleton.dirichlet_pieces(context.loads[0].dirichlet_places)
        self._dirichlet = DirichletTraces.for_loads(pieces, context.loads)
        self._basis = traces.basis(skeleton, self._dirichlet)
        self._fem, self._skeleton, self._arrays = context.fem, skeleton, arrays
        self._sources, self._remainders = sources, remainders
        self.size = self._basis.shape[1]
        self.fixed = np.arange(traces.free.shape[1], self.size)

    def block(self, index: int) -> Block:
        blocks, rows = self._skeleton.blocks, self._skeleton.rows(index)
        columns, boundary = dense_rows(self._basis, rows)
        shapes, particular = self._sources.particular(index, self._remainders[index])
        problem = _KeyedProblem(
            self._fem,
            blocks.cells(index),
            self._skeleton.nodes[rows],
            lambda: dense_rows(self._basis, rows)[1],
            sources=lambda: self._sources.loads(index, self._remainders[index]),
        )
        problem.key = digest("gmsfem", self._sources.fingerprint(index, shapes), rounded(boundary, 1e-9))
        return Block(problem, columns, columns, self._skeleton.nodes_of(index), particular)

    def lift(self, values: Floats) -> Floats:
        return self._dirichlet.lift(values)

    def arrays(self) -> Arrays:
        return self._arrays
