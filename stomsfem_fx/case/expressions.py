"""Values of an expression at points."""

from collections.abc import Callable, Sequence
from operator import call
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.frame import Frame
from stomsfem_fx.case.messages import position, shown
from stomsfem_fx.case.syntax import AXES, TOLERANCE, Call, Step
from stomsfem_fx.errors import InputError

_POINTS_IN_CACHE = 16_384
"""Points evaluated at once: an array of them takes 128 kB, so intermediate results stay in the cache."""
_NEAR = 1e-6
"""Of the domain's shortest side: wide enough for coordinates stored in single precision."""


def evaluate(
    text: str, points: Floats, key: str, bounds: Floats | None = None, frame: Frame | None = None
) -> Floats:
    """(n, dim) points -> (n,) finite values. In two dimensions z is 0, unless ``frame`` says otherwise.

    ``bounds``, by default those of the points, set the tolerance of ``near``.
    """
    try:
        steps = (frame or Frame()).steps(text)
    except InputError as error:
        raise InputError(error.cause, key) from None
    names: dict[str, Any] = dict.fromkeys(AXES, 0.0)
    if TOLERANCE in steps and len(points):
        names[TOLERANCE] = near_tolerance(points if bounds is None else bounds)
    values = np.empty(len(points))
    for start in range(0, len(points), _POINTS_IN_CACHE):
        part = slice(start, start + _POINTS_IN_CACHE)
        names.update(zip(AXES, np.array(points[part].T, dtype=float, order="C"), strict=False))
        values[part] = run(steps, lambda step: names.get(step, step))
    return finite(values, points, shown(text), key)


def run(steps: Sequence[Step], leaf: Callable[[Any], Any], apply: Callable[..., Any] = call) -> Any:
    """Work through the steps, with ``leaf(number or name)`` and ``apply(function, *operands)``."""
    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for step in steps:
            if isinstance(step, Call):
                stack[-step.arguments :] = [apply(step.function, *stack[-step.arguments :])]
            else:
                stack.append(leaf(step))
    return stack[0]


def near_tolerance(bounds: Floats) -> float:
    """The default tolerance of ``near`` in a mesh with these bounds."""
    return _NEAR * _shortest_side(bounds)


def finite(values: Floats, points: Floats, what: str, key: str, file: Any = None) -> Floats:
    """The values, unless one is NaN or infinite."""
    good = np.isfinite(values)
    if good.all():
        return values
    first = int(good.argmin())
    fault = "not a number (NaN)" if np.isnan(values[first]) else "infinite"
    others = len(good) - int(good.sum()) - 1
    more = f" and not finite at {others:,} more point{'s' * (others > 1)}" if others else ""
    raise InputError(f"{what} is {fault} at {position(points[first])}{more}", key, file)


def _shortest_side(points: Floats) -> float:
    sides = np.array([np.ptp(axis) for axis in points.T])
    sides = sides[sides > 1e-9 * sides.max()]
    return float(sides.min()) if len(sides) else float(np.abs(points).max())
