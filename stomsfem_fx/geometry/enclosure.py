"""Bounds of an expression over boxes, by interval arithmetic. They may be too wide, but never too narrow."""

import ast
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from stomsfem_fx.case.expressions import run
from stomsfem_fx.case.operations import FUNCTIONS, OPERATORS, comparisons, where
from stomsfem_fx.case.syntax import Step

type Range = tuple[Any, Any]
"""The least and the greatest value: numbers, or arrays with an entry for each box."""

_ANYTHING = (-np.inf, np.inf)
_RISING = "positive exp expm1 floor ceil round sign trunc cbrt sinh tanh arctan arcsinh radians degrees"
_MONOTONE = {getattr(np, name) for name in f"{_RISING} add minimum maximum clip".split()}
_RISING_FROM_ZERO = {np.sqrt, np.log, np.log2, np.log10}


def enclose(steps: Sequence[Step], ranges: dict[str, Range]) -> Range:
    """Bounds of the steps' value, given those of each name."""
    bounds: Range = run(steps, lambda step: ranges.get(step, (step, step)), _apply)
    return bounds


def _apply(function: Any, *operands: Range) -> Range:
    low, high = _bounds(function, *operands)
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN says nothing


def _bounds(function: Any, *operands: Range) -> Range:
    first, last = operands[0], operands[-1]
    if function in _MONOTONE or function is FUNCTIONS["erf"][0]:
        return function(*(low for low, _ in operands)), function(*(high for _, high in operands))
    if tests := comparisons(function):
        return reduce(_product, map(_compare, tests, operands, operands[1:]))
    if function in _RISING_FROM_ZERO:
        return function(np.maximum(first[0], 0)), function(np.maximum(first[1], 0))
    if function is FUNCTIONS["near"][0]:
        distance = _size(_bounds(np.subtract, first, operands[1]))
        return _compare(np.less_equal, distance, (last[0], last[1] + 1e-14 * _size(first)[1]))
    match function:
        case np.negative:
            return -first[1], -first[0]
        case np.subtract:
            return first[0] - last[1], first[1] - last[0]
        case np.multiply:
            return _product(first, last)
        case np.divide:
            return _product(first, _inverse(last))
        case np.floor_divide:
            return _bounds(np.floor, _product(first, _inverse(last)))
        case np.absolute | np.fabs:
            return _size(first)
        case np.hypot | np.cosh:
            return function(*(_size(one)[0] for one in operands)), function(
                *(_size(one)[1] for one in operands)
            )
        case np.power if np.ndim(last[0]) == 0 and last[0] == last[1]:
            return _power(first, float(last[0]))
        case np.mod if np.ndim(last[0]) == 0 and last[0] == last[1] > 0:
            unbroken = first[0] // last[0] == first[1] // last[0]
            return np.where(unbroken, first[0] % last[0], 0), np.where(unbroken, first[1] % last[0], last[0])
        case np.sin | np.cos:  # the slope is at most 1
            centre, reach = function((first[0] + first[1]) / 2), (first[1] - first[0]) / 2
            return np.fmax(centre - reach, -1), np.fmin(centre + reach, 1)
    return _logic(function, operands)


def _logic(function: Any, operands: tuple[Range, ...]) -> Range:
    """Each of these chooses between two values by its first operand."""
    zero, one = (0.0, 0.0), (1.0, 1.0)
    branches = {
        where: operands[1:],
        OPERATORS[ast.And]: (operands[-1], zero),
        OPERATORS[ast.Or]: (operands[0], operands[-1]),
        OPERATORS[ast.Not]: (zero, one),
    }
    if function not in branches:
        return _ANYTHING
    (least, most), (if_true, if_false) = _size(operands[0]), branches[function]
    either = np.minimum(if_true[0], if_false[0]), np.maximum(if_true[1], if_false[1])
    low, high = (np.where(least > 0, if_true[i], np.where(most > 0, either[i], if_false[i])) for i in (0, 1))
    return low, high


def _compare(test: Any, left: Range, right: Range) -> Range:
    if test in (np.less, np.less_equal):
        return 1.0 * test(left[1], right[0]), 1.0 * test(left[0], right[1])
    if test in (np.greater, np.greater_equal):
        return 1.0 * test(left[0], right[1]), 1.0 * test(left[1], right[0])
    low, high = _product(_compare(np.less_equal, left, right), _compare(np.greater_equal, left, right))
    return (low, high) if test is np.equal else (1 - high, 1 - low)


def _size(value: Range) -> Range:
    return np.maximum(np.maximum(value[0], -value[1]), 0.0), np.maximum(-value[0], value[1])


def _product(first: Range, second: Range) -> Range:
    corners = [one * other for one in first for other in second]
    return reduce(np.fmin, corners), reduce(np.fmax, corners)


def _inverse(value: Range) -> Range:
    signed = _size(value)[0] > 0
    return np.where(signed, np.divide(1, value[1]), -np.inf), np.where(signed, np.divide(1, value[0]), np.inf)


def _power(base: Range, exponent: float) -> Range:
    if exponent < 0:
        return _inverse(_power(base, -exponent))
    low, high = base if exponent % 2 == 1 else _size(base)
    return np.power(low, exponent), np.power(high, exponent)
