"""Wells that are thinner than the cells: where their walls lie, and how well they conduct to the mesh."""

from stomsfem_fx.fem.wells.completion import Completion, complete_well

__all__ = ["Completion", "complete_well"]
