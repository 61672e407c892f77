"""From the text of an expression to a checked list of steps for a stack machine."""

import ast
import re
import warnings
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from stomsfem_fx.case import operations
from stomsfem_fx.case.messages import shown, unknown
from stomsfem_fx.errors import InputError
from stomsfem_fx.limits import MAX_EXPRESSION_BRACKETS, MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH

AXES = ("x", "y", "z")
"""The names of the coordinates."""
TOLERANCE = "tolerance of near"
"""The step that stands for the default tolerance of ``near``. No user's name can equal it."""
_CONSTANTS = {"pi": np.pi, "e": np.e, "true": 1.0, "false": 0.0}
_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "*"})
_HINTS: dict[type, str] = {
    ast.BitXor: "write ** for a power, not ^",
    ast.BitAnd: "write 'and', not &",
    ast.BitOr: "write 'or', not |",
    ast.Invert: "write 'not', not ~",
    ast.Tuple: "a comma belongs between a function's arguments only; decimals take a point",
    ast.Attribute: "names have no dots: write sin(x), not np.sin(x)",
    ast.Subscript: "there is no indexing: the coordinates are x, y and z",
}
_TOO_DEEP = f"the expression is nested too deeply; the limit is {MAX_EXPRESSION_DEPTH:,} levels"


class Call(NamedTuple):
    """A step of a parsed expression: it replaces the last values on the stack by a function of them."""

    function: Callable[..., Any]
    """It acts on arrays."""
    arguments: int
    """How many values it takes from the stack."""


type Step = float | str | Call
"""Push a number, push the value of a name, or replace the top of the stack by a function of it."""


@lru_cache(maxsize=4096)
def parse(text: str) -> tuple[Step, ...]:
    """The steps of an expression, with its constant parts worked out. Nothing here recurses."""
    steps: list[Step] = []
    pending: list[tuple[ast.expr | Step, int]] = [(_tree(text), 1)]
    while pending:
        node, depth = pending.pop()
        if depth > MAX_EXPRESSION_DEPTH:
            raise InputError(_TOO_DEEP)
        if isinstance(node, ast.expr):
            step, operands = _translate(node)
            pending += [(step, depth), *((operand, depth + 1) for operand in reversed(operands))]
        elif isinstance(node, Call) and all(isinstance(step, float) for step in steps[-node.arguments :]):
            steps[-node.arguments :] = [_constant(node, steps[-node.arguments :], text)]
        else:
            steps.append(node)
    if isinstance(steps[-1], float) and not np.isfinite(steps[-1]):
        raise InputError(f"{shown(text)} is not a finite number")
    return tuple(steps)


def _tree(text: str) -> ast.expr:
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters; the limit is {MAX_EXPRESSION_LENGTH:,}"
        )
    line = " ".join(re.sub(r"#.*", "", text).translate(_TYPOGRAPHY).split())
    if not line:
        raise InputError("the expression is empty")
    open_brackets = accumulate(1 if mark in "([{" else -1 for mark in re.findall(r"[][(){}]", line))
    if max(open_brackets, default=0) > MAX_EXPRESSION_BRACKETS:
        raise InputError(f"brackets are nested too deeply; the limit is {MAX_EXPRESSION_BRACKETS}")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(line, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(_TOO_DEEP) from None
    except (SyntaxError, ValueError) as error:
        reason, offset = getattr(error, "msg", error), getattr(error, "offset", None)
        where = f" at {line[offset - 1 :][:20]!r}" if offset and 1 < offset <= len(line) else ""
        raise InputError(f"cannot read the expression {shown(line)}{where}: {reason}") from None


def _constant(call: Call, operands: list[Any], text: str) -> float:
    try:
        with np.errstate(all="ignore", over="raise"):
            return float(call.function(*operands))
    except FloatingPointError:
        raise InputError(f"{shown(text)} overflows: a part of it is too large for a number") from None


def _translate(node: ast.expr) -> tuple[Step, list[ast.expr | Step]]:
    """A node's own step, and what must be on the stack before it."""
    match node:
        case ast.Constant(value=int(number) | float(number)):
            if abs(number) > float(np.finfo(float).max):
                raise InputError("the expression holds a number that is too large")
            return float(number), []
        case ast.Name(id=name):
            if name not in AXES and name not in _CONSTANTS:
                raise InputError(unknown("name", name, [*AXES, "pi", "e"]))
            return _CONSTANTS.get(name, name), []
        case ast.UnaryOp(op=operator) if type(operator) in operations.OPERATORS:
            return Call(operations.OPERATORS[type(operator)], 1), [node.operand]
        case ast.BinOp(op=operator) if type(operator) in operations.OPERATORS:
            return Call(operations.OPERATORS[type(operator)], 2), [node.left, node.right]
        case ast.BoolOp(op=operator, values=values):
            return _in_pairs(operations.OPERATORS[type(operator)], values)
        case ast.Compare(ops=tests) if all(type(test) in operations.COMPARISONS for test in tests):
            chain = operations.ComparisonChain([operations.COMPARISONS[type(test)] for test in tests])
            return Call(chain, len(tests) + 1), [node.left, *node.comparators]
        case ast.IfExp():
            return Call(operations.where, 3), [node.test, node.body, node.orelse]
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _function(name, arguments)
        case ast.Call(func=ast.Name(id=name)):
            raise InputError(f"give the arguments of {shown(name)} by position, without names")
    culprit = getattr(node, "op", getattr(node, "func", node))
    advice = "an expression holds only numbers, x, y, z, pi, arithmetic, comparisons and known functions"
    raise InputError(_HINTS.get(type(culprit), advice))


def _function(name: str, arguments: list[ast.expr]) -> tuple[Step, list[ast.expr | Step]]:
    if name not in operations.FUNCTIONS:
        raise InputError(unknown("function", name, operations.FUNCTIONS))
    function, count = operations.FUNCTIONS[name]
    if name == "near" and len(arguments) == 2:
        return Call(function, 3), [*arguments, TOLERANCE]
    if count is None and len(arguments) > 1:
        return _in_pairs(function, arguments)
    if len(arguments) != count:
        wanted = "2 or 3" if name == "near" else count or "2 or more"
        raise InputError(f"{name} takes {wanted} argument{'s' * (count != 1)}, not {len(arguments)}")
    return Call(function, len(arguments)), [*arguments]


def _in_pairs(function: Callable[..., Any], operands: list[ast.expr]) -> tuple[Step, list[ast.expr | Step]]:
    """f(f(a, b), c), so that the stack stays low however many operands there are."""
    call = Call(function, 2)
    before: list[ast.expr | Step] = [operands[0]]
    for operand in operands[1:]:
        before += [operand, call]
    return call, before[:-1]
