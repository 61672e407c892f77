"""Where a model and its checkpoints are kept."""

from collections.abc import Mapping
from pathlib import Path

from stomsfem_fx.offline.records import Records
from stomsfem_fx.problem import Problem

MODEL_FILE = "model.h5"
CHECKPOINTS = "checkpoints"
OFFLINE_CHECKPOINTS, ONLINE_CHECKPOINTS = f"{CHECKPOINTS}/offline", f"{CHECKPOINTS}/online"


class Store:
    """One model's place in a results folder. Without a folder its pieces are kept in memory alone.

    All methods are collective. With ``only_reads`` the folder is another run's, whose model may serve but
    must stay as it is.
    """

    def __init__(self, folder: Path | None = None, reuse: bool = True, only_reads: bool = False) -> None:
        self.folder, self.may_reuse, self.only_reads = folder, reuse, only_reads
        self._records: Records | None = None
        self._description: Mapping[str, object] = {}

    def open(self, problem: Problem, plan: Mapping[str, object]) -> Records:
        """The pieces that are stored for this problem. ``plan`` is saved with them."""
        if self._records is None:
            self._records = Records(problem.comm, problem.model_key, *self._files, self.may_reuse)
            self._description = problem.methods.resolved() | {"plan": plan}
        return self._records

    @property
    def was_reused(self) -> bool:
        return self._records is not None and self._records.was_reused

    def save(self, prune: bool) -> None:
        """Write the model file. ``prune`` drops the pieces that were not used."""
        if self._records is not None and not self.only_reads:
            self._records.save(self._description, prune)

    def move_to(self, folder: Path | None, only_reads: bool) -> None:
        """Work done so far is kept, and written to the new folder."""
        if (folder, only_reads) != (self.folder, self.only_reads):
            self.folder, self.only_reads = folder, only_reads
            if self._records is not None:
                self._records.move_to(*self._files)
                self.save(prune=False)

    @property
    def _files(self) -> tuple[Path | None, Path | None]:
        if self.folder is None:
            return None, None
        return self.folder / MODEL_FILE, None if self.only_reads else self.folder / OFFLINE_CHECKPOINTS
