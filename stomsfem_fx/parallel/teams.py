"""Teams of ranks in which one leads and the others repeat its collective calls."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakMethod

from mpi4py import MPI

from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.parallel import Comm, on_root, together
from stomsfem_fx.parallel.interrupts import HeldInterrupts

_INDIVISIBLE = ("solve", "close")


class Team:
    """Samplers may share work by their own clocks, so followers cannot simply run the same code."""

    def __init__(self) -> None:
        self.comm: Comm = MPI.COMM_SELF
        self._methods: dict[str, WeakMethod[Callable[..., Any]]] = {}

    def accept(self, **orders: Callable[..., Any]) -> None:
        """Bound methods, held weakly: their owners hold the team, and a cycle would keep models alive."""
        self._methods |= {name: WeakMethod(method) for name, method in orders.items()}

    def _call(self, name: str, arguments: tuple[object, ...]) -> Any:
        method = self._methods[name]()
        assert method is not None
        return method(*arguments)

    def order(self, name: str, *arguments: object) -> Any:
        """Call an accepted method on the leader and on its followers."""
        if self.comm.size == 1:
            return self._call(name, arguments)
        with HeldInterrupts() as interrupts:
            self.comm.bcast((name, arguments))
            return self._carry_out(name, arguments, interrupts)

    def _carry_out(self, name: str, arguments: tuple[object, ...], interrupts: HeldInterrupts) -> Any:
        if name not in _INDIVISIBLE:
            with interrupts.allowed():
                return self._call(name, arguments)
        # A rank that left a parallel solve alone would leave the others waiting inside PETSc.
        result = self._call(name, arguments)
        with together(self.comm):
            interrupts.deliver()
        return result

    def lead[T](self, comm: Comm, size: int, work: Callable[[Comm], T]) -> T:
        """Collective. Split ``comm`` into teams, and run ``work`` on the communicator of their leaders."""
        if min(size, comm.size) == 1:
            return work(comm)
        self.comm = MPI.Intracomm(comm.Split(comm.rank // size))
        peers = MPI.Intracomm(comm.Split(self.comm.rank))
        outcome: list[Any] = []
        if self.comm.rank:
            self._follow()
        else:
            try:
                outcome.append(work(peers))
            except (Exception, KeyboardInterrupt) as error:
                outcome.append(error)
            self.comm.bcast(None)
        peers.Free()
        self.comm.Free()
        self.comm = MPI.COMM_SELF

        def result() -> T:
            if isinstance(outcome[0], BaseException):
                raise outcome[0]
            return outcome[0]

        return on_root(comm, result)

    def _follow(self) -> None:
        with suppress(KeyboardInterrupt), HeldInterrupts() as interrupts:
            while (order := self.comm.bcast(None)) is not None:
                # The leader gets the same error, and reports it.
                with suppress(InputError, RunError, KeyboardInterrupt):
                    self._carry_out(order[0], order[1], interrupts)
