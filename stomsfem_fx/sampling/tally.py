"""What a series of samples has given so far, and its checkpoints."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Arrays, Bools, Floats, Ints, digest
from stomsfem_fx.io.stores.array_file import write_arrays
from stomsfem_fx.io.stores.checkpoints import Journal, read_checkpoint
from stomsfem_fx.sampling.moments import FieldMoments


class Tally:
    """Rank 0's record of a series: each sample's outputs, and the moments of the fields.

    Rows go to a journal as they come. The sums replace the older of two state files, so that a run which is
    killed while it writes still has the other.
    """

    def __init__(self, width: int, moments: Sequence[FieldMoments], directory: Path | None, key: str) -> None:
        self.rows: Floats = np.zeros((0, width))
        """The outputs, as (samples, width)."""
        self.stored: Bools = np.zeros(0, bool)
        """Samples whose row is known."""
        self.summed: Bools = np.zeros(0, bool)
        """Samples that the moments and fallbacks hold: more than are stored, if a journal file was lost."""
        self.fallbacks = 0
        """Local systems that were solved directly."""
        self.cost = np.inf
        """The least seconds that a sample has taken in any batch."""
        self._moments = moments
        self._journal = Journal(MPI.COMM_SELF, directory, key)
        self._states = [directory / f"state-{key}-{slot}.h5" for slot in range(2)] if directory else []
        self._saves = 0
        self._saved: Bools = np.zeros(0, bool)

    def grow(self, count: int) -> None:
        """Make room for ``count`` samples."""
        known = len(self.rows)
        if count > known:
            rows = np.zeros((count, self.rows.shape[1]))
            rows[:known] = self.rows
            self.rows = rows
            self.stored, self.summed, self._saved = (
                np.pad(flags, (0, count - known)) for flags in (self.stored, self.summed, self._saved)
            )

    def record(self, start: int, rows: Floats, fallbacks: int, seconds: float) -> None:
        """Note the outputs of a batch whose first sample has the number ``start``."""
        part = slice(start, start + len(rows))
        self.rows[part] = rows
        self.stored[part] = self.summed[part] = True
        self.fallbacks += fallbacks
        self.cost = min(self.cost, seconds / len(rows))

    def save(self) -> None:
        """Write a checkpoint."""
        fresh = self.stored & ~self._saved
        self._journal.add(digest(runs(fresh)), {"runs": runs(fresh), "rows": self.rows[fresh]})
        self._journal.flush()
        self._saved |= fresh
        arrays: Arrays = {"summed": runs(self.summed), "cost": np.array(self.cost)}
        for level, moments in enumerate(self._moments):
            arrays |= {f"{level}/{name}": array for name, array in moments.arrays().items()}
        self._saves += 1
        attributes = {"saves": self._saves, "count": len(self.rows), "fallbacks": self.fallbacks}
        write_arrays(self._states[self._saves % 2], arrays, attributes)

    def resume(self) -> None:
        """Take up the newest checkpoint that can be read, if there is one."""
        states = [state for path in self._states if path.exists() and (state := read_checkpoint(path))]
        if states:
            self._restore(*max(states, key=lambda state: state[1]["saves"]))

    def _restore(self, arrays: Arrays, attributes: dict[str, Any]) -> None:
        self.grow(attributes["count"])
        self._saves, self.fallbacks = attributes["saves"], attributes["fallbacks"]
        self.cost = float(arrays["cost"])
        for start, stop in arrays["summed"]:
            self.summed[start:stop] = True
        for level, moments in enumerate(self._moments):
            prefix = f"{level}/"
            moments.restore({name[len(prefix) :]: arrays[name] for name in arrays if name.startswith(prefix)})
        for entry in self._journal.load().values():
            samples = np.concatenate([np.arange(0), *(np.arange(*run) for run in entry["runs"])])
            wanted = samples < len(self.rows)
            self.rows[samples[wanted]] = entry["rows"][wanted]
            self.stored[samples[wanted]] = True
        self.stored &= self.summed
        self._saved = self.stored.copy()


def runs(flags: Bools) -> Ints:
    """The start and stop of each stretch of True, as (stretches, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
