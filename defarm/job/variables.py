"""A block's `variables`, `integrality` and `x0`, checked and put as results store them."""

import json
import math
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from defarm.errors import DefarmError
from defarm.job.keys import VariableKeys, as_list
from defarm.job.validation import checked, with_known_keys, within
from defarm.usercode.calling.variables import Variable
from defarm.words import counted


def _choices(choices: list[Any]) -> list[Any]:
    is_plain = all(
        type(each) in (str, bool, int) or (type(each) is float and math.isfinite(each))
        for each in choices
    )
    if not is_plain:
        raise DefarmError("choices: must be numbers, text, true or false")
    if len(set(map(json.dumps, choices))) < len(choices):
        raise DefarmError("choices: one of them is there twice")
    return choices


def _check_whole(pair: list[float]) -> None:
    if math.ceil(pair[0]) > math.floor(pair[1]):
        raise DefarmError(f"there is no whole number between its bounds, {pair}")
    if max(map(abs, pair)) > 2**51:
        raise DefarmError("the bounds of a whole number may be at most 2e15 in size")


def read_variable(name: str, written: Any) -> tuple[list[float], Variable]:
    table = written if isinstance(written, Mapping) else {"bounds": written}
    keys = checked(VariableKeys, with_known_keys(table, VariableKeys.model_fields))
    if keys.choices is not None:
        if others := keys.model_fields_set - {"choices"}:
            raise DefarmError(f"choices cannot go with {min(others)}")
        return [0.0, len(keys.choices) - 1.0], {"name": name, "choices": _choices(keys.choices)}
    if keys.bounds is None:
        raise DefarmError("it needs bounds = [lower, upper], or choices")
    if keys.log and keys.bounds[0] < 1e-300:
        raise DefarmError(f"a log scale needs positive bounds; got {keys.bounds}")
    if keys.integer:
        _check_whole(keys.bounds)
    variable: Variable = {"name": name}
    if keys.log:
        variable["log"] = True
    if keys.integer:
        variable["integer"] = True
    return keys.bounds, variable


def read_variables(table: Mapping[str, Any]) -> tuple[list[list[float]], list[Variable]]:
    """Returns the variables' bounds, and the rest of what is said about each."""
    found = []
    for name, written in table.items():
        with within(f"variables.{name}"):
            found.append(read_variable(name, written))
    return [pair for pair, _ in found], [variable for _, variable in found]


def read_integrality(flags: list[bool] | None, boxes: list[Any], n: int) -> list[bool] | None:
    """Returns a flag for each variable, or None if none is set. A single flag stands for all."""
    if flags and len(flags) not in (1, n):
        raise DefarmError(
            f"integrality has {counted(len(flags), 'entry', 'entries')}, but the dimension is {n}"
        )
    if not (flags and any(flags)):
        return None
    flags = flags * (n // len(flags))
    for box in boxes:
        for j in np.flatnonzero(flags):
            with within(f"integrality: variable {j + 1}"):
                _check_whole(box[j] if isinstance(box[0], list) else box)
    return flags


def _coordinate(value: Any, pair: list[float], variable: Variable, is_whole: bool) -> float:
    if choices := variable.get("choices"):
        if value not in choices:
            raise DefarmError(f"{reprlib.repr(value)} is not among its choices")
        return float(choices.index(value))
    if type(value) not in (int, float):
        raise DefarmError(f"must be a number; got {reprlib.repr(value)}")
    if not pair[0] <= value <= pair[1]:
        raise DefarmError(f"{reprlib.repr(value)} is outside its bounds, {pair}")
    if is_whole and value != round(value):
        raise DefarmError(f"must be a whole number; got {value}")
    return float(value)


def read_x0(
    written: Any,
    bounds: list[Any],
    n: int,
    variables: list[Variable] | None,
    flags: list[bool] | None,
) -> list[list[float]] | None:
    """Returns the starting points. A job gives one or several, each a list or a table by name."""
    if written is None:
        return None
    points = as_list(written)
    if not points or not isinstance(points[0], list | Mapping):
        points = [points]
    pairs = np.broadcast_to(bounds, (n, 2)).tolist()
    rows: list[list[float]] = []
    for point in points:
        if isinstance(point, Mapping):
            if not variables:
                raise DefarmError("x0: a table needs `variables`; write a list of numbers")
            names = [variable["name"] for variable in variables]
            with within("x0"):
                given = with_known_keys(point, names)
            if absent := [name for name in names if name not in given]:
                raise DefarmError(f"x0: {absent[0]} is missing")
            point = [given[name] for name in names]
        point = as_list(point)
        if len(point) != n:
            raise DefarmError(
                f"x0: a point has {counted(len(point), 'value')}, but the dimension is {n}"
            )
        rows.append([])
        for j, variable in enumerate(variables or [{}] * n):
            name = variable.get("name", f"variable {j + 1}")
            with within(f"x0: {name}"):
                is_whole = flags[j] if flags else variable.get("integer", False)
                rows[-1].append(_coordinate(point[j], pairs[j], variable, is_whole))
    return rows
