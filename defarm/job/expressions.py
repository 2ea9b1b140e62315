"""Arithmetic in `dim` or `D`, such as "max(dim, 30)", for a budget or a population.

Python parses the text, and only the operators and functions listed here are applied. Nothing is
handed to eval.
"""

import ast
import math
import operator
import warnings
from collections.abc import Callable
from functools import lru_cache

from defarm.errors import DefarmError, choose

_LONGEST = 200
_LARGEST = 1e18
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,  # on floats, so 9**9**9 overflows at once
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "min": min,
    "max": max,
    "round": lambda x: math.floor(x + 0.5),  # Python's own would round 2.5 down
    "floor": math.floor,
    "ceil": math.ceil,
    "sqrt": math.sqrt,
    "log": math.log,
}


def _value(node: ast.expr, dim: int) -> float:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            value = number
        case ast.Name(id=name):
            if name.upper() != "D":
                choose("name", name, ["dim"])  # raises for any other
            value = dim
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            value = _OPERATORS[type(op)](_value(operand, dim))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            value = _OPERATORS[type(op)](_value(left, dim), _value(right, dim))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
            value = _FUNCTIONS[name](*(_value(argument, dim) for argument in arguments))
        case _:
            raise SyntaxError
    if not abs(value) <= _LARGEST:  # NaN too
        raise OverflowError
    return float(value)


@lru_cache(maxsize=4096)
def whole_number(expression: int | str, dim: int) -> int:
    """Returns the expression's value at this dimension, rounded down."""
    if isinstance(expression, int):
        return expression
    if len(expression) > _LONGEST:
        raise DefarmError(f"an expression may have at most {_LONGEST} characters")
    try:
        text = " ".join(expression.replace("^", "**").split())
        with warnings.catch_warnings(action="ignore"):  # about a number that runs into a word
            value = _value(ast.parse(text, mode="eval").body, dim)
    except OverflowError:
        raise DefarmError(f"{expression!r} is too large") from None
    except (SyntaxError, TypeError, RecursionError, MemoryError):
        raise DefarmError(
            f"{expression!r} is not plain arithmetic; use numbers, dim, + - * / // % ^ "
            f"and {', '.join(_FUNCTIONS)}"
        ) from None
    except (ValueError, ZeroDivisionError) as error:
        raise DefarmError(f"{expression!r} has no value at dim = {dim}: {error}") from None
    return math.floor(round(value, 6))  # 0.29 * 100 is 29
