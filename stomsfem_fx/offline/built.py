"""What the offline stage gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from stomsfem_fx.offline.assemble import AnyLevel, fine_level
from stomsfem_fx.offline.fit import Fits
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.offline.plan.plan import Plan
from stomsfem_fx.offline.store import Store
from stomsfem_fx.offline.upscale import Upscaled
from stomsfem_fx.online.fine_level import FineLevel
from stomsfem_fx.problem import Problem


@dataclass(frozen=True, eq=False)
class Built:
    """A model, with the pieces that it was made of."""

    problem: Problem
    """With the plan's keys added to its case."""
    plan: Plan
    store: Store
    media: LocalMedia
    spaces: Sequence[Upscaled] = ()
    """The fine model and an averaged one have none."""
    fits: Fits | None = None
    level: AnyLevel | None = None
    """The map from draws to outputs. None while no sampler has needed it."""
    counted_seconds: float = 0.0
    """Of training and fitting, whether or not they were stored."""

    @cached_property
    def fine(self) -> FineLevel:
        """The fine model for samples, with the plan's solver."""
        if isinstance(self.level, FineLevel):
            return self.level
        fine = fine_level(self.problem, self.media, self.plan.fine_solver or self.problem.case.fine.solver)
        fine.solved = self.plan.solved
        return fine

    @property
    def is_upscaled(self) -> bool:
        """Whether anything coarser than the fine model has been made."""
        return not self.plan.uses_fine and bool(self.level or self.spaces)

    @property
    def unknowns(self) -> int | None:
        if self.spaces:
            return max(own.system.unknowns for own in self.spaces)
        return self.level.unknowns if self.level else None
