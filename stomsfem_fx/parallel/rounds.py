"""Sharing numbered jobs among ranks, in rounds that end by the clock.

Each round deals the open jobs in turn. Ranks work without talking until time is up, and what a slow
rank has not reached is dealt again. A rank that fails tells the others, who stop after their current job.
"""

import time
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Ints
from stomsfem_fx.parallel import Comm, together

_STOP_TAG = 7301
_JOBS_PER_ROUND = 10


class Rounds[T]:
    def __init__(
        self, comm: Comm, count: int, work: Callable[[int], T], seconds: float, everywhere: bool = False
    ) -> None:
        self._comm, self._work, self._everywhere = comm, work, everywhere
        self._shortest = self._seconds = seconds
        self.open: Ints = np.arange(count)
        self.results: dict[int, T] = {}
        """On rank 0 or ``everywhere``, those of the last round, even if it ended in an error."""

    def run(self) -> None:
        """Collective. One round; an error on any rank is raised on all."""
        comm, mine = self._comm, dict[int, T]()
        start = time.perf_counter()
        failure: BaseException | None = None
        stops = []
        try:
            for job in self.open[comm.rank :: comm.size]:
                mine[int(job)] = self._work(int(job))
                if time.perf_counter() - start >= self._seconds or comm.Iprobe(tag=_STOP_TAG):
                    break
        except (Exception, KeyboardInterrupt) as error:
            failure = error
            stops = [comm.Isend(b"", rank, _STOP_TAG) for rank in range(comm.size)]
        pace = (time.perf_counter() - start) / max(len(mine), 1)
        counts, paces, failed = zip(*comm.allgather((len(mine), pace, failure is not None)), strict=True)
        self._collect(mine, counts)
        if any(failed):
            for rank in np.flatnonzero(failed).tolist():
                comm.Recv(bytearray(), rank, _STOP_TAG)
            MPI.Request.Waitall(stops)
            with together(comm):
                if failure is not None:
                    raise failure
        if comm.size > 1:
            # Ranks idle for part of a job at the end of each round, so slow jobs get longer rounds.
            self._seconds = float(np.clip(_JOBS_PER_ROUND * max(paces), self._shortest, 30 * self._shortest))

    def _collect(self, mine: dict[int, T], counts: Sequence[int]) -> None:
        comm = self._comm
        finished = np.zeros(len(self.open), bool)
        for rank, count in enumerate(counts):
            finished[rank :: comm.size][:count] = True
        self.open = self.open[~finished]
        if self._everywhere and comm.size > 1:
            parts = comm.allgather(mine)
        else:
            # Rank 0 keeps its own results, which need no pickling.
            others = comm.gather(mine if comm.rank else {})
            parts = [] if others is None else [mine, *others]
        self.results = {job: result for part in parts for job, result in part.items()}
