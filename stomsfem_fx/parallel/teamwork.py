"""A step of a job that several ranks can take together, such as a fine solve."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpi4py import MPI

from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.parallel.collective import Comm, together
from stomsfem_fx.parallel.interrupts import HeldInterrupts


class Teamwork(ABC):
    """Within `in_teams`, `deal` gives jobs only to each team's first rank, and the others join in its steps.

    Anywhere else a rank takes its steps alone.
    """

    _formed: tuple[Comm, int] = MPI.COMM_SELF, 1
    _team: Comm = MPI.COMM_SELF
    _is_leading = False

    @abstractmethod
    def _step(self, comm: Comm, argument: Any) -> Any:
        """Collective on ``comm``, whose ranks all get the same argument."""

    @abstractmethod
    def close(self) -> None:
        """Free what the steps have set up."""

    @contextmanager
    def in_teams(self, comm: Comm, size: int) -> Iterator[None]:
        """Collective. Form teams of so many consecutive ranks, and `close` at the end."""
        if (size := min(size, comm.size)) > 1:
            self._formed, self._team = (comm, size), MPI.Intracomm(comm.Split(comm.rank // size))
        try:
            yield
        finally:
            self.close()
            if size > 1:
                self._team.Free()
                del self._formed, self._team

    def team_size(self, comm: Comm) -> int:
        """1 unless teams have been formed from this communicator."""
        return self._formed[1] if comm == self._formed[0] else 1

    def step(self, argument: Any) -> Any:
        """Take one step, with the team if it is standing by."""
        if not self._is_leading:
            return self._step(MPI.COMM_SELF, argument)
        with HeldInterrupts() as interrupts:
            return self._step_together(self._team.bcast(argument), interrupts)

    @contextmanager
    def leading(self) -> Iterator[None]:
        """On a team's first rank, while the others `follow`."""
        self._is_leading = self._team.size > 1  # the last team may have no other rank
        try:
            yield
        finally:
            self._is_leading = False
            self._team.bcast(None)

    def follow(self) -> None:
        """Join in the leader's steps until it has finished `leading`."""
        with HeldInterrupts() as interrupts:
            while (argument := self._team.bcast(None)) is not None:
                with suppress(InputError, RunError, KeyboardInterrupt):  # the leader gets it too
                    self._step_together(argument, interrupts)

    def _step_together(self, argument: Any, interrupts: HeldInterrupts) -> Any:
        # A rank that left the step alone would leave the others waiting inside PETSc.
        result = self._step(self._team, argument)
        with together(self._team):
            interrupts.deliver()
        return result
