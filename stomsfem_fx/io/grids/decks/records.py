"""The syntax of Eclipse GRDECL text: keywords, and records that end in a slash."""

import re
from collections.abc import Iterator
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
_FIRST_WORD = re.compile(r"^[^\S\n]*([A-Za-z][\w+-]*)(?!\S)", re.MULTILINE)
_END_OF_SKIP = re.compile(r"^[^\S\n]*ENDSKIP\b", re.MULTILINE | re.IGNORECASE)
_CHARACTERS_AT_ONCE = 2**20
"""Text is split into words a megabyte at a time, since a list of words takes many times its text."""

type Items = list[str | None]
"""The words of a record, with None for a default."""


def item(items: Items, index: int) -> str | None:
    """A record's item in capitals. A record that ends early leaves the rest to their defaults."""
    word = items[index] if index < len(items) else None
    return word and word.upper()


def is_grdecl(text: str) -> bool:
    """A keyword near the start and the end of a record near either end; or Eclipse's own keywords."""
    head = re.sub(r"(?m)--.*|^#.*", "", text[:200_000])
    if re.search(r"^\s*(?:RUNSPEC|SPECGRID|DIMENS|INCLUDE|EQUALS|COPY|MULTIPLY)\s*$", head, re.MULTILINE):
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
        self._counted = (0, 1)

    def error(self, cause: str, position: int | None = None) -> InputError:
        """An error that names the line of this position, by default that of the current keyword."""
        position = self._keyword_position if position is None else position
        start, line = self._counted if self._counted[0] <= position else (0, 1)
        line += self._text.count("\n", start, position)
        self._counted = (position, line)
        return InputError(f"line {line:,}: {cause}", file=self.path)

    def keyword(self) -> str | None:
        """Move past the next keyword and give it, or None at the end of the text."""
        while word := _WORD.search(self._text, self._position):
            self._position = word.end()
            if word[0] == "/" or word[0].startswith("=="):
                self.skip_line()
            elif _KEYWORD.fullmatch(word[0]):
                self._keyword, self._keyword_position = word[0].upper(), word.start()
                return self._keyword
            else:
                raise self.error(f"expected a keyword but found {shown(word[0])}", word.start())
        return None

    def next_heading(self) -> str | None:
        """Like `keyword`, but passes over lines of data: it gives the next name that starts a line."""
        word = _FIRST_WORD.search(self._text, self._position)
        if word is None:
            return None
        self._position, self._keyword, self._keyword_position = word.end(), word[1].upper(), word.start(1)
        return self._keyword

    def back_to_keyword(self) -> None:
        """Return to just after the current keyword."""
        self._position = self._keyword_position + len(self._keyword)

    def skip_remark(self) -> None:
        """Pass over words beside a keyword, as the simulator does, unless they look like its data."""
        end = self._text.find("\n", self._position)
        rest = self._text[self._position : end if end >= 0 else None]
        if "/" not in rest and "'" not in rest and not self.numbers_follow():
            self.skip_line()

    def skip_block(self) -> bool:
        """Move past the next ENDSKIP, and say whether there is one."""
        end = _END_OF_SKIP.search(self._text, self._position)
        self._position = end.end() if end else len(self._text)
        return end is not None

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

    def items(self) -> Items:
        """A record of a few words. ``2*`` gives two Nones, which stand for defaults."""
        items: Items = []
        for word in _WORD.finditer(self._text, *self.span()):
            repeat = _REPEAT.fullmatch(word[0])
            count, text = (int(repeat[1]), repeat[2]) if repeat else (1, word[0])
            if len(items) + count > 100:
                raise self.error(f"a record of {self._keyword} is too long; is its closing / missing?")
            items += [text.strip("'\" ") or None] * count
        return items

    def table(self) -> Iterator[Items]:
        """The records up to an empty one."""
        while items := self.items():
            yield items

    def whole(self, item: str | None) -> int:
        """An item that must be a whole number."""
        if item is None or not re.fullmatch(r"\+?\d{1,18}", item):
            raise self.error(f"{shown(item or '1*')} is not a whole number")
        return int(item)

    def real(self, item: str | None, default: float | None = None) -> float:
        """An item that must be a number, unless it is left out and has a default."""
        value = default if item is None else number(item)
        if value is None:
            raise self.error(f"{shown(item or '1*')} in {self._keyword} is not a number")
        return value

    def values(self) -> Floats:
        """A record of numbers, with NaN for defaults."""
        start, end = self.span()
        parts, total = [], 0
        while start < end:
            stop = self._text.find("\n", start + _CHARACTERS_AT_ONCE, end) + 1 or end
            values, counts = _quickly(self._text[start:stop]) or self._word_by_word(start, stop)
            total += sum(counts)
            if total > MAX_CELLS:
                raise self.error(f"{self._keyword} has over {MAX_CELLS:,} values, the limit on cells")
            parts.append(np.repeat(values, counts) if len(counts) == len(values) else values)
            start = stop
        return np.concatenate(parts) if parts else np.empty(0)

    def _word_by_word(self, start: int, stop: int) -> tuple[Floats, list[int]]:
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


def _quickly(text: str) -> tuple[Floats, list[int]] | None:
    """Plain numbers and how often each is repeated, or their total count if none is. None: look closer."""
    words = text.split()
    counts = [1] * len(words) if "*" in text else [len(words)]
    for at in [at for at, word in enumerate(words) if "*" in word] if "*" in text else ():
        count, _, value = words[at].partition("*")
        if not count.isdecimal() or len(count) > 18:
            return None
        counts[at], words[at] = int(count), value or "nan"
    values = plain_numbers(words)
    return None if values is None else (values, counts)
