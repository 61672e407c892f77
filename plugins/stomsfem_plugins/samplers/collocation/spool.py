"""A matrix that may outgrow memory: written by rows, read by columns."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np

from stomsfem_fx.interfaces import Floats, RunError

BLOCK_BYTES = 64 << 20
"""Large enough for fast matrix products and reads, and small beside a rank's memory."""


class Spool:
    """Past two blocks it moves to a nameless file in ``folder``, which no kill can leave behind."""

    def __init__(self, folder: Path) -> None:
        self._file = SpooledTemporaryFile(2 * BLOCK_BYTES, dir=str(folder))  # noqa: SIM115
        self._heights: list[int] = []
        self._width = 0

    def append(self, rows: Floats) -> None:
        try:
            self._file.write(np.ascontiguousarray(rows.T, float).data)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"cannot keep the fields at the collocation points: {error.strerror}; "
                "free some disk space or set results.fields = false"
            ) from error
        self._heights.append(len(rows))
        self._width = rows.shape[1]

    def column_blocks(self) -> Iterator[Floats]:
        """All the rows, a few columns at a time."""
        step = max(1, BLOCK_BYTES // (8 * sum(self._heights)))
        for first in range(0, self._width, step):
            block, row = np.empty((sum(self._heights), min(step, self._width - first))), 0
            for height in self._heights:
                self._file.seek(8 * (row * self._width + first * height))
                part = np.frombuffer(self._file.read(8 * block.shape[1] * height))
                block[row : row + height] = part.reshape(-1, height).T
                row += height
            yield block

    def close(self) -> None:
        self._file.close()
