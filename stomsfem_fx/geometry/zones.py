"""The zones of an expression: the sets that its conditions mark out, and its peaks."""

import ast
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case import operations
from stomsfem_fx.case.expressions import run
from stomsfem_fx.case.frame import Frame
from stomsfem_fx.case.syntax import AXES, TOLERANCE, Call, Step
from stomsfem_fx.geometry.enclosure import enclose

type Steps = tuple[Step, ...]
type Zone = tuple[Steps, ...]
"""Factors with values from 0 to 1. Their product is 1 in the zone, or at the top of the peak."""

_AND, _OR, _NOT = (operations.OPERATORS[name] for name in (ast.And, ast.Or, ast.Not))
_NEGATION = Call(_NOT, 1)
_MOST_COMBINATIONS = 64
"""Intersections of unions multiply. Beyond this many, each member is looked at alone."""
_MOST_FACTORS = 16
"""Likewise for the conditions of one zone, such as that outside all of a long list of wells."""
_FAR = 1e30
"""Beyond any mesh, and its powers do not overflow."""


class Zones(NamedTuple):
    """A zone without factors is all of space."""

    steps: Steps
    """The expression."""
    on: list[Zone]
    """Where its terms are other than zero."""
    off: list[Zone]
    """Where its conditions make it zero."""
    inner: list[Zone]
    """Where its value changes in other ways."""
    is_confined: bool = False
    """Whether it is zero outside the zones of ``on``. Only `find_zones` sets this, and drops all of space."""


@lru_cache(maxsize=256)
def find_zones(text: str, frame: Frame | None = None) -> Zones:
    """Two wells in one expression are two zones, and so are two layers of nested ``where``."""
    found = run((frame or Frame()).steps(text), _leaf, _combine)
    on, off, inner = ([zone for zone in dict.fromkeys(kind) if zone] for kind in found[1:4])
    return Zones(found.steps, on, off, inner, bool(on) and () not in found.on)


def zone_values(zone: Zone, points: Floats, tolerance: float) -> Floats:
    """(points,), with 0 where it is undefined. ``tolerance`` is that of ``near``."""
    names = {"z": 0.0, TOLERANCE: tolerance} | dict(zip(AXES, points.T, strict=False))
    values = np.ones(len(points))
    for factor in zone:
        values *= run(factor, lambda step: names.get(step, step))
    return np.fmax(values, 0.0)


def zone_bounds(zone: Zone, lower: Floats, upper: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Bounds of the zone's values in boxes, whose corners are (boxes, dim)."""
    ranges: dict[str, Any] = {"z": (0.0, 0.0), TOLERANCE: (tolerance, tolerance)}
    ranges.update(zip(AXES, zip(lower.T, upper.T, strict=True), strict=False))
    least, most = np.ones((2, len(lower)))
    for factor in zone:
        low, high = enclose(factor, ranges)
        least, most = least * np.maximum(low, 0), most * np.minimum(high, 1)
    return least, most


def picks_points(zone: Zone) -> bool:
    """Whether it has ``near`` or ``==``, by which one names a midpoint rather than a volume."""
    calls = [step for factor in zone for step in factor if isinstance(step, Call)]
    near = operations.FUNCTIONS["near"][0]
    return any(call.function is near or np.equal in operations.comparisons(call.function) for call in calls)


def is_local(zone: Zone) -> bool:
    """Whether it is like a well or a layer, and not a half space or what is left by other zones."""
    corners = _FAR * (2.0 * np.indices((2, 2, 2)).reshape(3, -1).T - 1)
    return all(factor[-1] != _NEGATION for factor in zone) and not zone_values(zone, corners, 0.0).any()


def _leaf(step: Step) -> Zones:
    return Zones((step,), [], [()], []) if step == 0 else Zones((step,), [()], [], [])


def _combine(function: Any, *operands: Zones) -> Zones:
    first, last = operands[0], operands[-1]
    steps = (*(step for operand in operands for step in operand.steps), Call(function, len(operands)))
    if function is np.multiply and first.steps == last.steps:  # as a square it has tighter bounds
        steps = (*first.steps, 2.0, Call(np.power, 2))
    inner = [zone for operand in operands for zone in operand.inner]
    if function in (np.negative, np.positive, np.absolute):
        return first._replace(steps=steps)
    if function in (np.divide, np.power):
        return Zones(steps, first.on, first.off, inner + last.on + last.off)
    if function in (np.multiply, _AND):
        return Zones(steps, _both(first.on, last.on), first.off + last.off, inner)
    if function is _NOT:
        return Zones(steps, first.off, first.on, inner)
    if function is operations.where:
        on = _both(first.on, operands[1].on) + _both(first.off, last.on)
        return Zones(steps, on, _both(first.on, operands[1].off) + _both(first.off, last.off), inner)
    if function in (np.maximum, np.clip) and (0.0,) in (first.steps, operands[1].steps):
        positive = (
            *(first if first.on else last).steps,
            0.0,
            Call(operations.ComparisonChain([np.greater]), 2),
        )
        return Zones(steps, [(positive,)], [], inner + first.on + last.on)
    if function in (np.add, np.subtract, np.maximum, _OR):
        if not (first.off and last.off):
            inner += first.off + last.off
        elif function is np.subtract and len(first.on) == len(last.on) == 1:  # a layer between two steps
            inner += _both(first.on, last.off) + _both(first.off, last.on)
        return Zones(steps, first.on + last.on, _both(first.off, last.off), inner)
    inner += [zone for operand in operands for zone in operand.on + operand.off if zone]
    if operations.comparisons(function) or function is operations.FUNCTIONS["near"][0]:
        return Zones(steps, [(steps,)], [((*steps, _NEGATION),)], inner)
    if function is np.exp:
        low, top = enclose(first.steps, dict.fromkeys((*AXES, TOLERANCE), (-_FAR, _FAR)))
        if low < -np.sqrt(_FAR) < top < np.sqrt(_FAR):  # the exponent has a top, and falls without end
            peak = (*first.steps, float(top), Call(np.subtract, 2), Call(np.exp, 1))
            return Zones(steps, [(peak,)], [], inner)
    return Zones(steps, [()], [], inner)


def _both(first: list[Zone], second: list[Zone]) -> list[Zone]:
    first, second = list(dict.fromkeys(first)), list(dict.fromkeys(second))
    if min(len(first), len(second)) > 1 and len(first) * len(second) > _MOST_COMBINATIONS:
        return first + second
    return [(one + other)[-_MOST_FACTORS:] for one in first for other in second]
