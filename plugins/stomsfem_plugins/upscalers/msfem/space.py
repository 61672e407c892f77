"""The coarse space of ``msfem``: one unknown at each coarse vertex."""

import numpy as np

from stomsfem_fx.fem import coarse_flux_weights
from stomsfem_fx.interfaces import Arrays, Block, CoarseSpace, Floats, UpscalingContext
from stomsfem_plugins.upscalers.msfem.dirichlet import fixed_vertices
from stomsfem_plugins.upscalers.msfem.poles import narrowed_ratios
from stomsfem_plugins.upscalers.msfem.problem import BlockProblem, Setting
from stomsfem_plugins.upscalers.msfem.terminals import TerminalTraces


class MultiscaleSpace(CoarseSpace):
    """The vertices on Dirichlet places are fixed, and so are the terminals' unknowns, which follow them.

    Narrowed oversampling is stored with the model.
    """

    def __init__(
        self, context: UpscalingContext, oversampling: float, oscillatory: bool, galerkin: bool
    ) -> None:
        coarse = context.blocks.coarse
        assert coarse is not None
        held = np.zeros(len(context.fem.mesh.points), dtype=bool)
        held[context.dirichlet_nodes[context.dirichlet_nodes < len(held)]] = True
        vertices, terminals = fixed_vertices(context, held), TerminalTraces(context)
        self._first_terminal = len(coarse.fine_nodes)
        self.size = self._first_terminal + terminals.size
        self.fixed = np.r_[vertices, np.arange(self._first_terminal, self.size)]
        self._fixed_rows = np.searchsorted(context.dirichlet_nodes, coarse.fine_nodes[vertices])
        self._vertices, self._patches = coarse.cells, context.patches
        self._setting = Setting(
            context.fem, context.blocks, held, terminals, oversampling > 1, oscillatory, galerkin
        )
        self._narrowed: Floats = np.zeros(len(self._patches))
        if context.stored is not None and "narrowed" in context.stored:
            self._narrowed = context.stored["narrowed"]
        elif oversampling > 1:
            self._narrowed = narrowed_ratios(context, self._problem, oversampling)

    def arrays(self) -> Arrays:
        return {"narrowed": self._narrowed}

    def _problem(self, index: int, narrowed: float | None) -> BlockProblem:
        return BlockProblem(self._setting, index, self._patches[index], narrowed)

    def block(self, index: int) -> Block:
        problem = self._problem(index, float(self._narrowed[index]) or None)
        terminals, more, _ = self._setting.terminals.of_block(index)
        unknowns = np.r_[self._vertices[index], self._first_terminal + more]
        return Block(problem, unknowns, unknowns, np.r_[self._setting.blocks.nodes(index), terminals])

    def lift(self, values: Floats) -> Floats:
        return np.r_[values[self._fixed_rows], self._setting.terminals.lift(values)]

    def lift_flux(self, weights: Floats) -> Floats:
        nodes = np.flatnonzero(self._setting.held)
        of_vertices = coarse_flux_weights(self._setting.blocks, nodes, weights[: len(nodes)])
        return np.r_[of_vertices, self._setting.terminals.lift(weights)]
