"""The upscaler of the tutorial as it was released, which must keep working unchanged."""

import numpy as np
from pydantic import Field

from stomsfem_fx.fem import ExtensionProblem
from stomsfem_fx.interfaces import Block, CoarseSpace, InputError, Upscaler, hookimpl


class BubbleSpace(CoarseSpace):
    def __init__(self, context, bubbles):
        self.context = context
        self.loads = context.loads if bubbles else []
        vertices = context.blocks.coarse.fine_nodes
        self.size = len(vertices)
        self.fixed = np.flatnonzero(np.isin(vertices, context.dirichlet_nodes))
        self.fixed_rows = np.searchsorted(context.dirichlet_nodes, vertices[self.fixed])

    def lift(self, values):
        return values[self.fixed_rows]

    def block(self, index):
        fem, blocks = self.context.fem, self.context.blocks
        cells, nodes, vertices = blocks.cells(index), blocks.nodes(index), blocks.coarse.cells[index]
        hats = blocks.coarse.shape_values(index, fem.mesh.points[nodes])
        held, free = np.isin(nodes, self.context.dirichlet_nodes), ~np.isin(vertices, self.fixed)
        if (hats[held][:, free] > 1e-9).any():
            raise InputError("bubbles needs Dirichlet data on whole sides of blocks", "coarse")
        rim = held | (hats.min(axis=1) < 1e-9)
        sources = np.array([load.rhs.on_cells(fem, cells) for load in self.loads]).reshape(-1, len(nodes)).T
        problem = ExtensionProblem(fem, cells, nodes[rim], hats[rim], sources=sources)
        return Block(problem, vertices, vertices, nodes, particular=np.eye(len(self.loads)))


class Bubbles(Upscaler):
    """MsFEM with a bubble for the source in each block."""

    name = "bubbles"

    bubbles: bool = Field(True, description="false gives plain MsFEM")

    def patches(self, blocks):
        if blocks.coarse is None:
            raise InputError(f"bubbles needs blocks that are coarse cells: {blocks.why_not_coarse}", "coarse")
        return super().patches(blocks)

    def upscale(self, context):
        return BubbleSpace(context, self.bubbles)


@hookimpl
def stomsfem_upscalers():
    return [Bubbles]
