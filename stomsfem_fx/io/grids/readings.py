"""How a file was read, in a form for summary.json and in words."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.io.grids.laying import extent
from stomsfem_fx.io.grids.shaping import spelled


def reading_of(
    path: Path, how: str, cells: tuple[int, ...], bounds: Floats, values: Floats | None = None, mark: str = ""
) -> dict[str, Any]:
    """``cells`` are the counts along each axis, or one in all. ``bounds`` are (2, dim), on the mesh."""
    entry = {"file": str(path), "read_as": how, "cells": list(cells), "extent": bounds.T.tolist()}
    if values is None:
        return entry
    known = values[np.isfinite(values)]
    span = [float(known.min()), float(known.max())] if len(known) else None
    return entry | {"range": span, "missing": values.size - len(known), "no_data": mark or None}


def in_words(entry: Mapping[str, Any]) -> str:
    """One line for a `reading_of`."""
    parts = [entry["read_as"], f"{spelled(entry['cells'])} cells in {extent(entry['extent'])}"]
    if entry.get("range"):
        parts.append("values {:.6g} to {:.6g}".format(*entry["range"]))
    if "missing" in entry:
        mark = f" (marked {entry['no_data']})" if entry["missing"] and entry["no_data"] else ""
        parts.append(f"{entry['missing']:,} missing{mark}" if entry["missing"] else "none missing")
    return f"{Path(entry['file']).name}: {'; '.join(parts)}"
