"""The arrays of an Eclipse GRDECL file, after the keywords that edit them."""

import re
from collections.abc import Callable, Iterator
from math import prod
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose, listed, shown
from stomsfem_fx.case.text import read_text, start_of_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.grdecl_records import DeckRecords, is_grdecl
from stomsfem_fx.io.grids.numbers import number
from stomsfem_fx.io.grids.reader import CellGrid, Reader, Request, Size
from stomsfem_fx.io.grids.shaping import order_of, shaped
from stomsfem_fx.limits import MAX_CASE_DEPTH, MAX_FILE_BYTES, check_cell_count
from stomsfem_fx.parallel.reporting import log, silenced

_EDITS: dict[str, Callable[[Floats, float], Floats]] = {
    "MULTIPLY": np.multiply,
    "ADD": np.add,
    "EQUALS": np.full_like,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
# Keywords that leave every cell's value as it is, by what follows them.
_BARE = re.compile(
    r"(NO)?(ECHO|WARN)|RUNSPEC|GRID|EDIT|PROPS|REGIONS|INIT|METRIC|FIELD|LAB|NEWTRAN|OLDTRAN|NONNC|NOGGF"
)
_ONE_RECORD = re.compile(r"MAPUNITS|MAPAXES|GRIDUNIT|GRIDFILE|GDORIENT|COORDSYS|COORD|PINCH|RPTGRID|MESSAGES")
_MANY_RECORDS = re.compile(r"FAULTS")
# These look like arrays, but change the flow between cells or which cells are active.
_MULTIPLIER = re.compile(r"MULT(X|Y|Z|R|THT)-?")
_NOT_ARRAYS = re.compile(
    r"TRAN(X|Y|Z|R|THT)|MULT(?!NUM|PV).*|(EDIT)?NNCR?|MINPV.*|MINPORV|AQU.*|.*REG|OPERATE.*"
)

type _Box = tuple[int, ...]
"""The first and last cell along x, y and z, from 1."""


class DeckReader(Reader):
    """An Eclipse GRDECL file."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        if path.suffix.lower() == ".grdecl" or is_grdecl(start_of_text(head)):
            return True
        with silenced():  # the end of the first record may lie beyond the head
            return path.stat().st_size > len(head) and is_grdecl(read_text(path, None))

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._decks: dict[Size, Deck] = {}

    def read(self, request: Request) -> CellGrid:
        size = request.cells or request.default
        if size not in self._decks:
            self._decks[size] = Deck(read_text(self.path, None), self.path, size)
        deck, keyword = self._decks[size], request.keyword
        self.active_keyword = "ACTNUM" if "ACTNUM" in deck.arrays else None
        if request.column is not None:
            raise InputError("a GRDECL file has no columns; choose with keyword = ...")
        names = [name for name in deck.arrays if keyword or name != "ACTNUM"] or list(deck.arrays)
        values = deck.arrays[choose("keyword", keyword, names)]
        return CellGrid(shaped(values, deck.cells, request), f"GRDECL, {order_of(request)}")


class Deck:
    """Reads a file, and those it includes, into flat ``arrays`` with NaN where no value was given."""

    def __init__(self, text: str, path: Path, fallback_cells: tuple[int, ...] | None) -> None:
        self.arrays: dict[str, Floats] = {}
        self.cells: tuple[int, ...] | None = None
        """The size that the file itself states."""
        self._fallback_cells = fallback_cells and (*fallback_cells, 1)[:3]
        self._box: _Box | None = None
        self._folder = path.parent
        self._includes = 0
        self._read(DeckRecords(text, path), depth=0)
        for name in ("DX", "DY", "DZ", "DXV", "DYV", "DZV"):
            sizes = self.arrays.get(name, np.empty(0))
            if len(np.unique(sizes[np.isfinite(sizes)])) > 1:
                log.warning("%s: %s varies, but the values are laid on equal cells", path, name)

    def _read(self, records: DeckRecords, depth: int) -> None:
        while (keyword := records.keyword()) not in (None, "END", "ENDINC"):
            if keyword == "INCLUDE":
                self._include(records, depth + 1)
            else:
                self._obey(str(keyword), records)
            if sum(array.nbytes for array in self.arrays.values()) > MAX_FILE_BYTES:
                raise records.error(f"the arrays take over {MAX_FILE_BYTES:,} bytes, the limit for a file")

    def _obey(self, keyword: str, records: DeckRecords) -> None:
        if keyword in ("DIMENS", "SPECGRID"):
            self._set_size(keyword, records)
        elif keyword == "BOX":
            self._box = self._checked_box(records.items(), None, records)
        elif keyword == "ENDBOX":
            self._box = None
        elif keyword == "COPY" or keyword in _EDITS:
            self._edit(keyword, records)
        elif keyword == "ZCORN":
            records.span()
            log.warning(
                "%s: corner-point geometry is ignored; the values are laid on equal cells", records.path
            )
        elif _ONE_RECORD.fullmatch(keyword):
            records.span()
        elif _MANY_RECORDS.fullmatch(keyword):
            list(_until_empty(records))
        elif keyword == "TITLE":
            records.skip_line()
            records.skip_line()
        elif _MULTIPLIER.fullmatch(keyword):
            if (records.values() != 1).any():
                raise _unsupported(keyword, records)
        elif not _BARE.fullmatch(keyword):
            if _NOT_ARRAYS.fullmatch(keyword) or not records.numbers_follow():
                raise _unsupported(keyword, records)
            self._set_array(keyword, records)

    def _include(self, records: DeckRecords, depth: int) -> None:
        name = next(iter(records.items()), None)
        self._includes += 1
        if name is None:
            raise records.error("INCLUDE names no file")
        if depth > MAX_CASE_DEPTH or self._includes > MAX_CASE_DEPTH**2:
            raise records.error("too many INCLUDEs; does a file include itself?")
        path = self._folder / name.replace("\\", "/")
        self._read(DeckRecords(read_text(path, None), path), depth)

    def _set_size(self, keyword: str, records: DeckRecords) -> None:
        items = records.items()
        cells = tuple(_whole(item, records) for item in items[:3])
        if len(cells) < 3 or min(cells) < 1:
            raise records.error(f"{keyword} needs three positive cell counts")
        if self.cells not in (None, cells):
            raise records.error(f"{keyword} gives {cells} cells, but the file gave {self.cells} before")
        if str(items[4] if len(items) > 4 else "").upper() == "T":
            raise records.error("radial grids are not supported")
        check_cell_count(prod(cells))
        self.cells = cells

    def _size(self, records: DeckRecords) -> tuple[int, ...]:
        cells = self.cells or self._fallback_cells
        if not cells:
            raise records.error(
                "the grid's size is needed here; add DIMENS, or cells = [nx, ny, nz] to the field"
            )
        return cells

    def _checked_box(
        self, items: list[str | None], default: _Box | None, records: DeckRecords
    ) -> _Box | None:
        if not any(items):
            return default
        cells = self._size(records)
        default = default or tuple(end for count in cells for end in (1, count))
        given = [*items, *[None] * 6]
        box = tuple(_whole(item, records) if item else end for item, end in zip(given, default, strict=False))
        if len(items) > 6 or not all(1 <= box[2 * at] <= box[2 * at + 1] <= cells[at] for at in range(3)):
            size = " x ".join(map(str, cells))
            raise records.error(f"the box {listed(items)} is not six bounds within the grid of {size} cells")
        return box

    def _part(self, name: str, box: _Box | None, records: DeckRecords, like: Floats | None = None) -> Floats:
        """A view of an array in a box. A new array starts undefined, except ACTNUM, which starts active."""
        if name not in self.arrays:
            count = len(like) if like is not None and box is None else prod(self._size(records))
            self.arrays[name] = np.full(count, 1.0 if name == "ACTNUM" else np.nan)
        array = self.arrays[name]
        if box is None:
            return array
        cells = self._size(records)
        if len(array) != prod(cells):
            raise records.error(f"{name} has {len(array):,} values, but the grid has {prod(cells):,} cells")
        return array.reshape(cells[::-1])[box[4] - 1 : box[5], box[2] - 1 : box[3], box[0] - 1 : box[1]]

    def _set_array(self, name: str, records: DeckRecords) -> None:
        values = records.values()
        part = self._part(name, self._box, records, like=values)
        if part.size != len(values):
            raise records.error(f"{name} has {len(values):,} values here, where {part.size:,} are needed")
        values = values.reshape(part.shape)
        np.copyto(part, values, where=~np.isnan(values))

    def _edit(self, keyword: str, records: DeckRecords) -> None:
        # As in Eclipse, a record without a box keeps the box of the record before it.
        box = self._box
        for items in _until_empty(records):
            if len(items) < 2 or items[0] is None or items[1] is None:
                raise records.error(f"each record of {keyword} needs two items; is its closing / missing?")
            name, operand = items[0].upper(), items[1]
            box = self._checked_box(items[2:], box, records)
            target = operand.upper() if keyword == "COPY" else name
            if _MULTIPLIER.fullmatch(target) or _NOT_ARRAYS.fullmatch(target):
                raise _unsupported(target, records)
            if keyword != "EQUALS" and name not in self.arrays:
                raise records.error(f"{keyword} uses {shown(name)}, which the file has not given before it")
            part = self._part(name, box, records)
            if keyword == "COPY":
                copy = self._part(target, box, records, like=part)
                if copy.shape != part.shape:
                    raise records.error(f"{name} has {part.size:,} values, but {target} has {copy.size:,}")
                copy[...] = part
            elif (value := number(operand)) is None:
                raise records.error(f"{shown(operand)} in {keyword} is not a number")
            else:
                with np.errstate(all="ignore"):
                    part[...] = _EDITS[keyword](part, value)


def _until_empty(records: DeckRecords) -> Iterator[list[str | None]]:
    while items := records.items():
        yield items


def _whole(item: str | None, records: DeckRecords) -> int:
    if item is None or not re.fullmatch(r"\d{1,18}", item):
        raise records.error(f"{shown(item or '1*')} is not a whole number")
    return int(item)


def _unsupported(keyword: str, records: DeckRecords) -> InputError:
    advice = "export the grid with it applied, or delete it if it does not matter"
    return records.error(f"the keyword {keyword[:40]} is not supported and may change the values; {advice}")
