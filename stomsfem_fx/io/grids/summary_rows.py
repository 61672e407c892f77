"""Rows of totals or means under a table, which must not be taken for data."""

import re

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError

_LABEL = re.compile(
    r"(?:^|[,;|\t])[ \"']*((?:grand |sub)?totals?|sum(?:me|a)?|gesamt|mean|average|avg|mittelwert|moyenne)"
    r"[ :\"']*(?:$|[,;|\t]| [-+.\d])",
    re.IGNORECASE,
)
_LAST_ROWS = 5
"""A spreadsheet may have a total, a mean, a deviation, a minimum and a maximum."""
_CHANCE = 1e-4
"""A rounded row is refused only if a row of data would come so close with less than this probability."""


def check_labels(lines: list[str], rows: int) -> None:
    """For the last lines of a table of so many rows. Three cases may well be called low, mean and high."""
    found = [match[1] for line in lines[-_LAST_ROWS:] if (match := _LABEL.search(line[:1000]))]
    is_column = len(found) > 1 and len({label.casefold() for label in found}) == 1
    for label in () if is_column else found:
        if rows > 3 or label.casefold() not in ("mean", "average", "avg"):
            raise InputError(
                f"the row {label!r} under the table sums up the others and is not data; delete it"
            )


def check_numbers(values: Floats) -> None:
    """Refuse a row near the end that is the sum or the mean of those above it in every column."""
    for row in range(max(2, len(values) - _LAST_ROWS), len(values)):
        above, own = values[:row], values[row]
        # Designs of experiments have few levels, and often a centre point or a sum of unit rows.
        levels = sum(len(np.unique(column[column != 0][:100])) - 1 for column in above.T if column.any())
        if levels < 2 or (row < len(values) - 1 and row < _LAST_ROWS) or not np.isfinite(values).all():
            continue
        middle = (above.min(axis=0) + above.max(axis=0)) / 2
        for name, terms in (("totals", row), ("means", 1)):
            summary = terms * above.mean(axis=0)
            is_centre = np.allclose(summary, middle, rtol=0, atol=1e-9 * np.abs(above).max())
            if not is_centre and _agree(own, summary, above, terms):
                raise InputError(
                    f"data row {row + 1} looks like a row of {name} of those above it; delete it, or move it "
                    "to the top if it is data"
                )


def _agree(own: Floats, summary: Floats, above: Floats, terms: int) -> bool:
    """To round-off, or to the digits that are written where that can hardly be chance."""
    error, spread = np.abs(own - summary), np.ptp(above, axis=0)
    if (error <= 1e-9 * np.abs(summary)).all():
        return True
    if (error > spread / 4 + 0.01 * np.abs(summary)).any():
        return False
    # The summary may have been made before the entries were rounded, and may show fewer digits than they do.
    unit = np.array([_last_digit(column) for column in np.vstack([above[-20:], own]).T])
    shown = np.array([_last_digit(np.array([value])) for value in own])
    allowed = unit * terms**0.5 + 0.5 * np.where(shown <= 0.1 * spread, shown, 0)
    is_outlier = np.abs(own - above.mean(axis=0)) > 2 * spread
    chances = np.minimum(2 * allowed[spread > 0] / spread[spread > 0], 1)
    return bool((error <= allowed).all() and (chances.prod() < _CHANCE or (terms > 1 and is_outlier.all())))


def _last_digit(values: Floats) -> float:
    """The largest power of ten, up to 1, of which all are multiples."""
    return min(
        10.0 ** -len(np.format_float_positional(value, trim="-").partition(".")[2]) for value in values
    )
