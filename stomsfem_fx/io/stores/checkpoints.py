"""Finished pieces of work, kept so that a killed run can go on from them."""

import math
import os
import secrets
import time
from functools import partial
from pathlib import Path
from typing import Any

from stomsfem_fx.arrays import Arrays, digest
from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.io.stores.array_file import read_arrays, write_arrays
from stomsfem_fx.io.stores.files import remove_leftovers
from stomsfem_fx.parallel import Comm, on_root
from stomsfem_fx.parallel.reporting import log

_INTERVAL_VARIABLE = "STOMSFEM_CHECKPOINT_SECONDS"


def checkpoint_seconds() -> float:
    """The time between checkpoints."""
    text = os.environ.get(_INTERVAL_VARIABLE) or "3"
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise InputError(f"expected a number of seconds, 0 or more, not {text!r}", _INTERVAL_VARIABLE)
    return seconds


def read_checkpoint(path: Path) -> tuple[Arrays, dict[str, Any]] | None:
    """Like `read_arrays`, but a file that cannot be used is deleted with a warning."""
    try:
        return read_arrays(path)
    except RunError as error:
        log.warning("%s; the work in this checkpoint will be done again", error)
        path.unlink(missing_ok=True)
        return None


def _prefix(key: str) -> str:
    return f"journal-{digest(key)[:16]}"


def has_journal(directory: Path, key: str) -> bool:
    """Whether the folder holds finished work that was saved under this key."""
    return any(directory.glob(f"{_prefix(key)}-*.h5"))


class Journal:
    """Named sets of arrays that any rank adds and any later set of ranks reads.

    Each flush writes one new file, so damage costs only what that file held. Entries written under
    another ``key`` are never seen. With no directory, nothing is kept.
    """

    def __init__(self, comm: Comm, directory: Path | None, key: str) -> None:
        self._comm, self._directory = comm, directory
        self._prefix = _prefix(key)
        self._interval = checkpoint_seconds()
        self._waiting: dict[str, Arrays] = {}
        self._flushed_at = time.monotonic()

    def add(self, name: str, arrays: Arrays) -> None:
        """Local to the rank. The arrays must not change before the next flush."""
        if self._directory is None:
            return
        self._waiting[name] = arrays
        if time.monotonic() - self._flushed_at >= self._interval:
            self.flush()

    def flush(self) -> None:
        """Local to the rank."""
        if self._directory is not None and self._waiting:
            entries = self._waiting
            packed = {
                f"{number}/{part}": array
                for number, arrays in enumerate(entries.values())
                for part, array in arrays.items()
            }
            path = self._directory / f"{self._prefix}-{time.time_ns():020}-{secrets.token_hex(4)}.h5"
            write_arrays(path, packed, {"names": list(entries)})
            self._waiting = {}
        self._flushed_at = time.monotonic()

    def load(self) -> dict[str, Arrays]:
        """Collective. Everything flushed under this key, on every rank; the last of a name wins."""
        entries: dict[str, Arrays] = {}
        for path in on_root(self._comm, self._paths):
            entries.update(on_root(self._comm, partial(_entries, path)))
        return entries

    def _paths(self) -> list[Path]:
        if self._directory is None:
            return []
        remove_leftovers(self._directory)
        return sorted(self._directory.glob(f"{self._prefix}-*.h5"))


def _entries(path: Path) -> dict[str, Arrays]:
    stored = read_checkpoint(path)
    if stored is None:
        return {}
    packed, names = stored[0], stored[1]["names"]
    entries: dict[str, Arrays] = {name: {} for name in names}
    for label, array in packed.items():
        number, part = label.split("/", 1)
        entries[names[int(number)]][part] = array
    return entries
