"""Running work on the ranks so that an error on one is raised on all."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from stomsfem_fx.errors import InputError, RunError

type Comm = MPI.Intracomm
"""An MPI communicator."""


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
