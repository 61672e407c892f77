"""Notes, warnings and progress bars: on standard error, from rank 0 alone."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

log = logging.getLogger("stomsfem")
"""The logger for notes and warnings. Only rank 0 shows them, and warnings are kept in summary.json."""
log.addFilter(lambda _: MPI.COMM_WORLD.rank == 0)

_QUIET_SECONDS, _FIRST_NEWS, _LONGEST_SILENCE = 2, 10, 60
"""Seconds: quick work stays silent, and slow work soon shows that it is alive."""


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Give a function that advances a bar, shown when the ``stomsfem`` logger takes INFO."""
    if MPI.COMM_WORLD.rank != 0 or not log.isEnabledFor(logging.INFO) or total == 0:
        yield lambda _: None
        return
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _in_tenths(title, total)
        return
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, refresh_per_second=4) as bar:
        task = bar.add_task(title, total=total)
        yield lambda steps: bar.advance(task, steps)


def duration(seconds: float) -> str:
    for limit, unit, name in ((1e-3, 1e-6, "us"), (1, 1e-3, "ms"), (120, 1, "s"), (7200, 60, "min")):
        if seconds < 0.9995 * limit:
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds / 3600:,.1f} h"


def _in_tenths(title: str, total: int) -> Callable[[int], None]:
    """Log files and mpirun's pipes get a line for each tenth of work that takes a while, or each minute."""
    done, shown = 0, 0
    began = shown_at = MPI.Wtime()

    def advance(steps: int) -> None:
        nonlocal done, shown, shown_at
        done += steps
        share, now = min(done / total, 1), MPI.Wtime()
        wait = _QUIET_SECONDS if int(10 * share) > shown else _LONGEST_SILENCE
        if done and now - shown_at > (wait if shown_at > began else min(wait, _FIRST_NEWS)):
            shown, shown_at = int(10 * share), now
            left = f", about {duration(float(f'{(now - began) * (1 / share - 1):.2g}'))} left" * (share < 1)
            log.info("%s [%-10s] %d%%%s", title, "#" * shown, 100 * share, left)

    return advance


@contextmanager
def silenced() -> Iterator[None]:
    """Drop all notes and warnings."""
    log.filters.insert(0, drop := lambda _: False)
    try:
        yield
    finally:
        log.removeFilter(drop)


@contextmanager
def recorded_warnings(messages: list[str]) -> Iterator[None]:
    """Append the text of each warning to ``messages``, besides showing it."""

    def record(entry: logging.LogRecord) -> bool:
        if entry.levelno >= logging.WARNING and entry.getMessage() not in messages:
            messages.append(entry.getMessage())
        return True

    log.addFilter(record)
    try:
        yield
    finally:
        log.removeFilter(record)
