"""A trial's calls of a user's model: as they are made, and as rows in the user's units."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from defarm.core.points import digests_of
from defarm.core.types import Matrix, Vector
from defarm.trial.setup import Setup
from defarm.usercode.calling.constraints import infeasible, value_in
from defarm.usercode.calling.details import Details, Extras
from defarm.usercode.calling.listeners import FailedCall

Row = dict[str, Any]  # of the dataset `calls`


class Calls(NamedTuple):
    """As the algorithm saw them. Failures and extras go by a call's number in the trial."""

    numbers: Any
    points: Matrix
    values: Vector
    seconds: Vector
    failures: dict[int, str]
    extras: dict[int, Extras]


class CallLog:
    def __init__(self) -> None:
        self._stretches: list[tuple[int, Matrix, Vector]] = []
        self._details = Details([], {})
        self._failures: dict[int, str] = {}

    def add(
        self, first: int, points: Matrix, values: Vector, failed: list[FailedCall], details: Details
    ) -> None:
        """The failed calls have their numbers in place of rows."""
        self._stretches.append((first, points.copy(), values.copy()))
        self._details.extend(details)
        for each in failed:
            self._failures[each.row] = each.cause

    def calls(self) -> Calls:
        firsts, points, values = zip(*self._stretches, strict=True)
        counts = np.array(list(map(len, values)))
        numbers = np.arange(counts.sum()) + np.repeat(firsts - (counts.cumsum() - counts), counts)
        extras = {int(numbers[place]): each for place, each in self._details.extras.items()}
        columns = np.concatenate(points), np.concatenate(values), np.array(self._details.seconds)
        return Calls(numbers, *columns, self._failures, extras)


def as_columns(calls: Calls, setup: Setup, states: dict[str, Any] | None = None) -> dict[str, Any]:
    """Returns the columns of the dataset, less those that would be all null."""
    order = np.argsort(calls.numbers, kind="stable")
    numbers = calls.numbers[order]
    points = calls.points[order]
    ranked = calls.values[order]
    values = value_in(ranked) if setup.is_constrained else ranked
    columns: dict[str, Any] = {
        "evaluations": numbers + 1,
        "value": np.where(np.isfinite(values), setup.sign * values, np.nan),
        "seconds": calls.seconds[order],
        "cached": np.zeros(len(numbers), bool),
        "digest": digests_of(points).astype(np.int64),
    }
    columns["x"], named = setup.space.rows_as_stored(points)
    if named:
        columns["variables"] = list(map(json.dumps, named))
    if calls.failures:
        columns["failure"] = list(map(calls.failures.get, numbers.tolist()))
    if calls.extras:
        extras = [calls.extras.get(number, {}) for number in numbers.tolist()]
        for name in ("violation", "constraints", "equalities"):
            columns[name] = [each.get(name) for each in extras]
        columns["outputs"] = [
            each.get("outputs") and json.dumps(each["outputs"]) for each in extras
        ]
        for row, each in enumerate(extras):
            columns["cached"][row] = "cached" in each
            columns["value"][row] = each.get("value", columns["value"][row])
    if states:
        columns["random_states"] = [None] * (len(numbers) - 1) + [json.dumps(states)]
    return columns


def ranked_value(row: Row, sign: float) -> float:
    """Returns what the algorithm was given for a stored call."""
    if row["violation"] and not row["failure"]:
        return infeasible(row["violation"])
    return math.inf if row["failure"] or row["value"] is None else sign * row["value"]


def extras_of(row: Row) -> Extras:
    names = ["violation", "constraints", "equalities", *(["value"] if row["violation"] else [])]
    extras = {name: row[name] for name in names if row[name] is not None}
    if row["outputs"]:
        extras["outputs"] = json.loads(row["outputs"])
    if row["cached"]:
        extras["cached"] = True
    return extras
