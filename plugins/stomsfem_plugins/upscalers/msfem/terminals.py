"""The fixed unknowns that hold the values beyond Robin places, and that of a reaction."""

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.interfaces import Floats, Ints, UpscalingContext
from stomsfem_plugins.upscalers.dirichlet_traces import DirichletTraces
from stomsfem_plugins.upscalers.sparse_rows import dense_rows


class TerminalTraces:
    """A few for each block and place. Their basis functions vanish on the blocks' boundaries."""

    def __init__(self, context: UpscalingContext) -> None:
        self._fem, self._blocks = fem, blocks = context.fem, context.blocks
        self._first, self.size = len(fem.mesh.points), 0
        self._matrix = csr_array((0, 0))
        if fem.couplings is not None:
            cells, terminals = fem.couplings.pairs
            owners = np.zeros(len(fem.couplings.points), dtype=int)
            owners[terminals - self._first] = blocks.labels[cells]
            places = context.loads[0].dirichlet_places[-len(owners) :]
            pieces = np.unique(owners * (places.max() + 1) + places, return_inverse=True)[1]
            self._traces = DirichletTraces.for_loads(pieces, context.loads)
            self._matrix = csr_array(self._traces.matrix)
            self.size = self._matrix.shape[1]

    def of_block(self, block: int) -> tuple[Ints, Ints, Floats]:
        """The block's terminals, the unknowns that reach them, and the values (terminals, unknowns)."""
        couplings, none = self._fem.couplings, np.zeros(0, dtype=int)
        if couplings is None or not len(nodes := couplings.terminals_on(self._blocks.cells(block))):
            return none, none, np.zeros((0, 0))
        return nodes, *dense_rows(self._matrix, nodes - self._first)

    def lift(self, values: Floats) -> Floats:
        """For values at all Dirichlet nodes."""
        return self._traces.lift(values[-self._matrix.shape[0] :]) if self.size else np.zeros(0)
