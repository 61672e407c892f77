"""What a sampler sees of a study."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from stomsfem_fx.arrays import Floats, digest
from stomsfem_fx.interfaces import Level
from stomsfem_fx.media.contrast import Contrast
from stomsfem_fx.media.latent_laws import sampled
from stomsfem_fx.offline.plan.stored import CHECKPOINTS
from stomsfem_fx.parallel import Comm
from stomsfem_fx.sampling import RandomSampler
from stomsfem_fx.sampling.far_tails import FarTails
from stomsfem_fx.sampling.levels import Levels


class Context:
    """A `SamplingContext`."""

    def __init__(self, comm: Comm, levels: Levels, fine_only: bool) -> None:
        problem, parametrization = levels.upscaling.problem, levels.upscaling.parametrization
        self.comm = comm
        self.laws = parametrization.laws
        if isinstance(levels.methods.sampler, RandomSampler):
            self.laws = sampled(self.laws)
        self.columns: Sequence[str] = problem.columns
        self.supports_collocation = parametrization.supports_collocation
        self.fields = problem.case.results.fields
        self.directory = levels.directory and levels.directory / CHECKPOINTS / "online"
        self.key = digest(levels.key, levels.may_reuse, problem.loads_key, fine_only, self.fields)
        self.scales = problem.scales
        self._levels = levels
        self._fine_only = fine_only or levels.plan.uses_fine

    @cached_property
    def names(self) -> Sequence[str]:
        return self._levels.upscaling.parametrization.names()[: len(self.laws)]

    @cached_property
    def contrast(self) -> Contrast | None:
        """For `Strata`, where the variables are the medium's own."""
        contrast = self._levels.contrast
        return contrast if contrast and self.laws is contrast.medium.laws else None

    @property
    def far_tails(self) -> FarTails | None:
        """Collective. For `unseen_error`."""
        return self._levels.far_tails(self.comm)

    def model(self) -> Level:
        return self._coarse("surrogate")

    def fine(self) -> Level:
        return self._levels.fine

    def variant(self, **tables: Mapping[str, Any]) -> Level:
        return self._coarse("variant", tables)

    def lookup(self, points: Floats) -> Level:
        return self._coarse("lookup", points)

    def _coarse(self, kind: str, *arguments: object) -> Level:
        """Ranks that only help with fine solves share the offline stage too."""
        return self.fine() if self._fine_only else self._levels.team.order(kind, *arguments)
