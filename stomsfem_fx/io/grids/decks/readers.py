"""The readers of reservoir files: from the keyword that a field asks for to its values in space."""

import re
from abc import abstractmethod
from math import prod
from pathlib import Path

import numpy as np

from stomsfem_fx.case.messages import choose
from stomsfem_fx.case.text import read_text, start_of_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.io.grids.decks.deck import read_deck
from stomsfem_fx.io.grids.decks.egrid import first_record, read_egrid
from stomsfem_fx.io.grids.decks.fields import raw_field, simulated_field
from stomsfem_fx.io.grids.decks.grid import ReservoirGrid
from stomsfem_fx.io.grids.decks.records import is_grdecl
from stomsfem_fx.io.grids.decks.reservoir import Reservoir
from stomsfem_fx.io.grids.reader import CellGrid, MeshData, Reader, Request, Size
from stomsfem_fx.io.grids.shaping import shaped
from stomsfem_fx.parallel.reporting import silenced

_RAW = "raw:"
"""Before a keyword, this asks for the array alone, whatever else the file says."""
_SELDOM_MEANT = re.compile(r"ACTNUM|D[XYZ]|TOPS|MULT[XYZ]-?")
"""Arrays that a field without a keyword chooses only if there is no other."""


class _ReservoirReader(Reader):
    format_name: str

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._reservoirs: dict[Size, Reservoir] = {}
        self._grids: dict[tuple[int, ...], ReservoirGrid] = {}

    @abstractmethod
    def _parse(self, size: Size) -> Reservoir:
        """``size`` serves a file that states none."""

    def mesh(self) -> Mesh:
        reservoir = self._reservoir(None)
        if reservoir.cells is None:
            raise InputError("the file gives no size; add DIMENS or SPECGRID, or make a box with mesh.cells")
        return self._grid(reservoir, reservoir.cells[::-1]).mesh()

    def read(self, request: Request) -> CellGrid | MeshData:
        if request.column is not None:
            raise InputError("a reservoir's file has no columns; choose with keyword = ...")
        if request.axes is not None:
            raise InputError("a reservoir's arrays always run I fastest, then J, then K; leave out axes")
        reservoir = self._reservoir(request.cells or request.default)
        is_raw = (request.keyword or "").lower().startswith(_RAW)
        name = _chosen(reservoir, (request.keyword or "")[len(_RAW) * is_raw :] or None)
        size = reservoir.cells or request.cells or request.default or ()
        wanted = shaped(
            reservoir.arrays.get(name, np.broadcast_to(1.0, prod(size))), reservoir.cells, request
        )
        grid = self._grid(reservoir, (*size, 1)[2::-1])
        values = wanted.reshape(grid.shape)
        if is_raw:
            return raw_field(grid, name, values, self.format_name, request)
        try:
            return simulated_field(grid, name, values, self.format_name, request)
        except InputError as error:
            cause = f'{error.cause}; keyword = "{_RAW}{name}" reads the array regardless'
            raise InputError(cause, file=error.file) from None

    def _reservoir(self, size: Size) -> Reservoir:
        for known, reservoir in self._reservoirs.items():
            if reservoir.cells or known == size:
                return reservoir
        self._reservoirs[size] = self._parse(size)
        return self._reservoirs[size]

    def _grid(self, reservoir: Reservoir, shape: tuple[int, ...]) -> ReservoirGrid:
        return self._grids.setdefault(shape, ReservoirGrid(reservoir, shape))


class DeckReader(_ReservoirReader):
    """A deck of Eclipse or OPM Flow, or a piece of one such as a GRDECL file."""

    format_name = "GRDECL"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        if path.suffix.lower() == ".grdecl" or is_grdecl(start_of_text(head)):
            return True
        with silenced():  # the end of the first record may lie beyond the head
            return path.stat().st_size > len(head) and is_grdecl(read_text(path, None))

    def _parse(self, size: Size) -> Reservoir:
        return read_deck(self.path, size)


class EgridReader(_ReservoirReader):
    """An EGRID file with its INIT."""

    format_name = "EGRID"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        suffixes = (".egrid", ".fegrid", ".init", ".finit")
        return first_record(head) is not None or (path.suffix.lower() in suffixes and head[:1] == b"\0")

    def _parse(self, size: Size) -> Reservoir:
        return read_egrid(self.path)


def _chosen(reservoir: Reservoir, keyword: str | None) -> str:
    names, asked = list(reservoir.arrays), (keyword or "").strip().upper()
    if asked in reservoir.unknown:
        raise reservoir.unknown[asked]
    # These can make cells inactive without any ACTNUM.
    if asked == "ACTNUM" and (reservoir.geometry or {"PORO", "PORV", "NTG", "MULTPV", "DZ"} & {*names}):
        return asked
    if not names:
        raise InputError("the file holds no array of cell values")
    likely = [name for name in names if keyword or not _SELDOM_MEANT.fullmatch(name)]
    return choose("keyword", keyword, likely or names)
