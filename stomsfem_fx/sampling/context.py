"""What a sampler sees of a study."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from time import perf_counter
from typing import Any

from stomsfem_fx.arrays import Floats, digest
from stomsfem_fx.interfaces import Level
from stomsfem_fx.media.contrast import Contrast
from stomsfem_fx.media.latent_laws import sampled
from stomsfem_fx.media.load_variables import of_medium
from stomsfem_fx.offline.assemble import fine_level
from stomsfem_fx.offline.build import build, with_spaces
from stomsfem_fx.offline.built import Built
from stomsfem_fx.offline.lookup_tables import LookupTables
from stomsfem_fx.offline.plan.check_budget import check_solver
from stomsfem_fx.offline.store import ONLINE_CHECKPOINTS
from stomsfem_fx.offline.variants import build_variant, varied
from stomsfem_fx.sampling import RandomSampler
from stomsfem_fx.sampling.far_tails import FarTails


class StudyContext:
    """A `SamplingContext`. What the model lacks is built when the sampler first asks for it."""

    def __init__(self, model: Built) -> None:
        problem, parametrization, store = model.problem, model.media.parametrization, model.store
        self.built = model
        self.building_seconds = 0.0
        self.comm = problem.comm
        self.laws = parametrization.laws
        if isinstance(problem.methods.sampler, RandomSampler):
            self.laws = sampled(self.laws)
        self.columns: Sequence[str] = problem.columns
        self.supports_collocation = parametrization.supports_collocation
        self.fields = problem.case.results.fields
        self.directory = store.folder and store.folder / ONLINE_CHECKPOINTS
        self.key = digest(
            problem.model_key, store.may_reuse, problem.loads_key, model.plan.is_forced_fine, self.fields
        )
        self.scales = problem.scales
        self._fine = model.fine
        self._variants: dict[str, Level] = {}
        self._tables: LookupTables | None = None

    @cached_property
    def names(self) -> Sequence[str]:
        names = self.built.media.parametrization.names()
        return [*names[: len(of_medium(self.laws))], *self.built.problem.case.variables]

    @cached_property
    def contrast(self) -> Contrast | None:
        """For `Strata`, where the variables are the medium's own."""
        contrast = self.built.problem.contrast
        return contrast if contrast and of_medium(self.laws) is contrast.medium.laws else None

    @cached_property
    def far_tails(self) -> FarTails | None:
        """Collective. For `unseen_error`."""
        problem = self.built.problem
        if not (self.columns and (problem.contrast or problem.variables.logarithmic.any())):
            return None
        fine = fine_level(problem, self.built.media, check_solver(problem))
        return FarTails(problem, fine)

    def model(self) -> Level:
        with self._building():
            self.built = build(self.built)
        assert self.built.level is not None
        return self.built.level

    def fine(self) -> Level:
        return self._fine

    def variant(self, **tables: Mapping[str, Any]) -> Level:
        if self.built.plan.uses_fine:
            return self.model()
        problem, key = varied(self.built, tables)
        if key not in self._variants:
            with self._building():
                self._variants[key], self.built = build_variant(self.built, problem)
        return self._variants[key]

    def lookup(self, points: Floats) -> Level:
        model = self.built
        if model.plan.uses_fine:
            return self.model()
        with self._building():
            if self._tables is None:
                records = model.store.open(model.problem, model.plan.stored())
                self.built = model = with_spaces(model, records)
                self._tables = LookupTables(model.problem, model.media, model.spaces, records)
            level = self._tables.level(points)
            model.store.save(prune=False)
        return level

    @contextmanager
    def _building(self) -> Iterator[None]:
        start = perf_counter()
        yield
        self.building_seconds += perf_counter() - start
