"""Lines above a grid's numbers that say more than its title."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stomsfem_fx.case.messages import shown
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.numbers import number
from stomsfem_fx.io.grids.reader import CellGrid, Request

_NUMBER = r"[\s:=,;\"']+(?:(?:is|of|by)\s+)?([-+]?\.?\d[\d.]*(?:[ed][-+]?\d+)?)"
_NO_DATA = re.compile(
    r"\b(?:no[ _-]?data|missing|null|undef(?:ined)?|_?fill|blank)(?:[ _-]?val(?:ue)?s?)?"
    rf"{_NUMBER}(?!\s*[a-z%\d.])",
    re.IGNORECASE,
)
_FACTOR = re.compile(
    r"(?:^\W*(?:scale|constant|factor|times)|(?:scal\w*|conversion|mult\w*|units?|internal)[ _]*factor"
    rf"|\bmult(?:ipl(?:ier|y|ied))?|\bcnstnt|\bscaled|\bunits(?= of)|[(\[]\s*[x*]){_NUMBER}(?![:\d])",
    re.IGNORECASE,
)
"""Not every scale or factor, for a title may give a length scale or a factor of anisotropy."""
_OFFSET = re.compile(rf"(?:^\W*|add_)offset{_NUMBER}", re.IGNORECASE)
_PROSE = re.compile(
    r"\b(?:(?:constant|scale)\s+[\d.]+\s*(?:[ckm]?m|ft)(?:\s*$|,|\s+[a-z]{3})|\w+\s+\d+\s+(?:cell|well|run|type|zone|layer)s?\b)"
    r"|\bscaled\s+[-\d.]+\s*(?:to|-)\s*[-\d]|^\W*constant\s+[\d.]+\s+[a-z]{2}",
    re.IGNORECASE,
)
"""There the number is a length, a count or the end of a range."""
_OTHER_FORMAT = re.compile(
    r"^\W*(?:(?:ncols|nrows|[xy]ll(?:corner|center))[\s:=,;]+[-\d]|DSAA\b|OPEN/CLOSE\b"
    r"|(?:north|south|EXTERNAL)[\s:=,;]+[-\d.]++(?!\s+[a-z]{2}))"
    r"|\d\s*\((?:\d*P?,?\d*[EFGI]\d+(?:\.\d+)?|FREE)\)",
    re.IGNORECASE,
)
"""The header of a raster, whose rows run from the north, or the control line of a Fortran array."""


def check_titles(lines: Sequence[str]) -> None:
    """Refuse a line that changes what the numbers mean."""
    for line in (_PROSE.sub("", line[:1000]) for line in lines):
        factor, offset = _FACTOR.search(line), _OFFSET.search(line)
        if (
            (factor and number(factor[1]) != 1)
            or (offset and number(offset[1]))
            or _OTHER_FORMAT.search(line)
        ):
            raise InputError(
                f"the line {shown(line.strip())} above the numbers may scale or rearrange them, and is not "
                "understood; apply it to the numbers, or start it with # if it is only a title"
            )


def without_declared(grid: CellGrid, lines: Sequence[str], request: Request) -> CellGrid:
    """With NaN for the numbers that lines such as ``nodata = -1`` say are missing values."""
    found = [number(mark) for line in lines for mark in _NO_DATA.findall(line[:1000])]
    marks = [mark for mark in found if mark is not None and mark not in request.true_values]
    values = np.where(np.isin(grid.values, marks), np.nan, grid.values) if marks else grid.values
    return replace(grid, values=values, no_data=" and ".join(f"{mark:.10g}" for mark in marks))
