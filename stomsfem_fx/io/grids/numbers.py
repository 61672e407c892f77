"""Numbers as text files spell them."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import shown
from stomsfem_fx.errors import InputError

MISSING = frozenset(("", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"))
"""The words, in lower case, that stand for a missing value in a table."""
COORDINATE_ROUNDING = 0.02
"""Of a cell: how far coordinates that are written with few digits may stray."""
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[.,]\d+)?") for mark in ",."}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '\u2019\xa0\u2009\u202f]\d{3})+(?:[.,]\d+)?")


def number(word: str) -> float | None:
    """None unless the word is a number, as Python, Fortran or a word processor writes it."""
    if "_" in word:
        return None
    try:
        return float(word)
    except ValueError:
        word = _FORTRAN_EXPONENT.sub("e", word.replace("\N{MINUS SIGN}", "-"))
    try:
        return float(word)
    except ValueError:
        return None


def plain_numbers(words: Sequence[str]) -> Floats | None:
    """The fast path for long runs of words: None if any needs a closer look."""
    try:
        return None if "_" in "".join(words) else np.array(words, dtype=float)
    except ValueError:
        return None


def is_number(field: str) -> bool:
    """In any country's spelling."""
    return number(re.sub(r"[,.'\u2019\s]", "", field)) is not None


def converter(fields: Sequence[str], semicolons: bool) -> Callable[[str], float | None]:
    """`number` for one table, in all of which either the comma or the point marks decimals."""
    with_commas = [field for field in fields if "," in field and is_number(field)]
    decimal_comma = not all(_GROUPED[","].fullmatch(field) for field in with_commas)
    if with_commas and not decimal_comma and all(field.count(",") == 1 for field in with_commas):
        decimal_comma = not any("." in field and is_number(field) for field in fields)
        if decimal_comma and not semicolons:
            raise InputError(
                f"the comma in {shown(with_commas[0])} may mark decimals or thousands; "
                "write decimals with a point, and no thousands separators"
            )
    decimal, thousands = (",", ".") if decimal_comma else (".", ",")

    def convert(field: str) -> float | None:
        if _SPACED.fullmatch(field):
            field = re.sub(r"[^-+\d.,]", "", field)
        if thousands in field:
            # Among decimal commas, "2.500" is as likely a slip for 2,5 as it is 2500.
            if not _GROUPED[thousands].fullmatch(field) or (decimal_comma and decimal not in field):
                return None
            field = field.replace(thousands, "")
        return number(field.replace(decimal, "."))

    return convert


def last_digit(values: Floats) -> float:
    """The largest power of ten, up to 1, of which all are multiples: the precision they were written with."""
    decimals = (np.format_float_positional(value, trim="-").partition(".")[2] for value in values)
    return 10.0 ** -max(map(len, decimals))
