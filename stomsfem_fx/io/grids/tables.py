"""Tables of numbers in delimited text or a NumPy file."""

import io
import re
import warnings
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import naming, shown
from stomsfem_fx.case.text import read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.column_roles import counts_rows
from stomsfem_fx.io.grids.numbers import MISSING, converter
from stomsfem_fx.io.grids.numpy_files import is_numpy_file, read_array
from stomsfem_fx.io.grids.summary_rows import check_labels, check_numbers
from stomsfem_fx.io.grids.table_layout import CONTENT, TableLayout, column_names, find_layout, split
from stomsfem_fx.parallel.reporting import log

UNEVEN = -1
"""The key in `TextTable.faults` for lines of different lengths."""

_CERTAIN_DECIMAL_COMMA = re.compile(r"\d,(?:\d{1,2}|\d{4,})(?!\d)")
_MANY_DIGITS = re.compile(r"\.\d{8}")
_TAIL = 100_000
"""Characters that hold the last few rows of any table."""
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
"""It maps the full-width characters of East Asian keyboards to ASCII."""


class Table(NamedTuple):
    """The numbers of a table."""

    values: Floats
    """(rows, columns): the numbers."""
    names: list[str] | None
    """The headings of the columns, if it has any."""


class TextTable(NamedTuple):
    """A table before it is known which of its values are needed."""

    values: Floats
    """(rows, columns), with NaN for blanks and words"""
    names: list[str] | None
    """The headings of the columns, if it has any."""
    faults: dict[int, str]
    """For each column with an unreadable value, the first such."""
    stream: Floats | None = None
    """The values in reading order, where lines differ in length. `values` is then empty."""
    may_be_decimal_commas: bool = False
    """Every line is like ``12,5``."""
    heading: tuple[str, ...] = ()
    """All lines above the numbers."""
    first_row: tuple[str, ...] = ()
    """The first row as it is written, since that may label the columns with numbers."""

    @property
    def titles(self) -> list[str]:
        """The lines of the heading that are not comments."""
        return [line for line in self.heading if CONTENT.match(line)]


def read_table(path: Path, key: str) -> Table:
    """A table whose every entry is a finite number. Columns of notes and of row numbers are left out."""
    with naming(key, path):
        if not is_numpy_file(path, key):
            return _finite(_without_labels(parse_table(read_text(path, key)), path))
        array = read_array(path, key)
        if array.ndim not in (1, 2):
            raise InputError(f"a table has rows and columns, but the array has shape {array.shape}")
        return _finite(TextTable(array.reshape(len(array), -1), None, {}))


def _finite(table: TextTable) -> Table:
    if table.faults:
        raise InputError(next(iter(table.faults.values())))
    if len(bad := np.argwhere(~np.isfinite(table.values))):
        raise InputError(f"data row {bad[0, 0] + 1}, column {bad[0, 1] + 1} is blank, NaN or infinite")
    check_numbers(table.values)
    return Table(table.values, table.names)


def _without_labels(table: TextTable, path: Path) -> TextTable:
    values, names = table.values, table.names
    kept = ~np.isnan(values).all(axis=0) | [column not in table.faults for column in range(values.shape[1])]
    # pandas and R put row numbers in a first column without a name.
    if names and not names[0] and counts_rows(values[:, 0]):
        kept[0] = False
    if UNEVEN in table.faults or kept.all() or not kept.any():
        return table
    for column in np.flatnonzero(~kept):
        log.info("%s: column %d holds labels, not values, and is left out", path, column + 1)
    faults = {column: fault for column, fault in table.faults.items() if kept[column]}
    return TextTable(values[:, kept], names and list(compress(names, kept)), faults)


def parse_table(text: str) -> TextTable:
    """Read delimited text. An unreadable value is only noted, since its column may not be needed."""
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    layout = find_layout(text)
    body, first_line = text[layout.start :], text.count("\n", 0, layout.start) + 1
    table = _machine_written(body, layout.delimiter) or _any_table(body, layout, first_line)
    table = table._replace(heading=tuple(text[: layout.start].splitlines()))
    lines = [line for line in body[-_TAIL:].splitlines() if CONTENT.match(line)]
    if table.faults:
        check_labels(lines, len(lines))
    if table.stream is not None:
        return table
    columns = table.values.shape[1]
    names, first_row = column_names(layout, columns), split(body.partition("\n")[0], layout.delimiter)
    if not names and _is_header_of_pandas(first_row, table, lines):
        table, names, first_row = table._replace(values=table.values[1:]), first_row, []
    table = table._replace(first_row=tuple(first_row))
    ambiguous = layout.delimiter == "," and columns == 2 and not names and not re.search(r"[. ]", body)
    return table._replace(names=names, may_be_decimal_commas=ambiguous)


def _is_header_of_pandas(first: list[str], table: TextTable, last_lines: list[str]) -> bool:
    """It numbers columns that have no names from 0, and leaves those of the index blank."""
    labels = [field for field in first if field]
    blanks, below = len(first) - len(labels), table.values[1:]
    if len(below) < 2 or below.shape[1] != len(first) or first[blanks:] != [*map(str, range(len(labels)))]:
        return False
    if blanks:
        index = below[:, :blanks]
        return bool((index == np.round(index)).all()) and len(np.unique(index, axis=0)) == len(index)
    # People write 0,1 too, but not above numbers that all have a computer's many digits.
    fields = [field for line in last_lines[1:] for field in line.split(",")]
    return len(labels) > 1 and bool(fields) and all(map(_MANY_DIGITS.search, fields))


def _machine_written(body: str, delimiter: str | None) -> TextTable | None:
    """The fast path: equal lines of plain numbers."""
    if delimiter != "," and "." not in body and _CERTAIN_DECIMAL_COMMA.search(body):
        body = body.replace(",", ".")
    try:
        with warnings.catch_warnings(action="ignore"):
            values = np.loadtxt(io.BytesIO(body.encode()), delimiter=delimiter, ndmin=2, comments=None)
    except ValueError:
        return None
    return TextTable(values, None, {})


def _any_table(body: str, layout: TableLayout, first_line: int) -> TextTable:
    lines = enumerate(body.split("\n"), start=first_line)
    rows = {at: split(line, layout.delimiter) for at, line in lines if CONTENT.match(line)}
    # A blank column that the header names is a column still.
    header = split(layout.preamble[-1], layout.delimiter)
    named = [header] if len(header) == len(rows[first_line]) and any(header) else []
    _drop_empty_margins([*named, *rows.values()])
    convert = converter([field for fields in rows.values() for field in fields], layout.delimiter == ";")
    width = len(rows[first_line])
    faults: dict[int, str] = {}
    values: list[float] = []
    for line, fields in rows.items():
        for column, field in enumerate(fields):
            value = convert(field)
            if value is None and field.lower() not in MISSING and column not in faults:
                faults[column] = f"line {line}, column {column + 1}: {shown(field)} is not a number"
            values.append(np.nan if value is None else value)
        if len(fields) != width and UNEVEN not in faults:
            faults[UNEVEN] = f"line {line} has {len(fields)} values, but line {first_line} has {width}"
    if UNEVEN in faults:
        return TextTable(np.empty((0, width)), None, faults, np.array(values))
    return TextTable(np.reshape(values, (len(rows), width)), None, faults)


def _drop_empty_margins(rows: list[list[str]]) -> None:
    """Spreadsheets export blank columns beside a table, and programs end lines with a delimiter."""
    lengths = set(map(len, rows))
    ends = [max((at + 1 for at, field in enumerate(fields) if field), default=0) for fields in rows]
    indent = min(next((at for at, field in enumerate(fields) if field), 0) for fields in rows)
    for fields, end in zip(rows, [max(ends)] * len(rows) if len(lengths) == 1 else ends, strict=True):
        fields[:] = fields[indent:end]
