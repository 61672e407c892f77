"""How a text table is laid out: its delimiter, its title and header, and where its numbers start."""

import csv
import re
from itertools import islice
from typing import NamedTuple

from stomsfem_fx.case.messages import shown
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.numbers import MISSING, is_number, number

_SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
CONTENT = re.compile(
    rf"^[^\S\n]*+(?!(?!{_SPREADSHEET_ERROR})#|[%!]|//|-- |```).*?[^\s,;|\"].*$", re.MULTILINE
)
"""A line that is not blank and not a comment."""

_NUMERIC_LINE = re.compile(r"[\d\s,;|.\"'eEdD+\-\N{MINUS SIGN}]*")
_MISTYPED_NUMBER = re.compile(rf"[-+(<>~]?[\d.,]+\w?[\d.]*[-)%]?|{_SPREADSHEET_ERROR}")
_UNIT = re.compile(r"-*|\[.*\]|\(.*\)|%|(?:[mc]?m|m?[dD]|ft|[kM]?Pa|[WK]|frac(?:tion)?)(?:\W*[23²³]|/.*)?")
_NAMES_X_AND_Y = re.compile(r"x[\s,;]+y[\s,;]|y[\s,;]+x[\s,;]", re.IGNORECASE)
_LINES_SNIFFED = 200
"""The layout is guessed from this many lines: more than a header has, and quick in a huge file."""
_CHARACTERS_SNIFFED = 2000
"""Of each such line, for a grid may be one line of millions of numbers."""


class TableLayout(NamedTuple):
    """How a text table is written."""

    delimiter: str | None
    """None is white space."""
    start: int
    """Where in the text the first row of numbers begins."""
    preamble: list[str]
    """The lines before that: titles, names and units. Failing those, the likeliest comment."""
    has_row_names: bool = False
    """Whether the rows start with a name in quotes, for which R's header has no entry."""


def find_layout(text: str) -> TableLayout:
    """Guess the delimiter and the first row of numbers from the start of the text."""
    head = list(islice(CONTENT.finditer(text), _LINES_SNIFFED))
    lines = [line[0] for line in head]
    starts = [_start_of(line) for line in lines]
    delimiter = _delimiter(starts)
    first = _first_row([split(line, delimiter) for line in starts])
    start = head[first].start()
    if delimiter == "," and _commas_are_inside_numbers(text[start:], lines[:first]):
        delimiter = None
    # NumPy writes its header as a comment.
    comments = [line.lstrip("#% ") for line in text[:start].rstrip().split("\n")[-_LINES_SNIFFED:]]
    comment = next(filter(_NAMES_X_AND_Y.match, comments[::-1]), comments[-1])
    return TableLayout(delimiter, start, lines[:first] or [comment], lines[first].startswith('"'))


def split(line: str, delimiter: str | None) -> list[str]:
    """The fields of one line, without quotes or a trailing comment."""
    if '"' not in line:
        uncommented = re.split(r"\s#(?:\s|[a-z])", line, maxsplit=1)[0]
        return [field.strip() for field in uncommented.split(delimiter)]
    line = line.strip().replace("\t", " ") if delimiter is None else line
    try:
        return [
            field.strip()
            for field in next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
        ]
    except (csv.Error, ValueError) as error:
        raise InputError(f"cannot read the line {shown(line)}: {error}") from None


def column_names(layout: TableLayout, columns: int) -> list[str] | None:
    """The last line of the preamble that names each column, passing over a line of units."""
    headers = []
    for line in layout.preamble:
        for mark in (layout.delimiter, ",", ";", "\t", None):
            names = split(line, mark)
            if mark is None and len(names) > columns:
                names = split(re.sub(r"\s+([(\[])", r"\1", line), mark)  # units belong to their names
            if len(names) == columns - 1 and layout.has_row_names and line.count('"') == 2 * len(names):
                names = ["", *names]
            names = names if len(names) == columns and all(names[1:]) else [name for name in names if name]
            if len(names) == columns:
                headers.append(names)
                break
    if len(headers) > 1 and all(map(_UNIT.fullmatch, headers[-1])):
        headers.pop()
    return headers[-1] if headers and any(headers[-1]) else None


def _start_of(line: str) -> str:
    """Of a very long line, the part up to some digit."""
    start = re.match(r".*\d", line[:_CHARACTERS_SNIFFED]) if len(line) > _CHARACTERS_SNIFFED else None
    return start[0] + '"' * (start[0].count('"') % 2) if start else line


def _delimiter(lines: list[str]) -> str | None:
    """Judged from the lines of numbers, since titles hold any punctuation."""
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t ])"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    lines = [line.partition(" #")[0].strip() for line in lines]
    numeric = [line for line in lines if _NUMERIC_LINE.fullmatch(line) and re.search(r"\d", line)]
    lines = numeric if 2 * len(numeric) >= len(lines) else lines[len(lines) // 2 :]
    sample = re.sub(r'"[^"\n]*"', "0", "\n".join(lines))
    for mark in ";|":
        if mark in sample:
            return mark
    spaced_commas = re.search(r",\s|\s,", sample)
    if "\t" in sample and not spaced_commas:
        return None if re.search(r"\d +[-+\d.]", sample) and "," not in sample else "\t"
    words = sample.split()
    if (
        len(words) > len(lines)
        and not spaced_commas
        and all(number(w.replace(",", ".")) is not None for w in words)
    ):
        return None
    return "," if "," in sample else None


def _first_row(lines: list[list[str]]) -> int:
    """A line that may be a faulty row counts as a row, to be reported: skipping it would lose a sample."""
    later = lines[len(lines) // 2 :]
    numeric = {at for fields in later for at, field in enumerate(fields) if is_number(field)}
    for index, fields in enumerate(lines if numeric else ()):
        own = [field for at, field in enumerate(fields) if at in numeric and field.strip("-")]
        valued = [is_number(f) or f.lower() in MISSING or bool(_MISTYPED_NUMBER.fullmatch(f)) for f in own]
        if own and (all(valued) or (len(fields) == len(later[-1]) and 2 * sum(valued) >= len(own))):
            return index
        words = " ".join(fields).split()
        next_to_rows = index + 1 < len(lines) and all(map(is_number, filter(None, lines[index + 1])))
        decimals = sum(is_number(word) and not word.isdigit() for word in words)
        if next_to_rows and decimals and len(words) <= sum(map(is_number, words)) + 1:
            return index
    raise InputError("the file holds no table of numbers")


def _commas_are_inside_numbers(body: str, preamble: list[str]) -> bool:
    """Whether lines such as ``12,5`` are one column and not two."""
    if re.search(r'[."]|, |,.*,|,[^\d\n]', body) or (preamble and preamble[-1].count(",") == 1):
        return False
    one_name = bool(preamble) and len(preamble[-1].split()) == 1
    return one_name or bool(re.search(r",0\d|^[ \t]*-?\d+[ \t]*$|^-0,", body, re.MULTILINE))
