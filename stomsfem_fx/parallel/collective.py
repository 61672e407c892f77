"""Sharing work among ranks so that an error on one rank is raised on all."""

import heapq
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.parallel.reporting import progress

type Comm = MPI.Intracomm

_STOPPED_TAG = 7302


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Run rank-local work, then raise the lowest failing rank's error on every rank.

    The body must not communicate: a rank that has failed would not take part.
    """
    failure: BaseException | None = None
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if comm.size == 1:
            raise
        failure = error
    reports = comm.allgather(None if failure is None else _portable(failure, comm.rank))
    for rank, report in enumerate(reports):
        if report is not None:
            raise failure if failure is not None and rank == comm.rank else report


def _portable(error: BaseException, rank: int) -> BaseException:
    if isinstance(error, InputError | RunError | KeyboardInterrupt):
        return error
    if isinstance(error, MemoryError):
        return RunError(f"rank {rank} ran out of memory")
    return RuntimeError(f"rank {rank} failed:\n{''.join(traceback.format_exception(error))}")


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Run ``work`` on rank 0 and give its result, or its error, to every rank."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def shared_map[T](comm: Comm, work: Callable[[int], T], costs: Sequence[float], title: str = "") -> list[T]:
    """``[work(i) for i in range(len(costs))]`` on every rank, with each item computed on one.

    Costs are guesses and ranks differ in speed, so what is left when a rank runs out is dealt again.
    With a ``title`` it shows its progress.
    """
    if title:
        with progress(title, len(costs)) as advance:

            def shown(task: int) -> T:
                result = work(task)
                advance(comm.size)
                return result

            return shared_map(comm, shown, costs)
    if comm.size == 1:
        return [work(task) for task in range(len(costs))]
    mine: dict[int, T] = {}
    left = sorted(range(len(costs)), key=lambda task: -costs[task])
    while left:
        finished = _until_one_runs_out(comm, work, _my_share(comm, left, costs))
        mine |= finished
        done = set().union(*comm.allgather(list(finished)))
        left = [task for task in left if task not in done]
    results = {task: result for part in comm.allgather(mine) for task, result in part.items()}
    return [results[task] for task in range(len(costs))]


def _my_share(comm: Comm, tasks: Sequence[int], costs: Sequence[float]) -> list[int]:
    """Each task in turn goes to the least loaded rank."""
    loads = [(0.0, rank) for rank in range(comm.size)]
    mine = []
    for task in tasks:
        load, rank = heapq.heappop(loads)
        heapq.heappush(loads, (load + costs[task], rank))
        if rank == comm.rank:
            mine.append(task)
    return mine


def _until_one_runs_out[T](comm: Comm, work: Callable[[int], T], tasks: Sequence[int]) -> dict[int, T]:
    """A rank that stops, for whatever reason, tells the next, which stops after its current task."""
    before, after = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
    finished = {}
    with together(comm):
        try:
            for task in tasks:
                finished[task] = work(task)
                if comm.Iprobe(before, _STOPPED_TAG):
                    break
        finally:
            comm.Sendrecv(b"", after, _STOPPED_TAG, bytearray(), before, _STOPPED_TAG)
    return finished
