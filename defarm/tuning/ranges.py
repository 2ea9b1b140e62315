"""The ranges of an algorithm's parameters, as a job gives them.

A range is written as a model's variable is, with `when` and `default` besides. `sampling.py` draws
positions, and a `Range` turns those into values and back.
"""

import difflib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter

from defarm.errors import DefarmError, choose
from defarm.job.keys import VariableKeys, as_list
from defarm.job.validation import Written, spelling, with_known_keys, within
from defarm.job.variables import read_variable

Values = dict[str, Written]  # of a candidate's parameters

_KEYS = [*VariableKeys.model_fields, "when", "default"]
_STEPS = 10_000  # a real value is rounded to no less than this many steps across its range


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _loosely(value: object) -> str:
    return json.dumps(float(value) if type(value) is int else value).lower()


def _index_among(choices: list[Written], value: object) -> int | None:
    """An exact match wins. Else text matches in any letter case, and 1 matches 1.0 but not true."""
    for form in (json.dumps, _loosely):
        for index, choice in enumerate(choices):
            if form(choice) == form(value):
                return index
    return None


@dataclass(frozen=True)
class Range:
    """A number has a position from 0 to 1 in its range. A choice has its index.

    The fields' names and order go into a race's stored digest.
    """

    name: str
    lower: float = 0.0
    upper: float = 0.0
    log: bool = False
    integer: bool = False
    choices: list[Written] | None = None
    when: dict[str, list[Written]] = field(default_factory=dict)  # the choices that it depends on
    default: Written = None  # in place of the algorithm's

    def is_active(self, values: Values) -> bool:
        return all(
            name in values and _index_among(choices, values[name]) is not None
            for name, choices in self.when.items()
        )

    def _ends(self) -> tuple[float, float]:
        margin = 0.5 if self.integer else 0.0  # so that each integer has its full share
        low = self.lower - margin
        high = self.upper + margin
        return (math.log(low), math.log(high)) if self.log else (low, high)

    def value_at(self, position: float) -> Written:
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
        decimals = math.ceil(-math.log10(step))
        return min(max(round(value, decimals), self.lower), self.upper)

    def position_of(self, value: Written) -> float | None:
        """Returns None for a value that has no place, such as a default of None."""
        if self.choices:
            return _index_among(self.choices, value)
        if not _is_number(value):
            return None
        low, high = self._ends()
        value = min(max(value, self.lower), self.upper)
        return ((math.log(value) if self.log else value) - low) / (high - low)

    def samples(self) -> list[Written]:
        """Returns values that stand for all: each choice, or the middle and nearly each end."""
        return self.choices or [self.value_at(position) for position in (2e-4, 0.5, 1 - 2e-4)]


def is_range(value: Written) -> bool:
    """A table with none of a range's keys, however misspelt, is a plain algorithm's parameter."""
    return isinstance(value, Mapping) and any(
        difflib.get_close_matches(str(key).lower(), _KEYS, cutoff=0.8) for key in value
    )


def _read_range(name: str, written: Mapping[str, Written]) -> Range:
    table = with_known_keys(written, _KEYS)
    when = table.pop("when", {})
    default = table.pop("default", None)
    if not isinstance(when, Mapping):
        raise DefarmError('when: must be a table, such as { strategy = ["best/1/bin"] }')
    if name.lower() == "population" and "choices" not in table:
        table["integer"] = True
    (lower, upper), variable = read_variable(name, table)
    is_whole = variable.get("integer", False)
    if is_whole:
        lower = math.ceil(lower)
        upper = math.floor(upper)
    if upper - lower <= 1e-9 * max(abs(lower), abs(upper), 1e-200):
        raise DefarmError("it has only one value, so there is nothing to tune; write just that")
    return Range(
        name=name,
        lower=lower,
        upper=upper,
        log=variable.get("log", False),
        integer=is_whole,
        choices=variable.get("choices"),
        when={str(key): as_list(choices) for key, choices in when.items()},
        default=default,
    )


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


def read_ranges(table: Mapping[str, Written]) -> tuple[list[Range], Values]:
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
        _, cycle = error.args  # it starts and ends with the same name
        raise DefarmError(f"when: {' and '.join(cycle[1:])} depend on each other") from None
