"""The operators and functions of expressions, on floats and arrays of floats.

Truth values are the floats 0 and 1. NaN stands for the error Python would raise: it passes through
every operation, except from an operand that Python would not have evaluated.
"""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

type Operation = Callable[..., Any]
"""A function of an expression, which acts on arrays element by element."""


def _keeping_nan(result: Any, *operands: Any) -> Any:
    for operand in operands:
        undefined = np.isnan(operand)
        if undefined.any():
            result = np.where(undefined, np.nan, result)
    return np.asarray(result, dtype=float)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two values at each point. A condition that is NaN gives NaN."""
    return _keeping_nan(np.where(condition != 0, if_true, if_false), condition)


class ComparisonChain:
    """a < b <= c means a < b and b <= c."""

    def __init__(self, tests: list[Operation]) -> None:
        self.tests = tests

    def __call__(self, *operands: Any) -> Any:
        result = None
        for test, left, right in zip(self.tests, operands, operands[1:], strict=False):
            holds = _keeping_nan(test(left, right), left, right)
            result = holds if result is None else where(result, holds, 0.0)
        return result


def comparisons(function: Operation) -> list[Operation]:
    """The tests of a `ComparisonChain`, and none for any other function."""
    return function.tests if isinstance(function, ComparisonChain) else []


def _near(first: Any, second: Any, tolerance: Any) -> Any:
    distance = np.abs(first - second)
    round_off = 1e-14 * np.minimum(np.abs(first), np.abs(second))
    return _keeping_nan(distance <= tolerance + round_off, distance, tolerance)


def _special(name: str) -> Operation:
    def function(value: Any) -> Any:
        from scipy import special

        return getattr(special, name)(value)

    return function


COMPARISONS: dict[type, Operation] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
"""The operation for each comparison of Python's syntax tree."""
OPERATORS: dict[type, Operation] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: lambda value: _keeping_nan(value == 0, value),
    ast.And: lambda first, second: where(first, second, 0.0),
    ast.Or: lambda first, second: np.where(first != 0, first, second),
}
"""The operation for each other operator of Python's syntax tree."""

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OF_ONE = ("sqrt", "exp", "log", "log10", "abs", "floor", "ceil", "round", "sign", *_TRIGONOMETRIC)
_RARER = ("cbrt", "log2", "log1p", "expm1", "trunc", "fabs", "radians", "degrees")
_INVERSES = tuple(prefix + name for prefix in ("a", "arc") for name in _TRIGONOMETRIC)
_OF_TWO = ("atan2", "arctan2", "hypot", "pow", "mod", "fmod", "minimum", "maximum")

FUNCTIONS: dict[str, tuple[Operation, int | None]] = {
    "where": (where, 3),
    "near": (_near, 3),
    "min": (np.minimum, None),
    "max": (np.maximum, None),
    "clip": (np.clip, 3),
    **{name: (getattr(np, name), 1) for name in _OF_ONE},
    **{name: (getattr(np, name), 2) for name in _OF_TWO},
    **{name: (getattr(np, name), 1) for name in _INVERSES + _RARER},
    **{name: (_special(name), 1) for name in ("erf", "erfc")},
    "ln": (np.log, 1),
    "int": (np.trunc, 1),
}
"""Each function and its number of arguments; None means two or more."""
