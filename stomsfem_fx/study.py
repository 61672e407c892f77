"""A case, ready to be described, built, checked and run."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from stomsfem_fx.case import Case, case_from_dict, load_case
from stomsfem_fx.check.publish import publish, publish_check
from stomsfem_fx.check.stage import check_alone, run_study
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import Blocks
from stomsfem_fx.interfaces import Parametrization
from stomsfem_fx.interfaces.selection import Methods
from stomsfem_fx.io.results.result import Result
from stomsfem_fx.io.results.summary import plain
from stomsfem_fx.io.stores.lock import directory_lock
from stomsfem_fx.model import Model
from stomsfem_fx.offline.describe import describe
from stomsfem_fx.offline.forecast import require_room
from stomsfem_fx.offline.plan.brief import Brief
from stomsfem_fx.offline.plan.choose import choose
from stomsfem_fx.offline.plan.explain import plan_text
from stomsfem_fx.offline.plan.planner import Planner, Purpose
from stomsfem_fx.offline.plan.stored import CHECKPOINTS, OFFLINE_CHECKPOINTS, PLAN_FILE, keep_plan
from stomsfem_fx.online.kernels import compile_kernels
from stomsfem_fx.parallel import Comm, on_root, together
from stomsfem_fx.parallel.reporting import log, recorded_warnings
from stomsfem_fx.problem import Problem
from stomsfem_fx.sampling.context import Context
from stomsfem_fx.sampling.levels import AnyModel, Levels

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
        self._levels: Levels | None = None
        """Those of the last call."""
        self._made: list[Levels] = []
        with self._working():
            with together(comm):
                self.case: Case = (
                    case_from_dict(case, overrides=overrides)
                    if isinstance(case, Mapping)
                    else load_case(Path(case), overrides)
                )
                Methods.of(self.case)
            self._problem = problem = Problem(comm, self.case)
            with together(comm):
                self._brief = Brief(problem)
        self._planner = Planner(self._brief)
        self.mesh, self.fem = problem.mesh, problem.fem
        self.medium, self.loads, self.columns = problem.medium, problem.loads, problem.columns
        self._seconds = {"setup": perf_counter() - start}

    @property
    def blocks(self) -> Blocks:
        """Those of the last model used, or else of the one that `build` would make. Not collective."""
        if self._levels is not None:
            return self._levels.upscaling.problem.blocks
        with self._working():
            return self._planner.blocks()

    @property
    def parametrization(self) -> Parametrization:
        """That of the last model used, or else of the one that `build` would make."""
        with self._working():
            return (self._levels or self._levels_for("model", None, False)).upscaling.parametrization

    def info(self) -> str:
        """Validate the case, and describe it with its plan and a forecast of time and memory."""
        with self._working():
            self._compile()
            start = perf_counter()
            levels = Levels(self._problem, choose(self._brief, is_preview=True), None)
            levels.seconds = self._comm.bcast(perf_counter() - start)
            self._validate_sampler(levels, fine=False)
            return describe(levels)

    def build(self, out: Folder = None, rebuild: bool = False) -> Model:
        """Run the offline stage. With ``out``, keep the model there, or reuse the one that fits the case."""
        with self._in_directory("model", out, rebuild) as levels:
            model = self._surrogate(levels)
            if levels.has_records and not levels.reused and self._holds(levels.directory, "summary.json"):
                log.warning("The results in %s are not from this new model; run again to replace them.", out)
            return Model(model, levels.upscaling.parametrization, self.columns)

    def check(self, samples: int | None = None, out: Folder = None, rebuild: bool = False) -> dict[str, Any]:
        """Errors and times of the surrogate, direct upscaling and the fine model, as in check.json.

        A run in ``out``, finished or not, keeps its model.
        """
        if samples is not None and samples < 1:
            raise InputError("a check needs at least one sample")
        with self._in_directory("model", out, rebuild, spares_a_run=True) as levels:
            self._require_room(levels)
            self._surrogate(levels)
            found = plain(check_alone(levels, samples or self.case.check.samples))
            if (folder := levels.directory) is not None:
                on_root(self._comm, lambda: publish_check(folder, found))
            return found

    def run(self, out: Folder = None, fine: bool = False, rebuild: bool = False) -> Result:
        """Sample and check. With ``out``, write the result files there and resume from its checkpoints.

        ``fine`` runs the same sampler, on the same draws, on the fine model.
        """
        with self._in_directory("fine" if fine else "run", out, rebuild) as levels:
            self._validate_sampler(levels, fine)
            self._require_room(levels)
            if (folder := levels.directory) is not None:
                on_root(self._comm, lambda: keep_plan(folder, self._brief, fine, levels.plan))
            estimate, summary = run_study(levels, fine, self._seconds)
            summary = on_root(self._comm, lambda: plain(summary | {"warnings": self._warnings}))
            result = Result(summary, estimate, self.columns, self.mesh)
            if folder is not None:
                on_root(self._comm, lambda: publish(folder, result, levels.upscaling))
                self._clear(folder / CHECKPOINTS)
            return result

    def _levels_for(self, purpose: Purpose, folder: Path | None, rebuild: bool) -> Levels:
        """Calls that get the same plan share their models."""
        if purpose != "fine":
            self._compile()
        start = perf_counter()
        plan = self._planner.plan(purpose, folder, reuse=not rebuild)
        self._made = [levels for levels in self._made if not (rebuild and levels.plan is plan)]
        levels = next((levels for levels in self._made if levels.plan is plan), None)
        if levels is None:
            levels = Levels(self._problem, plan, folder, reuse=not rebuild)
            levels.seconds = perf_counter() - start
            self._made.append(levels)
            if purpose != "fine":
                log.info("%s", plan_text(plan, self.case, levels.upscaling.problem))
        self._levels = levels
        return levels

    def _validate_sampler(self, levels: Levels, fine: bool) -> None:
        with together(self._comm):
            levels.methods.sampler.validate_for(Context(self._comm, levels, fine))

    def _compile(self) -> None:
        start = perf_counter()
        compile_kernels(self._comm)
        self._seconds["setup"] += perf_counter() - start

    def _surrogate(self, levels: Levels) -> AnyModel:
        model = levels.surrogate()
        if levels.directory is not None and not levels.only_reads:
            self._clear(levels.directory / OFFLINE_CHECKPOINTS)
            if not self._holds(levels.directory, f"{CHECKPOINTS}/*"):
                self._clear(levels.directory / CHECKPOINTS)
        return model

    def _clear(self, folder: Path) -> None:
        on_root(self._comm, lambda: shutil.rmtree(folder, ignore_errors=True))

    def _holds(self, folder: Path | None, *patterns: str) -> bool:
        return folder is not None and on_root(
            self._comm, lambda: any(any(folder.glob(own)) for own in patterns)
        )

    def _require_room(self, levels: Levels) -> None:
        with together(self._comm):
            require_room(levels.upscaling.problem, levels.plan)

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
    def _in_directory(
        self, purpose: Purpose, out: Folder, rebuild: bool, spares_a_run: bool = False
    ) -> Iterator[Levels]:
        folder = None if out is None else Path(out)
        with self._working(), directory_lock(self._comm, folder) if folder else nullcontext():
            levels = self._levels_for(purpose, folder, rebuild)
            levels.move_to(
                folder,
                spares_a_run and self._holds(folder, "summary.json", PLAN_FILE, f"{CHECKPOINTS}/online"),
            )
            yield levels
