"""The keywords that do arithmetic on a deck's arrays, in boxes or in numbered regions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import shown
from stomsfem_fx.io.grids.decks.arrays import STARTS_AT_ONE, Box, DeckArrays
from stomsfem_fx.io.grids.decks.keywords import UNSUPPORTED
from stomsfem_fx.io.grids.decks.records import DeckRecords, Items, item
from stomsfem_fx.io.grids.decks.reservoir import TRANSMISSIBILITY

# The functions of OPERATE: the new values from the old ones r, another array x, and two numbers.
_FUNCTIONS: dict[str, Callable[[Floats, Floats, float, float], Any]] = {
    "MULTA": lambda r, x, a, b: a * x + b,
    "POLY": lambda r, x, a, b: r + a * x**b,
    "SLOG": lambda r, x, a, b: 10 ** (a + b * x),
    "LOG10": lambda r, x, a, b: np.log10(x),
    "LOGE": lambda r, x, a, b: np.log(x),
    "INV": lambda r, x, a, b: 1 / x,
    "MULTX": lambda r, x, a, b: a * x,
    "ADDX": lambda r, x, a, b: a + x,
    "COPY": lambda r, x, a, b: x,
    "MAXLIM": lambda r, x, a, b: np.minimum(a, x),
    "MINLIM": lambda r, x, a, b: np.maximum(a, x),
    "MULTP": lambda r, x, a, b: a * x**b,
    "ABS": lambda r, x, a, b: np.abs(x),
    "MULTIPLY": lambda r, x, a, b: r * x,
    "EQUALS": lambda r, x, a, b: np.full_like(r, a),
}
_WITH_A_NUMBER = {
    "EQUALS": "EQUALS",
    "ADD": "ADDX",
    "MULTIPLY": "MULTX",
    "MINVALUE": "MINLIM",
    "MAXVALUE": "MAXLIM",
}
_IN_REGIONS = {"EQUALREG": "EQUALS", "ADDREG": "ADD", "MULTIREG": "MULTIPLY", "COPYREG": "COPY"}
_REGION_ARRAYS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}
EDITS = frozenset((*_WITH_A_NUMBER, *_IN_REGIONS, "COPY", "OPERATE", "OPERATER"))
"""The keywords that `edit` obeys."""


class _Edit(NamedTuple):
    target: str
    function: str
    source: str
    a: float = 0.0
    b: float = 0.0


def edit(keyword: str, records: DeckRecords, arrays: DeckArrays, default_regions: str, strict: bool) -> None:
    """Obey each record. Unless ``strict``, using an array that was never given spoils only the result."""
    box, reservoir = arrays.box, arrays.reservoir
    for items in records.table():
        change, region = _parsed(keyword, items, records), None
        if keyword == "OPERATER":
            box, region = None, (item(items, 6) or "OPERNUM", records.whole(item(items, 1)))
        elif keyword in _IN_REGIONS:
            name = _REGION_ARRAYS.get(item(items, 3) or "", item(items, 3) or default_regions)
            box, region = None, (name, records.whole(item(items, 2)))
        else:
            box = arrays.box_of(items[1:7] if keyword == "OPERATE" else items[2:], box, records)

        needed = [change.source] * (change.function != "EQUALS") + ([region[0]] if region else [])
        lacking = [
            name for name in needed if name not in reservoir.arrays and not STARTS_AT_ONE.fullmatch(name)
        ]
        computed = [name for name in needed if TRANSMISSIBILITY.fullmatch(name)]
        if UNSUPPORTED.fullmatch(change.target) or change.target in ("ZCORN", "COORD"):
            raise records.error(f"{keyword} of {change.target} is not supported")
        if TRANSMISSIBILITY.fullmatch(change.target):
            if change.function != "MULTX" or change.source != change.target:
                reservoir.flow_changes.append(records.error(f"{keyword} sets {change.target} on faces"))
                continue
        elif computed:
            reservoir.unknown[change.target] = records.error(f"{computed[0]} is known only to the simulator")
            continue
        if change.source in ("PORV", "DEPTH") and change.function != "EQUALS":
            _edit_computed(change, keyword, records, arrays)
        elif lacking:
            fault = records.error(
                f"{keyword} uses {shown(lacking[0])}, which the file has not given before it"
            )
            if strict:
                raise fault
            reservoir.unknown[change.target] = fault
        elif spoilt := [name for name in needed if name in reservoir.unknown]:
            reservoir.unknown[change.target] = reservoir.unknown[spoilt[0]]
        else:
            _apply(change, box, region, records, arrays)


def _edit_computed(change: _Edit, keyword: str, records: DeckRecords, arrays: DeckArrays) -> None:
    """Scaling the pore volume leaves a steady flow as it is, unless it makes cells inactive."""
    reservoir = arrays.reservoir
    fault = records.error(f"{keyword} uses {change.source}, which is known only to the simulator")
    reservoir.unknown[change.target] = fault
    grows = change.function == "MULTX" and change.a > 0 and not reservoir.least_pore_volume
    if change.target == "PORV" and not grows:
        reservoir.unknown["ACTNUM"] = fault


def _parsed(keyword: str, items: Items, records: DeckRecords) -> _Edit:
    first, second = item(items, 0), item(items, 1)
    if keyword.startswith("OPERATE"):
        at = 7 if keyword == "OPERATE" else 2
        function, source = item(items, at), item(items, at + 1)
        if not first or not source or function not in _FUNCTIONS or function == "EQUALS":
            raise records.error(f"a record of {keyword} needs two arrays and a known function")
        return _Edit(first, function, source, *(records.real(item(items, at + n), 0.0) for n in (2, 3)))
    if not first or not second:
        raise records.error(f"each record of {keyword} needs two items; is its closing / missing?")
    keyword = _IN_REGIONS.get(keyword, keyword)
    if keyword == "COPY":
        return _Edit(second, "COPY", first)
    return _Edit(first, _WITH_A_NUMBER[keyword], first, records.real(second))


def _apply(
    change: _Edit, box: Box, region: tuple[str, int] | None, records: DeckRecords, arrays: DeckArrays
) -> None:
    source = arrays.part(change.source, box, records)
    target = arrays.part(change.target, box, records, like=source)
    chosen = arrays.part(region[0], None, records) == region[1] if region else np.ones(target.shape, bool)
    if not source.shape == target.shape == chosen.shape:
        raise records.error(f"the arrays that give {change.target} have different numbers of values")
    with np.errstate(all="ignore"):
        np.copyto(target, _FUNCTIONS[change.function](target, source, change.a, change.b), where=chosen)
