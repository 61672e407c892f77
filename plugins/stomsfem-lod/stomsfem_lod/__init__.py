"""Petrov-Galerkin localized orthogonal decomposition, as an upscaler for stomsfem-fx."""

from collections.abc import Sequence
from typing import ClassVar

from pydantic import Field

from stomsfem_fx.geometry import Blocks
from stomsfem_fx.interfaces import InputError, Ints, Upscaler, UpscalingContext, hookimpl
from stomsfem_lod.space import LodSpace

__all__ = ["Lod"]


class Lod(Upscaler):
    """Uses the Petrov-Galerkin localized orthogonal decomposition of Malqvist and Peterseim.

    The fine scales W are the fine functions that a quasi-interpolation onto the coarse mesh maps to zero. For
    a coarse hat function p and a block T, the corrector q_T in W solves

        a(q_T, w) = a_T(p, w)   for all w in W on a patch of ``layers`` rings of blocks around T.

    The trial functions are p less the sum of its correctors, and the test functions are the hat functions.
    The energy error is of first order in the block size, plus a term that falls exponentially with
    ``layers``, however rough kappa is. There is no iteration and no tolerance.

    See Malqvist and Peterseim (Math. Comp. 83, 2014), and for the Petrov-Galerkin form Elfverson, Ginting and
    Henning (Numer. Math. 131, 2015).
    """

    name: ClassVar[str] = "lod"

    layers: int = Field(2, ge=1, description="Rings of blocks around each block on which it is corrected.")

    def patches(self, blocks: Blocks) -> Sequence[Ints]:
        if blocks.coarse is None:
            raise InputError(f"lod needs blocks that are coarse cells: {blocks.why_not_coarse}", "coarse")
        return [blocks.cells_of(blocks.layers(index, self.layers)) for index in range(len(blocks))]

    def upscale(self, context: UpscalingContext) -> LodSpace:
        return LodSpace(context)


@hookimpl
def stomsfem_upscalers() -> list[type[Upscaler]]:
    """Offer `Lod` to the registry."""
    return [Lod]
