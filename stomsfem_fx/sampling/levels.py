"""The models that a sampler can ask for, each built on first use."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from time import perf_counter

import numpy as np

from stomsfem_fx.arrays import Floats, digest
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem import work
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.interfaces.selection import Methods
from stomsfem_fx.media import AffineMedium, Draws, LatentLaws
from stomsfem_fx.media.contrast import Contrast
from stomsfem_fx.offline.fit import Offline
from stomsfem_fx.offline.forecast import announce
from stomsfem_fx.offline.plan.check_budget import check_solver
from stomsfem_fx.offline.plan.plan import Plan
from stomsfem_fx.offline.plan.stored import CHECKPOINTS, MODEL_FILE, OFFLINE_CHECKPOINTS, model_key
from stomsfem_fx.offline.records import Records
from stomsfem_fx.offline.spread import fitted_to_spread
from stomsfem_fx.offline.upscaling import Upscaling
from stomsfem_fx.online.coarse_model import CoarseModel
from stomsfem_fx.online.fine_level import FineLevel, FineSolves
from stomsfem_fx.online.mean_model import MeanModel
from stomsfem_fx.parallel import Comm, together
from stomsfem_fx.parallel.reporting import log
from stomsfem_fx.parallel.teams import Team
from stomsfem_fx.problem import Problem, Tables
from stomsfem_fx.sampling.far_tails import FarTails

type AnyModel = CoarseModel | MeanModel | FineLevel


class Levels:
    """The methods are collective. With a directory, the model is kept there and the work checkpointed."""

    def __init__(self, given: Problem, plan: Plan, directory: Path | None, reuse: bool = True) -> None:
        self.plan, self.directory, self.may_reuse = plan, directory, reuse
        self.given_case = given.case
        self.only_reads = False
        """Whether the directory is another run's, whose model may serve but must stay as it is."""
        self.upscaling = plan.upscaling(given.changed(plan.tables_for(given.case)))
        self.built: AnyModel | None = None
        """The plan's model, once someone has asked for it."""
        self._far_tails: FarTails | None = None
        self._variants: dict[str, AnyModel] = {}
        problem = self.upscaling.problem
        self.methods = Methods.of(problem.case)
        self.team = Team()
        self.team.accept(surrogate=self.surrogate, variant=self.variant, lookup=self.lookup)
        self.reference = self._fine_level(FineSolves(problem.fem, problem.loads, problem.case.fine.solver))
        """The fine model with the case's own solver, which the check trusts."""
        self.reference.solves.join(self.team)
        self.fine = self.solved_by(plan.fine_solver or problem.case.fine.solver)
        """The fine model for samples, with the plan's solver."""
        self.fine.solved = plan.solved
        self.seconds = 0.0
        """Spent on offline work so far."""

    def solved_by(self, solver: str) -> FineLevel:
        problem = self.upscaling.problem
        is_reference = solver == problem.case.fine.solver
        return self.reference if is_reference else self._fine_level(problem.fine_solves(solver))

    @cached_property
    def quick(self) -> FineLevel:
        """The fine model for the check's many solves."""
        return self.solved_by(check_solver(self.upscaling.problem))

    @cached_property
    def contrast(self) -> Contrast | None:
        medium = self.upscaling.problem.medium
        return Contrast.of(medium) if isinstance(medium, AffineMedium) else None

    def far_tails(self, comm: Comm) -> FarTails | None:
        """The first call is collective on ``comm``."""
        if self._far_tails is None and self.contrast and (columns := self.upscaling.problem.columns):
            self._far_tails = FarTails(comm, self.contrast, self.quick, len(columns))
        return self._far_tails

    def _fine_level(self, solves: FineSolves) -> FineLevel:
        upscaling = self.upscaling
        return FineLevel(solves, upscaling.parametrization.kappa, work.fine_kappa(upscaling.problem.medium))

    @cached_property
    def key(self) -> str:
        return model_key(self.upscaling.problem)

    @cached_property
    def offline(self) -> Offline:
        return Offline(
            self.upscaling, Records(self.upscaling.problem.comm, self.key, *self._files, self.may_reuse)
        )

    @property
    def _files(self) -> tuple[Path | None, Path | None]:
        folder = self.directory
        if folder is None:
            return None, None
        return folder / MODEL_FILE, None if self.only_reads else folder / OFFLINE_CHECKPOINTS

    def move_to(self, directory: Path | None, only_reads: bool = False) -> None:
        """Work done so far is kept, and written to the new directory."""
        if (directory, only_reads) != (self.directory, self.only_reads):
            self.directory, self.only_reads = directory, only_reads
            if self.has_records:
                self.offline.records.move_to(*self._files)
                self._save(prune=False)

    def _save(self, prune: bool) -> None:
        if not self.only_reads:
            self.offline.records.save(self.methods.resolved() | {"plan": self.plan.stored()}, prune)

    @property
    def has_records(self) -> bool:
        """Whether an offline stage has run, which the fine model and an averaged one do without."""
        return "offline" in vars(self)

    @property
    def reused(self) -> bool:
        return self.has_records and self.offline.records.was_reused

    def with_fine_teams[T](self, work: Callable[[Comm], T]) -> T:
        """Run ``work`` on one of every ``fine.ranks`` ranks, and give every rank its result."""
        problem = self.upscaling.problem

        def then_close(comm: Comm) -> T:
            try:
                return work(comm)
            finally:
                self.team.order("close")

        return self.team.lead(problem.comm, problem.case.fine.ranks, then_close)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start = perf_counter()
        yield
        self.seconds += perf_counter() - start

    def surrogate(self) -> AnyModel:
        if self.built is None:
            with self._timed():
                self.built = self.fine if self.plan.uses_fine else self.upscaling.mean_model or self._fitted()
        return self.built

    def _fitted(self) -> CoarseModel:
        if self.offline.records.has_model:
            log.info("Reusing the model in %s.", self.directory)
        else:
            announce(self.upscaling, self.methods, self.plan)
        model = fitted_to_spread(self.offline, self.methods)
        self._save(prune=True)
        return model

    def lookup(self, points: Floats) -> CoarseModel:
        with self._timed():
            model = self.offline.lookup(points)
            self._save(prune=False)
        return model

    def variant(self, tables: Tables) -> AnyModel:
        """The model with these tables in place of the plan's."""
        problem = self.upscaling.problem
        try:
            with together(problem.comm):
                problem = problem.changed(self.plan.level_tables(self.given_case, tables))
                methods, key = Methods.of(problem.case), model_key(problem)
        except InputError as error:
            raise InputError(error.cause, f"sampler.levels.{error.key}") from None
        if key not in self._variants:
            with self._timed():
                self._variants[key] = self._variant(problem, methods, key)
        return self._variants[key]

    def _variant(self, problem: Problem, methods: Methods, key: str) -> AnyModel:
        if Upscaling.key_of(problem) == Upscaling.key_of(self.upscaling.problem):
            return self.upscaling.mean_model or self.offline.surrogate(methods.surrogate)
        upscaling = self.plan.upscaling(problem)
        if not _same_draws(upscaling, self.upscaling):
            cause = f"with {methods.parametrizer.name}, levels whose patches differ cannot share their draws"
            raise InputError(f"{cause}; use one upscaler, or local-kl with draw = 'field'", "sampler")
        if upscaling.mean_model:
            return upscaling.mean_model
        name = digest(*map(registry().identity, (methods.upscaler, methods.surrogate)))
        folder = self.directory and self.directory / CHECKPOINTS / f"level-{name}"
        # A level that changes only those two keeps the key under which the first release saved it.
        is_plain = Upscaling.key_of(problem)[:2] == Upscaling.key_of(self.upscaling.problem)[:2]
        records = Records(problem.comm, digest(self.key, name if is_plain else key), None, folder)
        return Offline(upscaling, records).surrogate(methods.surrogate)


def _same_draws(first: Upscaling, second: Upscaling) -> bool:
    one, other = first.parametrization, second.parametrization
    if isinstance(one.laws, LatentLaws) and isinstance(other.laws, LatentLaws):
        return True
    if len(one.laws) != len(other.laws):
        return False
    draw = Draws.random(one.laws, 0, 0, 1)
    return np.allclose(one.kappa(draw), other.kappa(draw), rtol=1e-8, atol=0)
