"""The offline stage's finished pieces, whether found in a stored model, in checkpoints or just now."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Arrays, digest
from stomsfem_fx.errors import RunError
from stomsfem_fx.io.stores.checkpoints import Journal
from stomsfem_fx.io.stores.model_store import read_model, write_model
from stomsfem_fx.parallel import Comm, on_root, together
from stomsfem_fx.parallel.dealing import ROUND_SECONDS, deal, dearest_first
from stomsfem_fx.parallel.reporting import log, progress


class Records:
    """Named sets of arrays, the same on every rank. ``key`` covers all that the names do not."""

    def __init__(
        self,
        comm: Comm,
        key: str = "",
        model_file: Path | None = None,
        checkpoints: Path | None = None,
        reuse: bool = True,
    ) -> None:
        self._comm = comm
        self._key = key
        self._model_file = model_file
        with together(comm):
            self._stored = read_model(model_file, key) if model_file and reuse else {}
        self._journal = Journal(comm, checkpoints, key)
        self._known = self._journal.load()
        if pieces := len(self._known.keys() - self._stored.keys()):
            log.info("Resuming the offline stage from %d finished pieces.", pieces)
        self._known = self._stored | self._known
        self._used: set[str] = set()
        self._in_file = set(self._stored) or None
        """The pieces that the model file holds; None if it must be written whatever they are."""

    def move_to(self, model_file: Path | None, checkpoints: Path | None) -> None:
        self._model_file = model_file
        self._journal = Journal(self._comm, checkpoints, self._key)
        self._in_file = None

    @property
    def has_model(self) -> bool:
        return bool(self._stored)

    @property
    def was_reused(self) -> bool:
        """Whether any piece that this run used came from the model file."""
        return not self._used.isdisjoint(self._stored)

    def is_stored(self, name: str) -> bool:
        return name in self._stored

    def get(self, name: str) -> Arrays | None:
        return self._known.get(name)

    def put(self, name: str, arrays: Arrays) -> None:
        """Keep a piece that every rank holds."""
        self._used.add(name)
        if name not in self._known or content_key(arrays) != content_key(self._known[name]):
            self._in_file = None if arrays else self._in_file
            self._known[name] = arrays
            with together(self._comm):
                if self._comm.rank == 0 and arrays:
                    self._journal.add(name, arrays)
                    self._journal.flush()

    def complete(
        self,
        title: str,
        names: Sequence[str],
        compute: Callable[[int], Arrays],
        costs: Sequence[float],
        keep: bool = True,
    ) -> list[Arrays]:
        """The named pieces; those not yet known are computed, dearest first.

        Without ``keep`` they are checkpointed but stay out of the model file.
        """
        missing = np.array([index for index in dearest_first(costs) if names[index] not in self._known], int)

        def work(index: int) -> Arrays:
            arrays = compute(index)
            self._journal.add(names[index], arrays)
            return arrays

        with progress(title, len(missing)) as advance:

            def receive(results: dict[int, Arrays]) -> None:
                self._known |= {names[index]: arrays for index, arrays in results.items()}
                advance(len(results))

            try:
                for _ in deal(self._comm, missing, work, receive, seconds=ROUND_SECONDS):
                    pass
            except BaseException:
                with suppress(RunError):
                    self._journal.flush()
                raise
        with together(self._comm):
            self._journal.flush()
        if not keep:
            return [self._known.pop(name) for name in names]
        self._used.update(names)
        return [self._known[name] for name in names]

    def save(self, description: Mapping[str, object], prune: bool) -> None:
        """Write the model file if it lacks anything. ``prune`` drops the pieces that this run did not use."""
        path = self._model_file
        needed = {name for name in self._used if self._known[name]}
        if path is None or (self._in_file is not None and needed <= self._in_file):
            return
        self._in_file = needed if prune else needed | self._stored.keys()
        kept = {name: self._known[name] for name in sorted(self._in_file)}
        on_root(self._comm, lambda: write_model(path, self._key, kept, description))


def content_key(arrays: Arrays) -> str:
    return digest(*(part for name in sorted(arrays) for part in (name, arrays[name])))
