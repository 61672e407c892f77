"""The data files of a case: each is parsed once, and how it was read is kept for the user to see."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import naming
from stomsfem_fx.case.spec import GridField
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.formats import open_reader
from stomsfem_fx.io.grids.no_data import without_marks
from stomsfem_fx.io.grids.reader import CellGrid, MeshData, Reader, Request


@dataclass
class DataFiles:
    """Within `opened`, all that reads a file for the case shares this object."""

    fields: Mapping[str, GridField] = field(default_factory=dict)
    """The case's fields that name a file, by key."""
    mesh_scale: Any = 1.0
    """What the coordinates of the case's mesh file were multiplied by."""
    readings: dict[str, dict[str, Any]] = field(default_factory=dict)
    """How the file of each key was understood, as summary.json has it."""
    _readers: dict[Path, Reader] = field(default_factory=dict)
    _results: dict[tuple[Path, Request], CellGrid | MeshData] = field(default_factory=dict)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """The files' contents are let go at the end of the outermost block."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)
            if _current.get() is not self:
                self._readers, self._results = {}, {}

    def reader(self, path: Path, key: str) -> Reader:
        """The file, open."""
        if path not in self._readers:
            with naming(key, path):
                self._readers[path] = open_reader(path)
        return self._readers[path]

    def read(self, path: Path, request: Request) -> CellGrid | MeshData:
        """The values, with NaN for marks of no data. Others share them, so do not change them."""
        if (path, request) not in self._results:
            with naming(request.key, path):
                reader = self.reader(path, request.key)
                if request.keyword is not None and request.column is not None and not reader.has_components:
                    raise InputError("give keyword or column, not both")
                asked = frozenset((own.keyword or "").strip().upper() for own in self.fields.values())
                data = reader.read(request._replace(all_keywords=asked))
            values, marks = without_marks(np.asarray(data.values, dtype=float), request.true_values)
            marks = " and ".join(filter(None, (data.no_data, marks)))
            self._results[path, request] = replace(data, values=values, no_data=marks)
        return self._results[path, request]


_current: ContextVar[DataFiles | None] = ContextVar("data files", default=None)


def data_files() -> DataFiles:
    """Those of the case that is being built, or else new ones."""
    return _current.get() or DataFiles()


def read_grid(path: Path, key: str, *choice: Any, **named: Any) -> Floats:
    """The values alone, indexed [z, y, x]. The other arguments are those of a `Request`."""
    return DataFiles().read(Path(path), Request(key, *choice, **named)).values
