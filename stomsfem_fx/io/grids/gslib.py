"""GSLIB (Geo-EAS) files: a title, a count of variables, their names, and a row for each cell."""

import re
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import shown
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.numbers import COORDINATE_ROUNDING, number, plain_numbers
from stomsfem_fx.io.grids.reader import CellGrid, Request

_HEADER = re.compile(
    r"(?P<title>.*)\n\s*(?P<count>[1-9]\d{0,3})(?![\d.,;])(?P<rest>.*)\n\s*(?=[^\W\d]|[\"(])"
)
_N = r"([1-9]\d{0,8})"
_BY = r"\s*[x*\N{MULTIPLICATION SIGN}]\s*"
_SIZES_IN_TITLE = (
    rf"^\s*{_N}\s+{_N}(?:\s+{_N})?(?=(?:\s+[-+.\de]+)*\s*$)",
    rf"(?<![\w.]){_N}{_BY}{_N}(?:{_BY}{_N})?(?!\w|\.\d|\s*(?:[ck]?m|ft)\b)",
    rf"\bnx\s*[=:]\s*{_N}\W+ny\s*[=:]\s*{_N}(?:\W+nz\s*[=:]\s*{_N})?",
)
_COUNT_IN_TITLE = rf"(?<![\w.]){_N}\s+reali[sz]ations|\bn(?:sim|real)\w*\s*[=:]\s*{_N}"


class GslibFile(NamedTuple):
    """The content of a file in GSLIB's format."""

    names: list[str]
    """The name of each variable."""
    values: Floats
    """(cells, variables)"""
    cells: tuple[int, ...] | None
    """The grid's size, where GSLIB's programs or SGeMS put it."""
    mentioned_cells: tuple[int, ...] | None
    """A size that the header gives in any looser way."""
    realisations: int | None
    """How many the header says there are."""
    title: str
    """The first line."""
    edges: list[Floats] | None = None
    """The cells' sides along x, y and z, if the first centre and the spacings follow the size."""

    def placed(self, grid: CellGrid, request: Request) -> CellGrid:
        """At the header's coordinates if the grid makes the mesh, or the mesh was moved to a part of it.

        Otherwise they may be the program's defaults, or in other units than the mesh.
        """
        if not self.edges or grid.edges or grid.values.shape[::-1] != self.cells:
            return grid
        pairs = list(zip(request.bounds or (), (own for own in self.edges if len(own) > 2), strict=False))
        is_part = any(lower for (lower, _), _ in pairs) and all(
            own[0] - (slack := COORDINATE_ROUNDING * (own[1] - own[0])) <= lower and upper <= own[-1] + slack
            for (lower, upper), own in pairs
        )
        is_default = all((own == np.arange(len(own))).all() for own in self.edges)
        if request.key == "mesh.file" or (is_part and not is_default):
            return replace(grid, edges=self.edges[: 3 if len(grid.values) > 1 else 2], is_placed=True)
        return grid


def is_gslib(text: str) -> bool:
    """Whether the text starts with a title, a count of variables and a variable's name."""
    header = _header(text)
    if header is None or number(header["title"]) is not None:
        return False
    name = text[header.end() : header.end() + 100].split()[0]
    return number(name) is None and "/" not in header["rest"]


def _header(text: str) -> re.Match[str] | None:
    head = text[:10_000]
    return _HEADER.match(head) or _HEADER.match(head, len(head) - len(head.lstrip()))


def parse_gslib(text: str) -> GslibFile:
    """Read a text for which `is_gslib` holds."""
    header = _header(text)
    assert header is not None
    count, position, names = int(header["count"]), header.end(), []
    for line in re.compile(r"\S.*").finditer(text, position):
        if all(number(word) is not None for word in line[0].split()):
            break
        names.append(line[0].strip())
        position = line.end()
        if len(names) == count:
            break
    if len(names) != count:
        raise InputError(f"the GSLIB header promises {count} variables but names {len(names)}")
    values = _values(text, position, count)
    if len(values) == 0 or len(values) % count:
        raise InputError(
            f"{len(values):,} values do not make rows of {count} variables; is the file cut short?"
        )
    # GSLIB's own programs put the grid's size after the count, and SGeMS puts it in the title.
    size = re.match(r"\s+(\d{1,9})\s+(\d{1,9})\s+(\d{1,9})(?!\S)", header["rest"])
    size = size or re.search(r"\((\d{1,9})x(\d{1,9})x(\d{1,9})\)", header["title"])
    cells = tuple(map(int, size.groups())) if size else None
    edges = _edges(header["rest"]) if cells and 0 < prod(cells) <= len(values) else None
    title = header["title"]
    return GslibFile(names, values.reshape(-1, count), cells, *mentions(title, header["rest"]), title, edges)


def _edges(after_count: str) -> list[Floats] | None:
    """From ``nx ny nz xmn ymn zmn xsiz ysiz zsiz``, as sgsim writes them."""
    words = after_count.split()[:9]
    numbers = plain_numbers(words) if len(words) == 9 and "".join(words[:3]).isdecimal() else None
    if numbers is None or not np.isfinite(numbers).all() or numbers[6:].min() <= 0:
        return None
    return [first + step * (np.arange(count + 1) - 0.5) for count, first, step in numbers.reshape(3, 3).T]


def mentions(title: str, after_count: str) -> tuple[tuple[int, ...] | None, int | None]:
    """The grid's size and the number of realisations, as far as the two lines tell."""
    size, count = None, None
    for line in (title, after_count):
        for pattern in _SIZES_IN_TITLE:
            if match := re.search(pattern, line, re.IGNORECASE):
                size = tuple(int(each) for each in match.groups() if each)
                line = f"{line[: match.start()]} {line[match.end() :]}"
                break
        # The count comes straight after the size, or after the origin and the spacing.
        words = line.split() if match and match[3] and match.re.pattern == _SIZES_IN_TITLE[0] else []
        if len(words) in (1, 7) and re.fullmatch(_N, words[-1]):
            count = int(words[-1])
        elif match := re.search(_COUNT_IN_TITLE, line, re.IGNORECASE):
            count = int(match[1] or match[2])
    return size, count


def _values(text: str, start: int, count: int) -> Floats:
    parts: list[Floats] = [np.empty(0)]
    while start < len(text):
        stop = text.find("\n", start + 2**20) + 1 or len(text)
        part = plain_numbers(text[start:stop].split())
        parts.append(_line_by_line(text, start, stop, count) if part is None else part)
        start = stop
    return np.concatenate(parts)


def _line_by_line(text: str, start: int, stop: int, count: int) -> Floats:
    values = []
    for line_number, line in enumerate(text[start:stop].split("\n"), start=text.count("\n", 0, start) + 1):
        words = line.replace(",", " ").split()
        if "," in line and len(words) != count:
            raise InputError(f"line {line_number}: {shown(line)} is not {count} numbers with decimal points")
        for word in words:
            values.append(number(word))
            if values[-1] is None:
                raise InputError(f"line {line_number}: {shown(word)} is not a number")
    return np.array(values, dtype=float)
