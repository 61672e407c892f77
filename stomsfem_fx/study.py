"""A case, ready to be described, built, checked and run.

A run has five stages. Each takes the values that it needs, and returns one:

    problem  = read(case)                   problem.py
    plan     = choose(problem)              offline/plan/choose.py
    model    = build(begin(problem, plan))  offline/build.py
    estimate = sample(model)                sampling/stage.py
    verdict  = check(model, estimate)       check/stage.py
"""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from stomsfem_fx.case import Case
from stomsfem_fx.check.stage import Verdict, check, check_alone
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import Blocks
from stomsfem_fx.interfaces import Parametrization
from stomsfem_fx.io.describe import describe
from stomsfem_fx.io.publish import publish, publish_check
from stomsfem_fx.io.results.result import Result, with_shared_fields
from stomsfem_fx.io.results.summary import plain
from stomsfem_fx.io.run_summary import run_summary
from stomsfem_fx.io.stores.lock import directory_lock
from stomsfem_fx.model import Model
from stomsfem_fx.offline.build import begin, build
from stomsfem_fx.offline.built import Built
from stomsfem_fx.offline.forecast import require_room
from stomsfem_fx.offline.plan.brief import Brief
from stomsfem_fx.offline.plan.choose import choose
from stomsfem_fx.offline.plan.explain import plan_text
from stomsfem_fx.offline.plan.plan import Plan
from stomsfem_fx.offline.plan.planner import Planner, Purpose
from stomsfem_fx.offline.plan.stored import PLAN_FILE, keep_plan
from stomsfem_fx.offline.store import CHECKPOINTS, OFFLINE_CHECKPOINTS, ONLINE_CHECKPOINTS, Store
from stomsfem_fx.online.kernels import compile_kernels
from stomsfem_fx.parallel import Comm, on_root, together
from stomsfem_fx.parallel.reporting import log, recorded_warnings
from stomsfem_fx.problem import read
from stomsfem_fx.sampling.stage import Sampled, sample, validate_sampler

type Folder = str | PathLike[str] | None


class Study:
    """Made from a case file or from a dict of the same tables. Every call is collective on ``comm``.

    ``overrides`` are ``KEY=VALUE`` texts, as for ``--set``. Bad input raises `InputError` on all ranks.
    """

    def __init__(
        self,
        case: str | PathLike[str] | Mapping[str, Any],
        overrides: Sequence[str] = (),
        comm: Comm = MPI.COMM_WORLD,
    ) -> None:
        start = perf_counter()
        self._file = None if isinstance(case, Mapping) else case
        self._comm = comm
        self._warnings: list[str] = []
        self._models: dict[Plan, Built] = {}
        """Calls that get the same plan share their model."""
        self._offline_seconds: dict[Plan, float] = {}
        self._last: Built | None = None
        with self._working():
            self._problem = problem = read(comm, case, overrides)
            with together(comm):
                self._brief = Brief(problem)
        self._planner = Planner(self._brief)
        self.case: Case = problem.given
        """The validated case, with its defaults."""
        self.mesh = problem.mesh
        """The fine mesh."""
        self.fem = problem.fem
        """Its finite elements."""
        self.medium = problem.medium
        """The random medium."""
        self.loads = problem.loads
        """Each set of sources and boundary data, with its outputs."""
        self.columns = problem.columns
        """``LOAD.OUTPUT`` for each column of the outputs."""
        self._setup_seconds = perf_counter() - start

    def run(self, out: Folder = None, fine: bool = False, rebuild: bool = False) -> Result:
        """Sample and check. With ``out``, write the result files there and resume from its checkpoints.

        ``fine`` runs the same sampler, on the same draws, on the fine model.
        """
        with self._in_folder(out) as folder:
            plan = self._choose("fine" if fine else "run", folder, rebuild)
            model = self._build_to_run(plan, Store(folder, reuse=not rebuild))
            sampled = sample(model)
            verdict = check(sampled.model, sampled.estimate)
            return self._conclude(sampled, verdict)

    def build(self, out: Folder = None, rebuild: bool = False) -> Model:
        """Run the offline stage. With ``out``, keep the model there, or reuse the one that fits the case."""
        with self._in_folder(out) as folder:
            plan = self._choose("model", folder, rebuild)
            model = self._build(self._begin(plan, Store(folder, reuse=not rebuild)))
            self._drop_offline_checkpoints(model.store)
            if model.spaces and not model.store.was_reused and self._holds(folder, "summary.json"):
                log.warning("The results in %s are not from this new model; run again to replace them.", out)
            assert model.level is not None
            return Model(model.level, model.media.parametrization, self.columns)

    def check(self, samples: int | None = None, out: Folder = None, rebuild: bool = False) -> dict[str, Any]:
        """Errors and times of the surrogate, direct upscaling and the fine model, as in check.json.

        A run in ``out``, finished or not, keeps its model.
        """
        if samples is not None and samples < 1:
            raise InputError("a check needs at least one sample")
        with self._in_folder(out) as folder:
            holds_a_run = self._holds(folder, "summary.json", PLAN_FILE, ONLINE_CHECKPOINTS)
            plan = self._choose("model", folder, rebuild)
            model = self._begin(plan, Store(folder, reuse=not rebuild, only_reads=holds_a_run))
            require_room(model.problem, model.plan)
            model = self._build(model)
            self._drop_offline_checkpoints(model.store)
            found = plain(check_alone(model, samples or self.case.check.samples))
            if folder is not None:
                on_root(self._comm, lambda: publish_check(folder, found))
            return found

    def info(self) -> str:
        """Validate the case, and describe it with its plan and a forecast of time and memory."""
        with self._working():
            self._compile()
            start = perf_counter()
            plan = choose(self._brief, is_preview=True)
            model = begin(plan.applied_to(self._problem), plan, Store())
            planning = self._comm.bcast(perf_counter() - start)
            validate_sampler(model)
            return describe(model, planning)

    @property
    def blocks(self) -> Blocks:
        """Those of the last model used, or else of the one that `build` would make. Not collective."""
        with self._working():
            return self._last.problem.blocks if self._last else self._planner.blocks()

    @property
    def parametrization(self) -> Parametrization:
        """That of the last model used, or else of the one that `build` would make."""
        with self._working():
            return (
                self._last or self._begin(self._choose("model", None, False), Store())
            ).media.parametrization

    def _choose(self, purpose: Purpose, folder: Path | None, rebuild: bool) -> Plan:
        if purpose != "fine":
            self._compile()
        start = perf_counter()
        plan = self._planner.plan(purpose, folder, reuse=not rebuild)
        before = 0.0 if rebuild else self._offline_seconds.get(plan, 0.0)
        self._offline_seconds[plan] = before + perf_counter() - start
        return plan

    def _begin(self, plan: Plan, store: Store) -> Built:
        if store.may_reuse and (model := self._models.get(plan)):
            model.store.move_to(store.folder, store.only_reads)
            return self._keep(model, 0.0)
        start = perf_counter()
        model = begin(plan.applied_to(self._problem), plan, store)
        if not plan.is_forced_fine:
            log.info("%s", plan_text(plan, model.problem))
        return self._keep(model, perf_counter() - start)

    def _build(self, model: Built) -> Built:
        start = perf_counter()
        return self._keep(build(model), perf_counter() - start)

    def _build_to_run(self, plan: Plan, store: Store) -> Built:
        """What cannot run is refused before the long work, which waits if the sampler may not need it."""
        model = self._begin(plan, store)
        validate_sampler(model)
        require_room(model.problem, plan)
        if (folder := store.folder) is not None:
            on_root(self._comm, lambda: keep_plan(folder, self._brief, plan))
        return self._build(model) if model.problem.methods.sampler.needs_model else model

    def _keep(self, model: Built, seconds: float) -> Built:
        self._models[model.plan] = self._last = model
        self._offline_seconds[model.plan] += seconds
        return model

    def _conclude(self, sampled: Sampled, verdict: Verdict) -> Result:
        self.fem.solvers.report_unused(self._comm)
        model, estimate = (
            self._keep(sampled.model, sampled.building_seconds),
            replace(sampled.estimate, drawn=None),
        )
        offline = self._offline_seconds[model.plan]
        seconds = {"setup": self._setup_seconds, "offline": offline, "online": sampled.seconds}
        own = run_summary(model, estimate, verdict, seconds) | {"warnings": self._warnings}
        summary, estimate = on_root(self._comm, lambda: plain(own)), with_shared_fields(self._comm, estimate)
        result = Result(summary, estimate, self.columns, self.mesh, model.problem.case.mesh.dolfinx)
        if (folder := model.store.folder) is not None:
            on_root(self._comm, lambda: publish(folder, result, model.problem, model.media))
            self._clear(folder / CHECKPOINTS)
        return result

    def _compile(self) -> None:
        start = perf_counter()
        compile_kernels(self._comm)
        self._setup_seconds += perf_counter() - start

    def _drop_offline_checkpoints(self, store: Store) -> None:
        if store.folder is not None and not store.only_reads:
            self._clear(store.folder / OFFLINE_CHECKPOINTS)
            if not self._holds(store.folder, f"{CHECKPOINTS}/*"):
                self._clear(store.folder / CHECKPOINTS)

    def _clear(self, folder: Path) -> None:
        on_root(self._comm, lambda: shutil.rmtree(folder, ignore_errors=True))

    def _holds(self, folder: Path | None, *patterns: str) -> bool:
        return folder is not None and on_root(
            self._comm, lambda: any(any(folder.glob(own)) for own in patterns)
        )

    @contextmanager
    def _working(self) -> Iterator[None]:
        # Ranks are the unit of parallel work, and the matrices are too small for threads to help.
        with threadpool_limits(1), recorded_warnings(self._warnings):
            try:
                yield
            except InputError as error:
                error.file = error.file or self._file
                raise

    @contextmanager
    def _in_folder(self, out: Folder) -> Iterator[Path | None]:
        folder = None if out is None else Path(out)
        with self._working(), directory_lock(self._comm, folder) if folder else nullcontext():
            yield folder
