"""`defarm.record`, and what else is noted about a model's calls."""

import math
import reprlib
import threading
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

# The columns of the dataset `calls`, beside which the outputs are shown.
_TAKEN = frozenset(
    "trial_id algorithm function dimension population seed evaluations x value violation "
    "constraints equalities seconds failure cached".split()
)
_MOST_NUMBERS = 10_000

# Of one call, as JSON has them: "value", "violation", "constraints" and "equalities" where there
# are constraints; "outputs" if it has recorded any; "cached" if it was not made at all;
# "forbidden" if `keep_feasible` has kept a polish from calling the objective.
Extras = dict[str, Any]


class Details(NamedTuple):
    """About some calls in a row."""

    seconds: list[float]
    extras: dict[int, Extras]  # by place among them, where there are any

    def between(self, start: int, end: int) -> "Details":
        extras = {k - start: each for k, each in self.extras.items() if start <= k < end}
        return Details(self.seconds[start:end], extras)

    def extend(self, more: "Details") -> None:
        self.extras.update((len(self.seconds) + k, each) for k, each in more.extras.items())
        self.seconds.extend(more.seconds)


def joined_details(parts: list[Details | None]) -> Details | None:
    joined = Details([], {})
    for part in parts:
        if part:
            joined.extend(part)
    return joined if joined.seconds else None


# What the call under way has recorded, by the thread that makes it.
open_calls: dict[int, dict[str, Any]] = {}


def _plain(name: str, value: Any) -> Any:
    if type(value) is float:
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str):
        return value
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biufU" or array.size > _MOST_NUMBERS:
        raise TypeError(
            f"record takes numbers, text and arrays of up to {_MOST_NUMBERS:,} of those; "
            f"{name} is {reprlib.repr(value)}"
        )
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array.astype(float), None)  # type: ignore[call-overload]
    return array.tolist()


def record(**outputs: Any) -> None:
    """Notes further outputs of this call of a model, for its row in the dataset `calls`.

    outputs: numbers, text or short arrays, as in `defarm.record(deflection=0.004)`. A batch
        function gives an entry for each of its points.

    Where calls are not kept, as when you call the model yourself, it does nothing.
    """
    if taken := _TAKEN.intersection(outputs):
        raise ValueError(f"record: {min(taken)} is a column of the calls already; use another name")
    noted = open_calls.get(threading.get_ident())
    if noted is None and len(calls := list(open_calls.values())) == 1:  # in the model's own thread
        noted = calls[0]
    if noted is not None:
        noted.update((name, _plain(name, value)) for name, value in outputs.items())


class CallNotes:
    """Times a model's calls, and gathers what they record."""

    def __init__(self) -> None:
        self._details = Details([], {})
        self._outputs: dict[str, Any] = {}
        self.extras: Extras = {}  # of the single call under way

    def open(self) -> None:
        """Lets `record` reach these notes, until `close`."""
        self._details = Details([], {})
        self._outer = open_calls.get(threading.get_ident())
        self._outputs.clear()
        open_calls[threading.get_ident()] = self._outputs

    def close(self) -> None:
        del open_calls[threading.get_ident()]
        if self._outer is not None:  # a model may itself run an optimisation
            open_calls[threading.get_ident()] = self._outer

    def of_first(self, count: int) -> Details:
        """Returns the details since `open`, without those of a call that was cut short."""
        details = self._details
        return details if len(details.seconds) == count else details.between(0, count)

    def around_one(self, call: Callable[[Any], Any], x: Any) -> Any:
        start = perf_counter()
        try:
            return call(x)
        finally:
            self._details.seconds.append(perf_counter() - start)
            if self._outputs:
                self.extras["outputs"] = self._outputs.copy()
                self._outputs.clear()
            if self.extras:
                self._details.extras[len(self._details.seconds) - 1] = self.extras
                self.extras = {}

    def share_outputs(self, rows: Sequence[Extras]) -> None:
        """Gives each row of a batch its entry of what was recorded, or else the whole of it."""
        for name, value in self._outputs.items():
            has_each = isinstance(value, list) and len(value) == len(rows)
            for k, extras in enumerate(rows):
                extras.setdefault("outputs", {})[name] = value[k] if has_each else value
        self._outputs.clear()

    def around_batch(self, call: Callable[[Any, list[Extras]], Any], points: Any) -> Any:
        """A batch that fails leaves no details, as its points are then tried singly."""
        start = perf_counter()
        rows = [Extras() for _ in points]
        is_kept = len(points) == 1
        self._outputs.clear()
        try:
            returned = call(points, rows)
            is_kept = True
            return returned
        finally:
            if is_kept:
                seconds = [(perf_counter() - start) / len(rows)] * len(rows)
                self._details.extend(Details(seconds, {k: e for k, e in enumerate(rows) if e}))
