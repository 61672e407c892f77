"""The numbers under an array's control line, as Fortran reads them: free, in fixed columns, or binary."""

import re
import struct
from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import shown
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.numbers import number, plain_numbers
from stomsfem_fx.limits import check_cell_count

_FIXED = re.compile(
    r"\((?:(?P<scale>-?\d)P,?)?(?P<count>[1-9]\d{0,8})?\(?(?:(?P<inner_scale>-?\d)P,?)?"
    r"(?P<kind>E[SN]?|[FGDI])(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d\d?)(?:E\d)?)?\)?\)"
)
_BINARY_LAYOUTS = ((52, "<f8"), (52, "<i4"), (44, "<f4"))
"""A header's bytes and a value's type: MODFLOW 6's reals and integers, and the older single precision."""


def free_values(lines: Sequence[str]) -> Floats:
    """Numbers between spaces or commas, where ``3*1.5`` repeats one."""
    text = "\n".join(lines)
    if "," in text and re.search(r",[ \t]*,", text):
        raise InputError("a value is left out between two commas")
    words = text.replace(",", " ").split()
    if (plain := plain_numbers(words)) is not None:
        return plain
    counts, values = [], []
    for word in words:
        count, star, spelled = word.rpartition("*")
        if (value := number(spelled)) is None or (star and not re.fullmatch(r"[1-9]\d{0,17}", count)):
            raise InputError(f"{shown(word)} is not a number")
        counts.append(int(count or 1))
        values.append(value)
    check_cell_count(sum(counts))
    return np.repeat(values, counts)


def formatted_values(lines: Sequence[str], form: str) -> Floats:
    """Numbers in a Fortran format such as ``(10E12.4)``, whose fields may touch, or in ``(FREE)``."""
    form = form.upper().replace(" ", "")
    if form in ("", "(FREE)", "(*)"):
        return free_values(lines)
    if not (parts := _FIXED.fullmatch(form)):
        raise InputError(f"the format {shown(form)} is not read; use one such as (10E12.4), or (FREE)")
    width, decimals = int(parts["width"]), 0 if parts["kind"] == "I" else int(parts["decimals"] or 0)
    scale = int(parts["scale"] or parts["inner_scale"] or 0)
    values = []
    for line in lines:
        line = line[: int(parts["count"] or 1) * width].rstrip()
        for start in range(0, len(line), width):
            field = line[start : start + width].strip() or "0"
            if (value := number(field)) is None:
                raise InputError(
                    f"{shown(field)} is not a number in the columns of the format {form}; "
                    "if the numbers are just separated by spaces, write (FREE)"
                )
            # Fortran implies a missing decimal point, and applies the P factor where there is no exponent.
            shift = decimals * ("." not in field) + scale * (not field.strip("+-.0123456789"))
            values.append(value / 10.0**shift)
    return np.array(values)


def has_implied_point(line: str, form: str) -> bool:
    """Whether a line in this format holds a number such as 125 that stands for 1.25."""
    if not (parts := _FIXED.fullmatch(form.upper().replace(" ", ""))) or parts["kind"] == "I":
        return False
    width = int(parts["width"])
    fields = [
        line[at : at + width] for at in range(0, min(len(line), int(parts["count"] or 1) * width), width)
    ]
    return int(parts["decimals"] or 0) > 0 and any("." not in field and number(field) for field in fields)


def binary_values(data: bytes) -> Floats:
    """The values of one or more records, each under a header that ends in its columns, rows and layer."""
    if data[24:40].strip().upper() in (b"DELR", b"DELC") and len(data) % 8 == 4:
        return np.frombuffer(data, "<f8", offset=52)  # flopy gives these the whole grid's counts
    for header, kind in _BINARY_LAYOUTS:
        records, at, size = [], 0, np.dtype(kind).itemsize
        while at + header < len(data):
            columns, rows, _ = struct.unpack_from("<3i", data, at + header - 12)
            start, at = at + header, at + header + columns * rows * size
            if min(columns, rows) < 1 or at > len(data):
                break
            records.append(np.frombuffer(data, kind, columns * rows, start))
            if at == len(data):
                values = np.concatenate(records)
                # Older files do not tell integers from reals, but small integers make no sensible reals.
                if kind == "<f4" and (np.abs(values.view("<i4").astype(float)) < 2**20).all():
                    values = values.view("<i4")
                return values.astype(float)
    raise InputError("the binary array is cut short or damaged: its length does not agree with its header")
