"""A growing sequence of samples: shared among ranks, checkpointed and resumed."""

import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Literal

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.errors import RunError
from stomsfem_fx.interfaces.sampler import Evaluation, Level, SamplingContext
from stomsfem_fx.io.stores.checkpoints import checkpoint_seconds
from stomsfem_fx.linalg import LANES
from stomsfem_fx.media import Draws
from stomsfem_fx.parallel import on_root, together
from stomsfem_fx.parallel.dealing import ROUND_SECONDS, deal
from stomsfem_fx.parallel.interrupts import HeldInterrupts
from stomsfem_fx.parallel.reporting import log, progress
from stomsfem_fx.sampling.given_draws import checked_draws
from stomsfem_fx.sampling.moments import FieldMoments, SummingLevel, UnformedFields
from stomsfem_fx.sampling.probes import ProbedNodes
from stomsfem_fx.sampling.tally import Tally, runs

_JOBS_PER_RANK = 4
"""At least, so that a quick rank has something to take over from a slow one."""

type _Result = tuple[int, Floats, int, float]


class Series:
    """Samples 0, 1, 2, ... of one or more levels on the same draws. Making and extending it are collective.

    ``draws(start, count)`` must depend on the samples' numbers alone. ``key`` is anything whose ``repr``
    tells this sequence from any other, such as the sampler itself. If the context wants fields, their
    ``moments`` are kept, or each sample's ``coordinates``, or ``nothing``. Beside moments, each sample
    can keep u at a number of ``probes``: nodes that are scattered over the mesh, the same for all levels.

    The count is known on every rank; all results are on rank 0.
    """

    def __init__(
        self,
        context: SamplingContext,
        levels: Sequence[Level],
        draws: Callable[[int, int], Draws],
        key: object,
        *,
        keep: Literal["moments", "coordinates", "nothing"] = "moments",
        title: str = "Sampling",
        probes: int = 0,
    ) -> None:
        self.context = context
        """The context that it was made with."""
        self.levels = levels
        """The levels that each sample is evaluated on."""
        self.draws = draws
        """Gives the draws of ``count`` samples from number ``start`` on."""
        self._title = title
        self._teams = next(filter(None, (getattr(level, "teams", None) for level in levels)), None)
        self._keep = keep if context.fields else "nothing"
        self.moments = [FieldMoments(level.fields) for level in levels if self._keep == "moments"]
        """For each level; empty if none are kept."""
        widths = [len(context.columns)] * len(levels)
        widths += [level.fields.size for level in levels if self._keep == "coordinates"]
        self._probes = [ProbedNodes(level.fields, probes) for level in levels if probes and self.moments]
        widths += [len(own.places) for own in self._probes]
        self._edges = np.cumsum([0, *widths])
        name = digest(context.key, key, [level.name for level in levels], self._keep, widths)
        self._tally = Tally(sum(widths), self.moments, context.directory, name)
        self.count = on_root(context.comm, self._resume)
        """The number of samples so far."""
        self._interval = self._wait = context.comm.bcast(checkpoint_seconds())
        self._started_at = self._saved_at = time.monotonic()

    def outputs(self, level: int = 0) -> Floats:
        """(samples, columns)"""
        return self._tally.rows[:, self._edges[level] : self._edges[level + 1]]

    def coordinates(self, level: int = 0) -> Floats:
        """(samples, `FieldSpace.size`), if they are kept."""
        return self.outputs(len(self.levels) + level)

    def probed(self, level: int = 0) -> Floats:
        """(samples, loads, probes), if there are any."""
        values = self.outputs(len(self.levels) + level)
        return values.reshape(len(values), self._probes[level].loads, -1)

    @property
    def fallbacks(self) -> int:
        """The number of local systems that were solved directly."""
        return self._tally.fallbacks

    @property
    def cost(self) -> float:
        """Seconds for a sample on one rank, from the quickest batch, so that warming up does not count."""
        return self._tally.cost

    def extend(self, count: int) -> None:
        """Evaluate samples until there are ``count``, or as many as an interrupted run was heading for."""
        comm = self.context.comm
        self.count = max(self.count, count)
        jobs = on_root(comm, self._jobs)
        interrupts = HeldInterrupts()
        with interrupts, progress(self._title, int((jobs[:, 1] - jobs[:, 0]).sum())) as advance:
            rounds = deal(
                comm,
                np.arange(len(jobs)),
                lambda job: self._evaluate(jobs[job], interrupts),
                lambda results: advance(self._record(results.values())),
                seconds=min(self._interval, ROUND_SECONDS),
                everywhere=False,
                teams=self._teams,
            )
            try:
                for left in rounds:
                    with together(comm):  # a rank that had no job has not yet looked for a signal
                        interrupts.deliver()
                    # Other long work may follow the last round, so that one is saved more readily.
                    if comm.bcast(time.monotonic() - self._saved_at >= self._wait / (1 if left else 10)):
                        self.save()
            except KeyboardInterrupt:
                with suppress(RunError):
                    self.save()
                raise
            self._merge_moments()
            with together(comm):
                interrupts.deliver()

    def _resume(self) -> int:
        self._tally.resume()
        if done := int(self._tally.stored.sum()):
            log.info("%s: resuming with %s samples from the checkpoint", self._title, f"{done:,}")
        return len(self._tally.rows)

    def _jobs(self) -> Ints:
        """(jobs, 3): the start and stop of each batch, and whether it is still missing from the sums."""
        tally = self._tally
        tally.grow(self.count)
        size = -(-int((~tally.stored).sum()) // (_JOBS_PER_RANK * self.context.comm.size))
        size += -size % LANES  # fewer would leave lanes idle
        size = max(1, min(size, *(level.batch for level in self.levels)))
        jobs = [np.zeros((0, 3), int)]
        for new, flags in enumerate([tally.summed & ~tally.stored, ~tally.summed]):
            for start, stop in runs(flags):
                starts = np.arange(start, stop, size)
                jobs.append(np.c_[starts, np.minimum(starts + size, stop), np.full(len(starts), new)])
        return np.concatenate(jobs)

    def _evaluate(self, job: Ints, interrupts: HeldInterrupts) -> _Result:
        start, stop, new = job.tolist()
        began = time.perf_counter()
        sums = bool(new and self.moments)
        with interrupts.allowed():
            draws = checked_draws(self.draws, start, stop - start)
            found = [self._evaluate_level(level, draws, sums) for level in self.levels]
        parts = [own.outputs for own, _ in found]
        if self._keep == "coordinates":
            parts += [own.coordinates for own, _ in found if own.coordinates is not None]
        parts += [probes.read(own.coordinates) for probes, (own, _) in zip(self._probes, found, strict=False)]
        rows = np.hstack(parts)
        if not np.isfinite(rows).all():
            sample = start + int(np.isfinite(rows).all(axis=1).argmin()) + 1
            raise RunError(f"sample {sample} gave a result that is not finite")
        if sums:
            for moments, (own, unformed) in zip(self.moments, found, strict=True):
                fields = own.coordinates if unformed is None else unformed
                assert fields is not None
                moments.add(fields)
        fallbacks = sum(int(own.fallbacks) for own, _ in found) if new else 0
        return start, rows, fallbacks, time.perf_counter() - began

    def _evaluate_level(
        self, level: Level, draws: Draws, sums: bool
    ) -> tuple[Evaluation, UnformedFields | None]:
        if sums and not self._probes and isinstance(level, SummingLevel):
            return level.evaluate_for_moments(draws)
        return level.evaluate(draws, sums or bool(self._probes) or self._keep == "coordinates"), None

    def _record(self, results: Collection[_Result]) -> int:
        for result in results:
            self._tally.record(*result)
        return sum(len(result[1]) for result in results)

    def _merge_moments(self) -> None:
        for moments in self.moments:
            moments.merge_on_root(self.context.comm)

    def save(self) -> None:
        """Collective. Write a checkpoint now; `extend` does so every few seconds and when interrupted."""
        if self.context.directory is None:
            return
        began = time.monotonic()
        self._merge_moments()
        on_root(self.context.comm, self._tally.save)
        self._saved_at = now = time.monotonic()
        # Large fields and long runs are saved less often, which bounds the time and the number of files.
        wanted = max(30 * (now - began), (now - self._started_at) / 100)
        self._wait = float(np.clip(wanted, self._interval, 100 * self._interval))
