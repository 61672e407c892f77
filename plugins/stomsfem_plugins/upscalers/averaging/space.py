"""The coarse space of ``averaging``: fixed functions, which stop one cell short of Dirichlet data."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from stomsfem_fx.interfaces import Block, CoarseSpace, Floats, UpscalingContext
from stomsfem_plugins.upscalers.averaging.functions import coarse_functions
from stomsfem_plugins.upscalers.averaging.problems import FlowProblem, MeanProblem
from stomsfem_plugins.upscalers.averaging.wells import with_wells
from stomsfem_plugins.upscalers.dirichlet_traces import DirichletTraces
from stomsfem_plugins.upscalers.sparse_rows import dense_rows


class AveragedSpace(CoarseSpace):
    """The free unknowns come first. A ``power`` of None is the flow-based tensor.

    The coarse functions are set to zero at the Dirichlet nodes, and the fixed unknowns give the data there.
    So any Dirichlet place is held exactly, whether or not it follows the blocks.
    """

    def __init__(self, context: UpscalingContext, power: float | None, factor: float) -> None:
        self._fem, self._blocks, self._held = context.fem, context.blocks, context.dirichlet_nodes
        self._power, self._factor, self._focus = power, factor, context.focus
        is_free = np.ones(len(context.fem.points))
        is_free[self._held] = 0
        functions = csr_array(diags_array(is_free) @ with_wells(context, coarse_functions(context.blocks)))
        functions.eliminate_zeros()
        self.free = functions[:, np.unique(functions.indices)]
        places = np.unique(context.loads[0].dirichlet_places, return_inverse=True)[1]
        self._dirichlet = DirichletTraces.for_loads(places, context.loads)
        self.size = self.free.shape[1] + self._dirichlet.matrix.shape[1]
        self.fixed = np.arange(self.free.shape[1], self.size)

    @cached_property
    def _basis(self) -> csr_array:
        data = self._dirichlet.matrix.tocoo()
        shape = self.free.shape[0], data.shape[1]
        return csr_array(hstack([self.free, csr_array((data.data, (self._held[data.row], data.col)), shape)]))

    def block(self, index: int) -> Block:
        nodes = self._fem.local_numbering(cells := self._blocks.cells(index))[0]
        columns, basis = dense_rows(self._basis, nodes)
        if self._power is None:
            return Block(FlowProblem(self._fem, cells, basis, self._factor), columns, columns, nodes)
        problem = MeanProblem(self._fem, cells, basis, self._factor, self._power, np.isin(cells, self._focus))
        return Block(problem, columns, columns, nodes)

    def lift(self, values: Floats) -> Floats:
        return self._dirichlet.lift(values)
