"""The line above a MODFLOW array, which says where its values are and what multiplies them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import naming, shown
from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.modflow.array_values import binary_values, formatted_values
from stomsfem_fx.io.grids.modflow.files import FILE_NAME, content, named_file
from stomsfem_fx.io.grids.numbers import number

_NUMBER = r"[-+]?\.?\d[\d.]*(?:[ED]?[-+]?\d{1,3})?"
_FORMAT = r"""['"]?(?P<form>\((?:[^()]|\([^()]*\))*\))['"]?"""
CONTROL = re.compile(
    r"\s*(?:(?:CONSTANT|EXTERNAL)[\s,]+[-+.\d]|OPEN/CLOSE\b|INTERNAL(?:\s*$|[\s,]+(?:FACTOR|IPRN|[-+.\d]))"
    r"|-?\d[-+.\dED\s,]{1,40}['\"]?\(\s*(?:FREE\)|BINARY\)|[-\dPX,( ]*[EFGDI][SN]?\d[\d.,EX) ]*\)))",
    re.IGNORECASE,
)
"""The start of a line that is meant as a control line, even if the rest of it is wrong."""
_WORDED = re.compile(rf"(?:INTERNAL|OPEN/CLOSE[\s,]+{FILE_NAME})(?P<rest>.*)", re.IGNORECASE)
_OLDER = re.compile(rf"[\s,]*(?P<factor>{_NUMBER})[\s,]*(?:{_FORMAT}|$)", re.IGNORECASE)
_UNIT = re.compile(r"\s*(-?\d+)[\s,]")


class Control(NamedTuple):
    """What one control line says."""

    factor: float = 1.0
    """What multiplies the values, or the value itself of a constant."""
    is_constant: bool = False
    form: str = ""
    """The Fortran format, or ``(BINARY)``."""
    file: str | None = None
    is_older: bool = False
    """Whether it is spelled as before MODFLOW 6."""

    def values(self, lines: list[str], folder: Path) -> Floats:
        """The flat array from the lines below, or from the named file. A constant has no dimensions."""
        if lines and (self.is_constant or self.file):
            raise InputError(f"no values belong under this line, but {shown(lines[0].strip())} follows")
        if self.is_constant:
            return np.array(self.factor)
        factor = self.factor or 1.0  # to MODFLOW, a multiplier of 0 is none
        if self.file is None:
            return factor * formatted_values(lines, self.form)
        with naming(None, path := named_file(self.file, folder)):
            if self.form.upper() == "(BINARY)":
                return factor * binary_values(read_bytes(path, None))
            return factor * formatted_values(content(path).split("\n"), self.form)


def is_unit_zero(line: str) -> bool:
    """Whether this is the fixed-format record of a constant, which looks much like a row of numbers."""
    return line[:10] == "0".rjust(10) and number(line[10:20]) is not None and line[20:40].strip() in ("", "0")


def parse_control(line: str) -> Control:
    """Read a control line of MODFLOW 6, or a free or fixed-format record of MODFLOW-2005."""
    first, *others = line.replace(",", " ").split()
    if first.upper() == "CONSTANT":
        if re.search(r"\d,\d", line):
            raise InputError("write the constant's decimals with a point")
        return Control(_factor(others[0]), is_constant=True)
    if worded := _WORDED.match(line.strip()):
        if older := _OLDER.match(worded["rest"]):
            return Control(_factor(older["factor"]), False, older["form"] or "", worded["file"], True)
        return _with_options(worded["rest"].upper().split(), worded["file"])
    if is_unit_zero(line):
        return Control(_factor(line[10:20]), is_constant=True, is_older=True)
    if re.fullmatch(r" +-?\d+", line[:10]) and line[20:].lstrip().startswith("("):
        line = f"{line[:10]} {line[10:20].strip() or 0} {line[20:]}"  # fields may touch, or be blank
    unit = _UNIT.match(line)
    if first.upper() == "EXTERNAL" or (unit and int(unit[1]) < 0):
        raise InputError("the values are in an EXTERNAL unit; name their file with OPEN/CLOSE")
    if not unit or not (older := _OLDER.match(line, unit.end())):
        raise InputError(f"{shown(line.strip())} is not a control line")
    return Control(_factor(older["factor"]), int(unit[1]) == 0, older["form"] or "", None, True)


def _with_options(words: list[str], file: str | None) -> Control:
    control, rest = Control(file=file), iter(words)
    for word in rest:
        if word == "FACTOR":
            control = control._replace(factor=_factor(next(rest, "")))
        elif word == "IPRN":
            next(rest, "")
        elif word == "(BINARY)" and file:
            control = control._replace(form=word)
        elif "IPRN" in words[: words.index(word)] and "FACTOR" not in words[words.index(word) :]:
            continue  # a label
        else:
            raise InputError(f"{shown(word)} is not FACTOR, IPRN or, after a file's name, (BINARY)")
    return control


def _factor(word: str) -> float:
    if (value := number(word)) is None or not np.isfinite(value):
        raise InputError(f"the control line needs a number, not {shown(word)}")
    return value
