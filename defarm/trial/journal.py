"""The values that a slow model has returned, so that a trial can continue where it was.

A trial is deterministic. Run again, it asks for the same points, and gets these values without a
call. That needs none of the algorithm's state, and so serves every algorithm.
"""

import base64
import json
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from defarm.core.points import digests_of
from defarm.core.types import Matrix, Vector
from defarm.trial.calls import Calls, Row, extras_of, ranked_value
from defarm.trial.failures import TIMEOUT
from defarm.usercode.calling.constraints import NO_VALUE
from defarm.usercode.calling.details import Details, Extras
from defarm.usercode.calling.listeners import FailedCall

# Some evaluations, in plain JSON. Each is known by its number in the trial.
#   "runs": [first number, count] for each stretch; "digests" of the points, and "values", in base64
#   "mishaps": [number, cause, whether it was a timeout]
#   "states": of the random generators after the last; "seconds": the trial's until then
#   "best": [point, value] of the lowest among them
#   "record": what the model had read by then, if that is news
#   "extras": [number, its Extras]; and where calls are kept, their "points" and "times" in base64
#   "fatal": the number of the call that has failed the trial. It is shown, and never replayed
Piece = dict[str, Any]

_DIGESTS = np.dtype("<u4")
_VALUES = np.dtype("<f8")


class Diverged(BaseException):
    """The trial has asked for another point than before. The argument is that call's number."""


def _text(arrays: list[Any], kind: Any) -> str:
    return base64.b64encode(np.concatenate(arrays).astype(kind).tobytes()).decode()


def _array(text: str, kind: Any) -> Any:
    return np.frombuffer(base64.b64decode(text), kind)


class Notes:
    """Evaluations that are not yet in a piece."""

    def __init__(self, keeps_calls: bool) -> None:
        self.count = 0
        self.seconds = 0.0
        self._points: list[Matrix] | None = [] if keeps_calls else None
        self._times: list[Any] = []
        self.fatal: int | None = None
        self._extras: list[tuple[int, Extras]] = []
        self._runs: list[list[int]] = []
        self._digests: list[Any] = []
        self._values: list[Vector] = []
        self._failed: list[FailedCall] = []
        self._best: tuple[list[float], float] = [], math.inf

    def add(
        self,
        first: int,
        points: Matrix,
        values: Vector,
        failed: list[FailedCall],
        details: Details | None,
    ) -> None:
        """The failed calls have their numbers in place of rows."""
        if details:
            self._extras += [(first + k, each) for k, each in details.extras.items()]
        if self._points is not None:
            self._points.append(points.copy())
            self._times.append(details.seconds if details else np.full(len(values), math.nan))
        if self._runs and sum(self._runs[-1]) == first:
            self._runs[-1][1] += len(values)
        else:
            self._runs.append([first, len(values)])
        self._digests.append(digests_of(points))
        self._values.append(values.copy())
        self._failed += failed
        k = int(np.argmin(np.where(np.isfinite(values), values, math.inf)))
        if first >= 0 and -math.inf < values[k] < self._best[1]:
            self._best = points[k].tolist(), float(values[k])
        self.count += len(values)

    def as_piece(self, seconds: float) -> Piece:
        piece = {
            "runs": self._runs,
            "digests": _text(self._digests, _DIGESTS),
            "values": _text(self._values, _VALUES),
            "mishaps": list(map(list, self._failed)),
            "best": self._best if self._best[0] else None,
            "seconds": seconds,
        }
        if self.fatal is not None:
            piece["fatal"] = self.fatal
        if self._extras:
            piece["extras"] = list(map(list, self._extras))
        if self._points:
            piece |= {"points": _text(self._points, _VALUES), "times": _text(self._times, _VALUES)}
        return piece


def piece_of_rows(rows: list[Row], sign: float, seconds: float) -> Piece:
    """Returns the piece from which a trial can be continued that has made these stored calls."""
    numbers = [row["evaluations"] - 1 for row in rows]
    pairs = list(zip(numbers, rows, strict=True))
    piece = {
        "runs": [[number, 1] for number in numbers],
        "digests": _text([[row["digest"] for row in rows]], _DIGESTS),
        "values": _text([[ranked_value(row, sign) for row in rows]], _VALUES),
        "times": _text([np.array([row["seconds"] for row in rows], np.float64)], _VALUES),
        "mishaps": [
            [n, cause, cause.startswith(TIMEOUT)] for n, row in pairs if (cause := row["failure"])
        ],
        "extras": [[number, extras] for number, row in pairs if (extras := extras_of(row))],
        "seconds": seconds,
    }
    if states := rows[-1]["random_states"]:
        piece["states"] = json.loads(states)
    return piece


def _numbers_in(piece: Piece) -> Any:
    return np.concatenate([np.arange(first, first + count) for first, count in piece["runs"]])


def calls_in(pieces: list[Piece], dimension: int) -> Calls | None:
    """Returns the calls whose points the pieces have. Of two with one number, the later counts."""
    size = dimension * _VALUES.itemsize
    pieces = [
        piece
        for piece in pieces
        if "points" in piece
        and len(base64.b64decode(piece["points"])) == size * len(_numbers_in(piece))
    ]
    if not pieces:
        return None
    numbers, places = _latest(pieces)
    numbers, places = numbers[numbers >= 0], places[numbers >= 0]
    points, values, times = (
        np.concatenate([_array(piece[key], _VALUES) for piece in pieces])
        for key in ("points", "values", "times")
    )
    failures = {number: each.cause for number, each in _failed_in(pieces).items()}
    columns = points.reshape(-1, dimension)[places], values[places], times[places]
    return Calls(numbers, *columns, failures, _extras_in(pieces))


def _latest(pieces: list[Piece]) -> tuple[Any, Any]:
    """Returns the numbers in order, and where each stands for the last time."""
    backwards = np.concatenate(list(map(_numbers_in, pieces)))[::-1]
    numbers, places = np.unique(backwards, return_index=True)
    return numbers, len(backwards) - 1 - places


def _failed_in(pieces: list[Piece]) -> dict[int, FailedCall]:
    """Leaves out a failed call that a later attempt has made again."""
    failed: dict[int, FailedCall] = {}
    for piece in pieces:
        if failed:
            for number in failed.keys() & set(_numbers_in(piece).tolist()):
                del failed[number]
        failed |= {each[0]: FailedCall(*each) for each in piece["mishaps"]}
    return failed


def _extras_in(pieces: list[Piece]) -> dict[int, Extras]:
    return {number: each for piece in pieces for number, each in piece.get("extras", ())}


def evaluations_in(pieces: list[Piece]) -> int:
    made = sum(count for piece in pieces for first, count in piece["runs"] if first >= 0)
    return made - sum("fatal" in piece for piece in pieces)


def fatal_calls(pieces: list[Piece]) -> set[int]:
    """Returns the numbers of those that no later attempt has made with success."""
    return {piece["fatal"] for piece in pieces if "fatal" in piece} & _failed_in(pieces).keys()


class Replay:
    def __init__(self, pieces: list[Piece], forgives: bool) -> None:
        """Unless it `forgives` errors, the evaluations that raised are made again."""
        self.seconds = max((piece["seconds"] for piece in pieces), default=0.0)
        self._failed = _failed_in(pieces)
        self._extras = _extras_in(pieces)
        self._states = {sum(p["runs"][-1]) - 1: p["states"] for p in pieces if "states" in p}
        self.end = 0  # no evaluation from this number on is known
        if pieces:
            numbers, places = _latest(pieces)
            raised = [k for k, each in self._failed.items() if not each.cause.startswith(NO_VALUE)]
            kept = ~np.isin(numbers, list(fatal_calls(pieces)) if forgives else raised)
            self._numbers = numbers[kept]
            places = places[kept]
            self._digests = np.concatenate([_array(p["digests"], _DIGESTS) for p in pieces])[places]
            self._values = np.concatenate([_array(p["values"], _VALUES) for p in pieces])[places]
            times = (
                _array(p["times"], _VALUES)
                if "times" in p
                else np.full(len(_numbers_in(p)), np.nan)
                for p in pieces
            )
            self._times = np.concatenate(list(times))[places]
            self.end = int(self._numbers.max(initial=-1)) + 1

    def stretches(
        self, first: int, points: Matrix, values: Vector
    ) -> Iterator[tuple[int, int, bool]]:
        """Fills in what it knows. Gives each stretch's start and end, and whether it knows it."""
        low, high = np.searchsorted(self._numbers, [first, first + len(points)])
        rows = self._numbers[low:high] - first
        is_known = np.zeros(len(points), bool)
        if (differs := digests_of(points)[rows] != self._digests[low:high]).any():
            raise Diverged(first + int(rows[differs][0]))
        values[rows] = self._values[low:high]
        is_known[rows] = True
        starts = [0, *(np.flatnonzero(np.diff(is_known)) + 1).tolist()]
        for start, end in zip(starts, [*starts[1:], len(points)], strict=True):
            yield start, end, bool(is_known[start])

    def failed(self, numbers: range) -> list[FailedCall]:
        return [self._failed[k] for k in numbers if k in self._failed] if self._failed else []

    def details(self, numbers: range) -> Details:
        """Returns those of a stretch that it knows."""
        low = int(np.searchsorted(self._numbers, numbers[0]))
        extras = {k: self._extras[n] for k, n in enumerate(numbers) if n in self._extras}
        return Details(self._times[low : low + len(numbers)].tolist(), extras)

    def states(self, numbers: range) -> dict[str, Any] | None:
        """Returns the generators' states after these evaluations, if they were noted."""
        return next((self._states[k] for k in reversed(numbers) if k in self._states), None)

    def has_a_value(self) -> bool:
        return self.end > 0 and bool(np.isfinite(self._values[self._numbers >= 0]).any())

    def first_value(self, point: Vector) -> float | None:
        """Returns the trial's first value, if it is known and was found at this point."""
        values = np.full(1, math.inf)
        with suppress(Diverged):
            if self.end:
                list(self.stretches(0, point[np.newaxis], values))
        return float(values[0]) if math.isfinite(values[0]) else None
