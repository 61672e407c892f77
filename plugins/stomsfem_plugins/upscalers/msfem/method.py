"""The options of ``msfem``, and the patches that they imply."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from stomsfem_fx.geometry import Blocks
from stomsfem_fx.interfaces import CoarseSpace, InputError, Ints, Upscaler, UpscalingContext
from stomsfem_plugins.upscalers.msfem.space import MultiscaleSpace


class MsFEM(Upscaler):
    """Uses multiscale finite elements: one kappa-harmonic function for each coarse vertex.

    This is the method of Hou and Wu (J. Comput. Phys. 134, 1997), as in Hou, Li and Zhang, section 2.2. For
    each corner l of a block, equation (11) is

        -div(kappa grad phi_l) = 0,   with the corner's coarse shape function as boundary values.

    The block's matrix is the integral of kappa grad phi_l . grad v, where v is another phi (Galerkin,
    equation (12)) or a coarse shape function (Petrov-Galerkin, equation (15)). With oversampling the problems
    are solved on a larger region, and recombined to be 1 at one corner of the block and 0 at the others. The
    size of the space is fixed, so there is no tolerance.

    Without oversampling it treats a reaction and Robin conditions, which then enter the cell problems.
    """

    name = "msfem"

    oversampling: float = Field(1.0, ge=1, strict=True, description="width of the cell problems, in blocks")
    boundary: Literal["linear", "oscillatory"] = Field(
        "linear", description="boundary values of the cell problems; oscillatory ones follow kappa"
    )
    formulation: Literal["galerkin", "petrov-galerkin"] | None = Field(
        None, description="the test functions; petrov-galerkin if oversampled, else galerkin"
    )

    def treats(self) -> frozenset[str]:
        return frozenset({"reaction", "robin"} if self.oversampling == 1 else ())

    def patches(self, blocks: Blocks) -> Sequence[Ints]:
        if blocks.coarse is None:
            raise InputError(f"msfem needs blocks that are coarse cells: {blocks.why_not_coarse}", "coarse")
        if self.oversampling == 1 and self.boundary == "oscillatory":
            # Neighbours agree on a shared edge only if both read kappa on both sides of it.
            return [_with_touching_cells(blocks, index) for index in range(len(blocks))]
        return [blocks.oversampled(index, self.oversampling) for index in range(len(blocks))]

    def upscale(self, context: UpscalingContext) -> CoarseSpace:
        oversampled = self.oversampling > 1
        galerkin = self.formulation == "galerkin" if self.formulation else not oversampled
        return MultiscaleSpace(context, self.oversampling, self.boundary == "oscillatory", galerkin)


def _with_touching_cells(blocks: Blocks, index: int) -> Ints:
    near = blocks.cells_of(blocks.layers(index, 1))
    return near[np.isin(blocks.mesh.cells[near], blocks.nodes(index)).any(axis=1)]
