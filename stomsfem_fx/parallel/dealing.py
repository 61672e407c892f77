"""Dealing numbered jobs to the ranks. Blocks, fits, samples and fine solves are all shared this way.

Work goes in rounds. The open jobs are dealt in turn, like cards, and ranks work without talking. The round
ends when a rank runs out, fails, or finds the time up; what the others have not reached is dealt again. So
costs may be guesses and ranks may differ in speed. Between rounds the caller can write a checkpoint.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext

import numpy as np

from stomsfem_fx.arrays import Ints
from stomsfem_fx.parallel.collective import Comm, together
from stomsfem_fx.parallel.reporting import progress
from stomsfem_fx.parallel.teamwork import Teamwork

ROUND_SECONDS = 1.0
"""For long work: short enough for a progress bar, and long beside the exchange that ends a round."""
_STOPPED_TAG = 7301
_JOBS_PER_ROUND = 10
"""Ranks idle for up to one job at the end of a round, so this wastes a tenth at most."""
_MOST_STRETCH = 30
"""Of a round's length, for slow jobs. It bounds what a kill can lose."""


def deal[T](
    comm: Comm,
    jobs: Ints,
    work: Callable[[int], T],
    receive: Callable[[dict[int, T]], object],
    *,
    seconds: float = math.inf,
    everywhere: bool = True,
    teams: Teamwork | None = None,
) -> Iterator[int]:
    """Collective. Do ``work`` once for each job, in about this order, and yield the number left each round.

    ``receive`` gets each round's results, on all ranks or, unless ``everywhere``, on rank 0. It gets those
    of a round that failed too; then the error is raised on all ranks. Rounds last about ``seconds``.
    """
    size = teams.team_size(comm) if teams else 1
    workers, length = range(0, comm.size, size), seconds
    while len(jobs):
        mine: dict[int, T] = {}
        start, failure = time.perf_counter(), None
        try:
            if teams and comm.rank % size:
                teams.follow()
            else:
                with teams.leading() if teams and size > 1 else nullcontext():
                    _work_until_stopped(comm, workers, jobs, work, start + length, mine)
        except (Exception, KeyboardInterrupt) as error:
            failure = error
        pace = (time.perf_counter() - start) / len(mine) if mine else 0.0
        counts, paces = zip(*comm.allgather((len(mine), pace))[::size], strict=True)
        results = _collected(comm, mine, everywhere)
        with together(comm):
            receive(results)
            if failure is not None:
                raise failure
        turns, hands = np.divmod(np.arange(len(jobs)), len(workers))
        jobs = jobs[turns >= np.take(counts, hands)]
        if len(workers) > 1:
            length = min(max(_JOBS_PER_ROUND * max(paces), seconds), _MOST_STRETCH * seconds)
        yield len(jobs)


def _work_until_stopped[T](
    comm: Comm, workers: range, jobs: Ints, work: Callable[[int], T], deadline: float, results: dict[int, T]
) -> None:
    """A rank that stops, for whatever reason, tells the next, which stops after its current job."""
    place = workers.index(comm.rank)
    before, after = workers[place - 1], workers[(place + 1) % len(workers)]
    has_peers = len(workers) > 1
    try:
        for job in map(int, jobs[place :: len(workers)]):
            results[job] = work(job)
            if time.perf_counter() >= deadline or (has_peers and comm.Iprobe(before, _STOPPED_TAG)):
                break
    finally:
        if has_peers:
            comm.Sendrecv(b"", after, _STOPPED_TAG, bytearray(), before, _STOPPED_TAG)


def _collected[T](comm: Comm, mine: dict[int, T], everywhere: bool) -> dict[int, T]:
    if everywhere and comm.size > 1:
        parts = comm.allgather(mine)
    else:  # rank 0 keeps its own results, which need no pickling
        others = comm.gather(mine if comm.rank else {})
        parts = [] if others is None else [mine, *others]
    return {job: result for part in parts for job, result in part.items()}


def dearest_first(costs: Sequence[float]) -> Ints:
    """An order of jobs that leaves the cheap ones to even out the ranks."""
    return np.argsort(-np.asarray(costs, dtype=float), kind="stable")


def shared_map[T](
    comm: Comm,
    work: Callable[[int], T],
    costs: Sequence[float],
    title: str = "",
    *,
    teams: Teamwork | None = None,
) -> list[T]:
    """Collective. ``[work(i) for i in range(len(costs))]`` on every rank, with each item computed on one.

    ``costs`` are guesses of each item's time, in any unit. An error on one rank is raised on all. With a
    ``title`` it shows its progress. ``teams`` is for the core's fine solves.
    """
    results: dict[int, T] = {}
    workers = -(-comm.size // (teams.team_size(comm) if teams else 1))
    with progress(title, len(costs) if title else 0) as advance:

        def shown(job: int) -> T:
            result = work(job)
            advance(workers)
            return result

        order = dearest_first(costs) if workers > 1 else np.arange(len(costs))
        for _ in deal(comm, order, shown, results.update, teams=teams):
            pass
    return [results[job] for job in range(len(costs))]
