"""The ranges of an algorithm's parameters, as a job gives them."""

import difflib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from defarm.errors import DefarmError, choose
from defarm.job.keys import VariableKeys, as_list
from defarm.job.validation import spelling, with_known_keys, within
from defarm.job.variables import read_variable

Values = dict[str, Any]  # of a candidate's parameters

_KEYS = [*VariableKeys.model_fields, "when", "default"]
_STEPS = 10_000  # a real value is rounded to no less than this many steps across its range


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _index_among(choices: list[Any], value: Any) -> int | None:
    """Text matches in any letter case, and 1 matches 1.0, but not true."""

    def forms(each: Any) -> tuple[str, str]:
        return json.dumps(each), json.dumps(float(each) if _is_number(each) else each).lower()

    for exactness in (0, 1):
        for index, choice in enumerate(choices):
            if forms(choice)[exactness] == forms(value)[exactness]:
                return index
    return None


@dataclass(frozen=True)
class Range:
    """A number has a position from 0 to 1 in its range. A choice has its index."""

    name: str
    lower: float = 0.0
    upper: float = 0.0
    log: bool = False
    integer: bool = False
    choices: list[Any] | None = None
    when: dict[str, list[Any]] = field(default_factory=dict)  # the choices that it depends on
    default: Any = None  # in place of the algorithm's

    def is_active(self, values: Values) -> bool:
        return all(
            name in values and _index_among(choices, values[name]) is not None
            for name, choices in self.when.items()
        )

    def _ends(self) -> tuple[float, float]:
        margin = 0.5 if self.integer else 0.0  # so that each integer has its full share
        low, high = self.lower - margin, self.upper + margin
        return (math.log(low), math.log(high)) if self.log else (low, high)

    def value_at(self, position: float) -> Any:
        if self.choices:
            return self.choices[int(position)]
        low, high = self._ends()
        value = low + position * (high - low)
        step = (high - low) / _STEPS
        if self.log:
            value = math.exp(value)
            step *= value
        if self.integer:
            return int(min(max(round(value), self.lower), self.upper))
        return min(max(round(value, math.ceil(-math.log10(step))), self.lower), self.upper)

    def position_of(self, value: Any) -> float | None:
        """Returns None for a value that has no place, such as a default of None."""
        if self.choices:
            return _index_among(self.choices, value)
        if not _is_number(value):
            return None
        low, high = self._ends()
        value = min(max(value, self.lower), self.upper)
        return ((math.log(value) if self.log else value) - low) / (high - low)

    def samples(self) -> list[Any]:
        """Returns values that stand for all: each choice, or the middle and nearly each end."""
        return self.choices or [self.value_at(position) for position in (2e-4, 0.5, 1 - 2e-4)]


def is_range(value: Any) -> bool:
    """A table with none of a range's keys, however misspelt, is a plain algorithm's parameter."""
    return isinstance(value, Mapping) and any(
        difflib.get_close_matches(str(key).lower(), _KEYS, cutoff=0.8) for key in value
    )


def _read_range(name: str, written: Mapping[str, Any]) -> Range:
    table = with_known_keys(written, _KEYS)
    when = table.pop("when", {})
    default = table.pop("default", None)
    if not isinstance(when, Mapping):
        raise DefarmError('when: must be a table, such as { strategy = ["best/1/bin"] }')
    if name.lower() == "population" and "choices" not in table:
        table["integer"] = True
    (lower, upper), said = read_variable(name, table)
    if is_whole := said.get("integer", False):
        lower, upper = math.ceil(lower), math.floor(upper)
    if upper - lower <= 1e-9 * max(abs(lower), abs(upper), 1e-200):
        raise DefarmError("it has only one value, so there is nothing to tune; write just that")
    conditions = {str(key): as_list(choices) for key, choices in when.items()}
    log = said.get("log", False)
    choices = said.get("choices")
    return Range(name, lower, upper, log, is_whole, choices, conditions, default)


def _with_known_conditions(each: Range, ranges: dict[str, Range]) -> Range:
    among = [name for name, other in ranges.items() if other.choices and other is not each]
    when = {}
    for written, wanted in each.when.items():
        if not spelling(written, among):
            raise DefarmError(f"when: {written} is not another parameter with choices")
        name = choose("parameter", written, among)
        if not wanted:
            raise DefarmError(f"when: the list of {name} is empty")
        for value in wanted:
            if not isinstance(value, str | int | float) or ranges[name].position_of(value) is None:
                raise DefarmError(f"when: {value!r} is not among the choices of {name}")
        when[name] = wanted
    return replace(each, when=when)


def read_ranges(table: Mapping[str, Any]) -> tuple[list[Range], Values]:
    """Returns an algorithm's ranges, each after those that it depends on, and its other keys."""
    ranges = {}
    fixed = {}
    for name, value in table.items():
        with within(name):
            if is_range(value):
                ranges[name] = _read_range(name, value)
            elif isinstance(value, list):
                raise DefarmError(
                    "a job for tuning has no sweeps; write { bounds = [lower, upper] } or "
                    "{ choices = [...] }"
                )
            else:
                fixed[name] = value
    if not ranges:
        raise DefarmError("it has nothing to tune; give a range, like F = { bounds = [0.1, 1] }")
    for name, each in ranges.items():
        with within(name):
            ranges[name] = _with_known_conditions(each, ranges)
    graph = TopologicalSorter({name: each.when for name, each in ranges.items()})
    try:
        return [ranges[name] for name in graph.static_order()], fixed
    except CycleError as error:
        raise DefarmError(f"when: {' and '.join(error.args[1][1:])} depend on each other") from None
