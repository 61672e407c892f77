"""Rasters in text: those of ESRI, GRASS and Surfer."""

import re
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import shown
from stomsfem_fx.case.text import read_text, start_of_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.numbers import MISSING, converter, plain_numbers
from stomsfem_fx.io.grids.rasters.bands import band_index, check_axes
from stomsfem_fx.io.grids.rasters.geometry import Transform, on_map, with_projection
from stomsfem_fx.io.grids.rasters.raster_reader import RasterReader
from stomsfem_fx.io.grids.reader import CellGrid, Request
from stomsfem_fx.limits import check_cell_count

_ESRI_KEYS = r"ncols|nrows|[xy]ll(?:corner|center|centre)|cell_?size|d[xy]|[xy]dim|nodata(?:_value)?"
_GRASS_KEYS = r"north|south|east|west|rows|cols|null|type|multiplier"
_GAP = r"[ \t:=;,\"|\xa0]"
_ENTRY = re.compile(
    rf"[\s;,\"]*({_ESRI_KEYS}|{_GRASS_KEYS}){_GAP}+([^\s;\"]*[^\s;,\"]){_GAP}*", flags=re.IGNORECASE
)
_KEY = re.compile(rf"^{_GAP}*({_ESRI_KEYS}|{_GRASS_KEYS}){_GAP}+[-+.\d]", re.IGNORECASE | re.MULTILINE)
_NUMBERS = re.compile(r"^[ \t]*[-+.\d][-+.\deE,; \t]*$", re.MULTILINE)
_SYNONYMS = {"cols": "ncols", "rows": "nrows", "xdim": "dx", "ydim": "dy", "cell_size": "cellsize"}
_SYNONYMS |= {"null": "nodata", "nodata_value": "nodata", "xllcentre": "xllcenter", "yllcentre": "yllcenter"}
_NO_VALUE = MISSING | {"*", "1.#qnan", "-1.#qnan", "-1.#ind", "-nan(ind)"}
_ESRI_NO_DATA = "-9999"
"""The format's own default, for a header without that line."""
_SURFER_BLANK = 1.7e38
"""Surfer marks a blanked node with 1.70141e38 or more."""


class EsriRaster(RasterReader):
    """An ESRI ASCII raster, or one from GRASS, which differs only in the words of its header."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Whether a header that gives a position stands before any line of numbers."""
        start = _NUMBERS.split(start_of_text(head), maxsplit=1)[0]
        keys = {key.lower() for key in _KEY.findall(start)}
        return len(keys) > 2 and any(re.match("[xy]ll|cell|north", key) for key in keys)

    def grid(self, request: Request) -> CellGrid:
        """The raster, whose first row is the northern one."""
        band_index(request, 1)
        check_axes(request)
        words, body = _header(read_text(self.path, None))
        is_grass = "north" in words
        mark = words.pop("nodata", "*" if is_grass else _ESRI_NO_DATA)
        header = {key: _decimal(word, key) for key, word in words.items() if key != "type"}
        try:
            columns, rows = _counts(header["ncols"], header["nrows"])
            transform = (_grass_transform if is_grass else _esri_transform)(header, columns, rows)
        except KeyError as error:
            raise InputError(f"the raster's header has no line for {error.args[0]}") from None
        values = _values(body, columns, rows, [*words.values(), mark])
        if mark.lower() not in _NO_VALUE:
            no_data = _decimal(mark, "NODATA_value")
            # The largest single-precision number is often written with fewer digits in one of the places.
            values[np.isclose(values, no_data, rtol=1e-5 * (abs(no_data) > 1e30), atol=0)] = np.nan
        kind = f"{'GRASS' if is_grass else 'ESRI'} ASCII raster"
        grid = on_map(values * header.get("multiplier", 1), transform, kind, mark)
        return with_projection(grid, self.path, request)


class SurferGrid(RasterReader):
    """A Surfer ASCII grid. Each of its nodes is the centre of a cell."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Whether its first word is DSAA."""
        return bool(re.match(r"[\s\"]*DSAA\b", start_of_text(head), re.IGNORECASE))

    def grid(self, request: Request) -> CellGrid:
        """The grid, whose first row is the southern one."""
        band_index(request, 1)
        check_axes(request)
        words = re.split(r"(?:,*[\s;\"])+", read_text(self.path, None).lstrip('" \t\n'), maxsplit=9)
        if len(words) < 10:
            raise InputError("the Surfer grid is cut short in its header")
        nx, ny, west, east, south, north, _, _ = (_decimal(word, "the header") for word in words[1:9])
        columns, rows = _counts(nx, ny)
        if min(columns, rows) < 2:
            raise InputError("a Surfer grid needs at least two nodes along each axis")
        values = _values(words[9], columns, rows, words[1:9])
        values[values >= _SURFER_BLANK] = np.nan
        dx, dy = (east - west) / (columns - 1), (north - south) / (rows - 1)
        transform = Transform(west - dx / 2, dx, 0, south - dy / 2, 0, dy)
        grid = on_map(values, transform, "Surfer ASCII grid, a cell around each node", "1.70141e38")
        return with_projection(grid, self.path, request)


def _header(text: str) -> tuple[dict[str, str], str]:
    """The word after each key, and the text below the header."""
    words: dict[str, str] = {}
    position = first.start() if (first := _KEY.search(text)) else 0
    while entry := _ENTRY.match(text, position):
        key = _SYNONYMS.get(entry[1].lower(), entry[1].lower())
        if words.setdefault(key, entry[2]) != entry[2]:
            raise InputError(f"the raster's header gives {entry[1]} twice")
        position = entry.end()
    return words, text[position:]


def _decimal(word: str, what: str) -> float:
    value = converter([word], semicolons=True)(word)
    if value is None:
        raise InputError(f"{shown(word)} in {what} is not a number")
    return value


def _counts(columns: float, rows: float) -> tuple[int, int]:
    if not all(count >= 1 and count.is_integer() for count in (columns, rows)):
        raise InputError(f"the header gives {columns:g} columns and {rows:g} rows; both must be counts")
    check_cell_count(int(columns) * int(rows))
    return int(columns), int(rows)


def _esri_transform(header: dict[str, float], columns: int, rows: int) -> Transform:
    dx, dy = (header[key if key in header else "cellsize"] for key in ("dx", "dy"))
    if not min(dx, dy) > 0:
        raise InputError(f"the raster's cell size must be positive; got {min(dx, dy):g}")
    west, south = (
        header[f"{axis}llcenter"] - width / 2 if f"{axis}llcenter" in header else header[f"{axis}llcorner"]
        for axis, width in (("x", dx), ("y", dy))
    )
    return Transform(west, dx, 0, south + rows * dy, 0, -dy)


def _grass_transform(header: dict[str, float], columns: int, rows: int) -> Transform:
    north, south, east, west = (header[side] for side in ("north", "south", "east", "west"))
    return Transform(west, (east - west) / columns, 0, north, 0, (south - north) / rows)


def _values(body: str, columns: int, rows: int, header: list[str]) -> Floats:
    """The numbers, however they are broken into lines. The header's words may show what a comma means."""
    words = re.sub(r"(?m)^[ \t]*#(?!N/A).*", "", body).translate(str.maketrans(';"|', "   ")).split()
    if any(word.count(",") > 1 or word.endswith(",") for word in words[:2]) or (
        columns == 2 and len(words) == rows
    ):
        words = " ".join(words).replace(",", " ").split()
    values = plain_numbers(words)
    if values is None:
        distinct = list(dict.fromkeys(words))
        has_comma = [word for word in header if "," in word]
        convert = converter([*distinct, *has_comma], semicolons=";" in body or bool(has_comma))
        numbers = {word: np.nan if word.lower() in _NO_VALUE else convert(word) for word in distinct}
        if (bad := next((word for word in distinct if numbers[word] is None), None)) is not None:
            row, column = divmod(words.index(bad), columns)
            raise InputError(f"row {row + 1}, column {column + 1}: {shown(bad)} is not a number")
        values = np.array([numbers[word] for word in words], dtype=float)
    if len(values) != columns * rows:
        raise InputError(
            f"the header gives {columns} columns and {rows} rows, {columns * rows:,} values in all, "
            f"but {len(values):,} follow{'; the file may be cut short' * (len(values) < columns * rows)}"
        )
    return values.reshape(1, rows, columns)
