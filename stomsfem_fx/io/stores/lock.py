"""Keeping a second run out of a results directory."""

import errno
import fcntl
import io
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.io.stores.files import reason, remove_leftovers
from stomsfem_fx.parallel import Comm, together
from stomsfem_fx.parallel.reporting import log

LOCK_NAME = ".lock"
"""The file in an output folder on which a run holds its lock."""


@contextmanager
def directory_lock(comm: Comm, directory: Path) -> Iterator[None]:
    """Collective. Make the directory and hold it for this run; the system frees it if the run is killed."""
    with ExitStack() as held:
        with together(comm):
            if comm.rank == 0:
                _lock(directory, held)
        yield


def _lock(directory: Path, held: ExitStack) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock = held.enter_context(io.FileIO(directory / LOCK_NAME, "a+"))
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise RunError(f"cannot write in {directory}: {reason(error)}") from error
        raise InputError(f"cannot use this directory for results: {reason(error)}", file=directory) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        owner = os.pread(lock.fileno(), 100, 0).decode(errors="replace")
        cause = f"another run{owner} is writing to this directory; wait for it, or choose another"
        raise InputError(cause, file=directory) from None
    except OSError as error:
        log.warning("%s cannot be locked (%s): start no second run in it", directory, reason(error))
        return
    with suppress(OSError):
        lock.truncate(0)
        lock.write(f" (process {os.getpid()} on {socket.gethostname()})".encode())
    remove_leftovers(directory)
