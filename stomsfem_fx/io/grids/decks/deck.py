"""Following a deck, or a GRDECL piece of one, keyword by keyword as the simulator does.

The ``opm`` package is the judge of this in the tests, but cannot do the job: it needs a whole deck,
ends the process at a missing include, and never returns from a file that includes itself.
"""

import re
from math import prod
from pathlib import Path

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.text import read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.decks import keywords
from stomsfem_fx.io.grids.decks.arrays import DeckArrays
from stomsfem_fx.io.grids.decks.edits import EDITS, edit
from stomsfem_fx.io.grids.decks.egrid import read_arrays, read_geometry
from stomsfem_fx.io.grids.decks.records import DeckRecords, item
from stomsfem_fx.io.grids.decks.reservoir import LENGTH_UNITS, MULTIPLIER, TRANSMISSIBILITY, Reservoir
from stomsfem_fx.limits import MAX_CASE_DEPTH, MAX_FILE_BYTES, check_cell_count

_GEOMETRY = ("COORD", "ZCORN", "DXV", "DYV", "DZV", "DEPTHZ")
_DEFAULT_PINCH = 0.001
"""The simulator's threshold for a PINCH that gives none."""


def read_deck(path: Path, fallback_cells: tuple[int, ...] | None) -> Reservoir:
    """Read a file and those it includes. ``fallback_cells`` is the size of one that states none."""
    deck = _Deck(path.parent, fallback_cells)
    deck.read(path, depth=0)
    return deck.finished()


class _Deck:
    def __init__(self, folder: Path, fallback_cells: tuple[int, ...] | None) -> None:
        self._reservoir = Reservoir()
        self._arrays = DeckArrays(self._reservoir, fallback_cells)
        self._folder, self._aliases, self._includes = folder, dict[str, str](), 0
        self._section, self._has_ended, self._counts_multnum = "", False, False
        self._grid_multipliers: dict[str, Floats] = {}

    @property
    def _is_strict(self) -> bool:
        """In the sections that shape the grid, an unknown keyword is refused. In others it is passed over."""
        return self._section in ("", "GRID", "EDIT")

    def read(self, path: Path, depth: int) -> None:
        records = DeckRecords(read_text(path, None), path)
        while not self._has_ended:
            keyword = records.keyword() if self._is_strict else records.next_heading()
            if keyword is None or keyword == "ENDINC":
                return
            if keyword == "INCLUDE":
                self._includes += 1
                if depth >= MAX_CASE_DEPTH or self._includes > MAX_CASE_DEPTH**2:
                    raise records.error("too many INCLUDEs; does a file include itself?")
                self.read(self._named_file(keyword, records), depth + 1)
            elif keyword in ("SKIP", "SKIP100"):
                if not records.skip_block() and depth:
                    raise records.error(f"{keyword} has no ENDSKIP in its file")
            elif not (self._obey_layout(keyword, records) or self._obey_flow(keyword, records)):
                self._obey_values(keyword, records)
            if sum(array.nbytes for array in self._reservoir.arrays.values()) > MAX_FILE_BYTES:
                raise records.error(f"the arrays take over {MAX_FILE_BYTES:,} bytes, the limit for a file")

    def finished(self) -> Reservoir:
        reservoir, arrays = self._reservoir, self._reservoir.arrays
        for name, earlier in self._grid_multipliers.items():
            if len(arrays.get(name, earlier)) != len(earlier):
                raise InputError(f"{name} has different numbers of values in GRID and EDIT")
            arrays[name] = earlier * arrays.get(name, 1.0)
        for name in list(filter(TRANSMISSIBILITY.fullmatch, arrays)):
            reservoir.transmissibility_factors[name] = arrays.pop(name)
        return reservoir

    def _obey_layout(self, keyword: str, records: DeckRecords) -> bool:
        """Obey a keyword about the deck itself or the kind of grid, and say whether it was one."""
        reservoir = self._reservoir
        if keyword == "END":
            self._has_ended = True
        elif keyword in keywords.SECTIONS:
            self._enter(keyword)
            records.skip_remark()
        elif keyword == "TITLE":
            records.skip_line()
            records.skip_line()
        elif keyword == "PATHS":
            self._aliases |= {str(items[0]): str(items[-1]) for items in records.table()}
        elif keywords.ONE_RECORD.fullmatch(keyword):
            records.span()
        elif self._section in ("SUMMARY", "SCHEDULE"):
            return False
        elif keyword in keywords.OTHER_GRIDS:
            raise records.error(f"{keyword}: {keywords.OTHER_GRIDS[keyword]} are not supported")
        elif keyword in ("DIMENS", "SPECGRID"):
            self._set_size(keyword, records)
        elif keyword in LENGTH_UNITS:
            reservoir.units = keyword
        elif keyword == "GRIDUNIT":
            reservoir.grid_unit = item(records.items(), 0)
        elif keyword == "GRIDOPTS":
            self._counts_multnum = records.whole(item(records.items(), 1) or "0") > 0
        elif keyword == "MAPAXES":
            records.span()
            reservoir.notes.add("MAPAXES not applied")
        elif keyword == "GDFILE":
            read_geometry(self._named_file(keyword, records), reservoir)
        else:
            return False
        return True

    def _obey_flow(self, keyword: str, records: DeckRecords) -> bool:
        """Note a keyword that changes which cells are joined, or how well, and say whether it was one."""
        reservoir = self._reservoir
        if keyword in keywords.FACTOR_ITEM:
            at = keywords.FACTOR_ITEM[keyword]
            if {records.real(item(items, at), 1.0) for items in records.table()} - {1.0}:
                reservoir.flow_changes.append(records.error(f"{keyword} multiplies the flow through faces"))
        elif keyword in keywords.CONNECTIONS:
            if list(records.table()):
                reservoir.extra_connections.append(records.error(f"{keyword} joins cells that share no face"))
        elif TRANSMISSIBILITY.fullmatch(keyword) and records.numbers_follow():
            records.span()
            reservoir.flow_changes.append(records.error(f"{keyword} sets the flow through faces"))
        elif self._section == "SCHEDULE" and MULTIPLIER.fullmatch(keyword):
            reservoir.flow_changes.append(records.error(f"{keyword} in SCHEDULE changes the flow with time"))
        elif keyword in ("PINCH", "PINCHOUT"):
            threshold = item(records.items(), 0) if keyword == "PINCH" else None
            reservoir.pinch = records.real(threshold, _DEFAULT_PINCH)
        elif keyword in ("MINPV", "MINPORV"):
            reservoir.least_pore_volume = records.real(item(records.items(), 0), 0.0)
        else:
            return False
        return True

    def _obey_values(self, keyword: str, records: DeckRecords) -> None:
        arrays = self._arrays
        if self._section in ("SUMMARY", "SCHEDULE"):
            return
        records.skip_remark()
        if keyword == "BOX":
            arrays.box = arrays.box_of(records.items(), arrays.box, records)
        elif keyword == "ENDBOX":
            arrays.box = None
        elif keyword in EDITS:
            has_fluxnum = "FLUXNUM" in self._reservoir.arrays or "MULTNUM" not in self._reservoir.arrays
            regions = "FLUXNUM" if has_fluxnum and not self._counts_multnum else "MULTNUM"
            edit(keyword, records, arrays, regions, self._is_strict)
        elif keyword == "IMPORT":
            for name, values in read_arrays(self._named_file(keyword, records)).items():
                self._set(name, values, records)
        elif not self._is_strict:
            self._try_array(keyword, records)
        elif keywords.MANY_RECORDS.fullmatch(keyword):
            list(records.table())
        elif not keywords.BARE.fullmatch(keyword):
            if keywords.UNSUPPORTED.fullmatch(keyword) or not records.numbers_follow():
                advice = "export the grid with it applied, or delete it if it does not matter"
                cause = f"the keyword {keyword[:40]} is not supported and may change the values"
                raise records.error(f"{cause}; {advice}")
            self._set(keyword, records.values(), records)

    def _set(self, name: str, values: Floats, records: DeckRecords) -> None:
        if name in _GEOMETRY:
            self._reservoir.geometry[name] = values
        elif TRANSMISSIBILITY.fullmatch(name):
            self._reservoir.flow_changes.append(records.error(f"{name} sets the flow through faces"))
        else:
            self._arrays.assign(name, values, records)

    def _try_array(self, keyword: str, records: DeckRecords) -> None:
        """Numbers that do not fit the grid are a table of something else, unless they are asked for."""
        if not records.numbers_follow():
            return
        arrays = self._arrays
        try:
            values = records.values()
            if arrays.box is None and len(values) != prod(arrays.size(records)):
                raise records.error(f"{keyword} has {len(values):,} values, not one for each cell")
            self._set(keyword, values, records)
        except InputError as error:
            self._reservoir.unknown[keyword] = error
            records.back_to_keyword()
            self._reservoir.arrays.pop(keyword, None)

    def _enter(self, section: str) -> None:
        if section == "EDIT" and self._section != "EDIT":
            # Multipliers in EDIT act on top of those in GRID, where a second would replace the first.
            arrays = self._reservoir.arrays
            self._grid_multipliers |= {
                name: arrays.pop(name) for name in list(filter(MULTIPLIER.fullmatch, arrays))
            }
        self._section, self._arrays.box = section, None

    def _named_file(self, keyword: str, records: DeckRecords) -> Path:
        name = next(iter(records.items()), None)
        if name is None:
            raise records.error(f"{keyword} names no file")
        name = re.sub(r"\$([\w-]+)", lambda alias: self._aliases.get(alias[1], alias[0]), name)
        path = self._folder / name.replace("\\", "/")
        return path.with_suffix(".EGRID") if keyword == "GDFILE" and not path.suffix else path

    def _set_size(self, keyword: str, records: DeckRecords) -> None:
        items, before = records.items(), self._reservoir.cells
        cells = tuple(records.whole(count) for count in items[:3])
        if len(cells) < 3 or min(cells) < 1:
            raise records.error(f"{keyword} needs three positive cell counts")
        if before not in (None, cells):
            raise records.error(f"{keyword} gives {cells} cells, but the file gave {before} before")
        if (item(items, 4) or "F").startswith("T"):
            raise records.error("radial grids are not supported")
        check_cell_count(prod(cells))
        self._reservoir.cells = cells
