"""samples.csv: a header, then each sample's outputs in the shortest digits that read back exactly."""

import re
from collections.abc import Sequence
from pathlib import Path

from pydantic_core import to_json

from stomsfem_fx.arrays import Floats

_VALUES_AT_ONCE = 1 << 16
"""Values formatted at once, which keeps the text in memory near a megabyte."""


def write_samples(path: Path, columns: Sequence[str], table: Floats) -> None:
    """``table`` is (samples, columns)."""
    rows = max(1, _VALUES_AT_ONCE // max(1, len(columns)))
    with open(path, "wb") as file:
        file.write(",".join(map(_as_text, columns)).encode(errors="replace") + b"\n")
        for start in range(0, len(table), rows):
            # Several times faster than repr, with the same digits.
            nested = to_json(table[start : start + rows].tolist())
            file.write(nested[2:-2].replace(b"],[", b"\n") + b"\n")


def _as_text(name: str) -> str:
    """An apostrophe stops a formula, also one that a spreadsheet would find by splitting at semicolons."""
    name = re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", name)
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', name) else name
