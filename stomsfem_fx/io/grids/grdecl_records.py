"""The syntax of Eclipse GRDECL text: keywords, and records that end in a slash."""

import re
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import shown
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.numbers import number, plain_numbers
from stomsfem_fx.limits import MAX_CELLS

_QUOTED = r"'[^'\n]*'" + r'|"[^"\n]*"'
_COMMENT = re.compile(rf"({_QUOTED})|--.*")
_RECORD = re.compile(rf"(?:[^/'\"]++|{_QUOTED})*+/")
_WORD = re.compile(rf"{_QUOTED}|[^\s,/]+|/")
_KEYWORD = re.compile(r"[A-Za-z][\w+-]*")
_REPEAT = re.compile(r"(\d{1,18})\*(.*)")
_KEYWORD_LINE = re.compile(r"^[^\S\n]*[A-Za-z][\w+-]*(?:[^\S\n]*(?:--.*)?$|[^\S\n]+[-+\d.'])", re.MULTILINE)
_END_OF_RECORD = re.compile(r"(?:^|[\s*'])(?:[-+\d.eEdD]*|[TF])/(?:\s|--|$)", re.MULTILINE)
_CHARACTERS_AT_ONCE = 2**20
"""Text is split into words a megabyte at a time, since a list of words takes many times its text."""


def is_grdecl(text: str) -> bool:
    """A keyword near the start and the end of a record near either end; or Eclipse's own keywords."""
    head = re.sub(r"(?m)--.*|^#.*", "", text[:200_000])
    if re.search(r"^\s*(?:SPECGRID|DIMENS|INCLUDE|EQUALS|COPY|MULTIPLY)\s*$", head, re.MULTILINE):
        return True
    ends = (head, text[-20_000:])
    return bool(_KEYWORD_LINE.search(head)) and any("/" in end and _END_OF_RECORD.search(end) for end in ends)


class DeckRecords:
    """A cursor over one file."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        self._text = _COMMENT.sub(r"\1", text) if "--" in text else text
        self._position = 0
        self._keyword, self._keyword_position = "", 0

    def error(self, cause: str, position: int | None = None) -> InputError:
        """An error that names the line of this position, by default that of the current keyword."""
        line = self._text.count("\n", 0, self._keyword_position if position is None else position) + 1
        return InputError(f"line {line:,}: {cause}", file=self.path)

    def keyword(self) -> str | None:
        """Move past the next keyword and give it, or None at the end of the text."""
        while word := _WORD.search(self._text, self._position):
            self._position = word.end()
            if word[0] == "/":
                self.skip_line()
            elif _KEYWORD.fullmatch(word[0]):
                self._keyword, self._keyword_position = word[0].upper(), word.start()
                return self._keyword
            else:
                raise self.error(f"expected a keyword but found {shown(word[0])}", word.start())
        return None

    def skip_line(self) -> None:
        """Move to the start of the next line."""
        self._position = self._text.find("\n", self._position) + 1 or len(self._text)

    def numbers_follow(self) -> bool:
        """Whether the next word is a number, or a repeat such as ``3*0.25``."""
        word = _WORD.search(self._text, self._position)
        return word is not None and (number(word[0]) is not None or _REPEAT.fullmatch(word[0]) is not None)

    def span(self) -> tuple[int, int]:
        """Step over a record. What follows the slash on its line is a comment."""
        record = _RECORD.match(self._text, self._position)
        if record is None:
            raise self.error(f"{self._keyword} has no closing /; is the file cut short?")
        self._position = record.end()
        self.skip_line()
        rest = self._text[record.end() : self._position].strip()
        if rest == "/":
            self._position = record.end()
        elif rest.endswith("/"):
            raise self.error("start a new line after each /: Eclipse ignores the rest of it", record.end())
        return record.start(), record.end() - 1

    def items(self) -> list[str | None]:
        """A record of a few words. ``2*`` gives two Nones, which stand for defaults."""
        items: list[str | None] = []
        for word in _WORD.finditer(self._text, *self.span()):
            repeat = _REPEAT.fullmatch(word[0])
            count, item = (int(repeat[1]), repeat[2]) if repeat else (1, word[0])
            if len(items) + count > 100:
                raise self.error(f"a record of {self._keyword} is too long; is its closing / missing?")
            items += [item.strip("'\" ") or None] * count
        return items

    def values(self) -> Floats:
        """A record of numbers, with NaN for defaults."""
        start, end = self.span()
        parts, total = [], 0
        while start < end:
            stop = self._text.find("\n", start + _CHARACTERS_AT_ONCE, end) + 1 or end
            values = plain_numbers(self._text[start:stop].split())
            values, counts = self._with_repeats(start, stop) if values is None else (values, [len(values)])
            total += sum(counts)
            if total > MAX_CELLS:
                raise self.error(f"{self._keyword} has over {MAX_CELLS:,} values, the limit on cells")
            parts.append(np.repeat(values, counts) if len(counts) == len(values) else values)
            start = stop
        return np.concatenate(parts) if parts else np.empty(0)

    def _with_repeats(self, start: int, stop: int) -> tuple[Floats, list[int]]:
        values, counts = [], []
        for word in _WORD.finditer(self._text, start, stop):
            repeat = _REPEAT.fullmatch(word[0]) if "*" in word[0] else None
            value = number(repeat[2] or "nan") if repeat else number(word[0])
            if value is None:
                hint = f"; is the / that ends {self._keyword} missing?" if _KEYWORD.fullmatch(word[0]) else ""
                raise self.error(f"{shown(word[0])} in {self._keyword} is not a number{hint}", word.start())
            values.append(value)
            counts.append(int(repeat[1]) if repeat else 1)
        return np.array(values), counts
