"""Files that are whole or absent, whatever kills the run or fills the disk."""

import errno
import glob
import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from stomsfem_fx.errors import RunError

_PARTIAL = ".partial-"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Give a temporary path, with the same suffix, that replaces ``path`` if the body succeeds."""
    temporary = path.with_name(f"{_PARTIAL}{secrets.token_hex(4)}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove(path.parent, f"{_PARTIAL}{'?' * 8}-{glob.escape(path.name)}")
        yield temporary
        _sync(temporary)
        os.replace(temporary, path)
        with suppress(OSError):  # Some network file systems cannot sync a directory.
            _sync(path.parent)
    except OSError as error:
        raise RunError(f"cannot write {path}: {reason(error)}; earlier files are unchanged") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove_leftovers(directory: Path) -> None:
    """Delete what killed writers left half written. No other run may be writing there."""
    _remove(directory, f"{_PARTIAL}*")


def _remove(directory: Path, pattern: str) -> None:
    for leftover in directory.glob(pattern):
        with suppress(OSError):
            leftover.unlink()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def reason(error: OSError) -> str:
    """Why a file operation failed, in plain words."""
    if error.errno == errno.ENOSPC:
        return "the disk is full (no space left on device)"
    if error.errno == errno.EEXIST:
        return "a file is in the way"
    return os.strerror(error.errno).lower() if error.errno else str(error)


@contextmanager
def new_hdf5(path: Path, **options: Any) -> Iterator[Any]:
    """An ``h5py.File`` to write, which reports a full disk as one OSError once it is closed."""
    import h5py

    with _QuietFile(path, "w+") as file:
        try:
            with h5py.File(file, "w", **options) as store:
                yield store
        finally:
            if file.failure:
                raise file.failure


class _QuietFile(io.FileIO):
    """Keeps write errors for later, since HDF5 cannot close a file cleanly once it has seen one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        length = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return length

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0
