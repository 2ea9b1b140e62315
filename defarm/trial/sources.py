"""Where an own function's values come from: this process, a `map`, or evaluators on Ray."""

import itertools
import math
import pickle
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from defarm.core.types import Matrix, Vector
from defarm.trial.cell import Failure, Trial
from defarm.trial.link import Link, Request
from defarm.usercode.calling.objective import Audience, Mishap, Model, Rules
from defarm.usercode.calling.random_states import RandomStates
from defarm.usercode.process.hosting import Guest
from defarm.usercode.provenance.record import Record, joined_records

_REQUEST_SECONDS = 2.0  # quicker calls go to an evaluator several at a time
_HANDED_OUT = 0.8  # of the rows left, in each round, if calls vary. The rest evens that out


class FailedElsewhere(BaseException):
    """An evaluator's failure, which is the trial's."""


class Here:
    def __init__(self, model: Model, is_alone: bool) -> None:
        self.model, self.fill, self._is_alone = model, model.fill, is_alone
        self.when_quick: Callable[[], None] | None = None
        self._states = RandomStates([*filter(None, [model.rng]), *model.guest.generators])

    def record(self) -> Record | None:
        guest = self.model.guest
        return None if guest.may_share_files and not self._is_alone else guest.record_so_far()

    def changed_states(self) -> dict[str, Any]:
        return self._states.changed()

    def restore_states(self, states: dict[str, Any]) -> None:
        self._states.restore(states)

    def is_quick(self) -> None:
        if self.when_quick and not self.model.guest.calls_to_watch:
            self.when_quick()


class Collector:
    """An audience that only keeps the mishaps."""

    due = math.inf

    def __init__(self, seconds: Callable[[], float] = float, waiting: Any = None) -> None:
        self.mishaps: list[Mishap] = []
        self.seconds, self.waiting = seconds, waiting

    def done(self, start: int, end: int, mishaps: list[Mishap], is_cut: bool = False) -> bool:
        self.mishaps += mishaps
        return True


class _ValueAt:
    """A model's value at one point. Unlike the model, it can go to another process."""

    def __init__(self, function: Any, rules: Rules) -> None:
        self._function, self._rules = function, rules

    @cached_property
    def _pickled(self) -> bytes:
        return bytes(cloudpickle.dumps((self._function, self._rules)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._pickled,)

    def __call__(self, point: Vector) -> tuple[float, list[Mishap]]:
        value, collector = np.empty(1), Collector()
        Model(Guest(self._function), self._rules).fill(point[np.newaxis], value, collector)
        return float(value[0]), collector.mishaps


_latest: dict[bytes, _ValueAt] = {}


def _unpickled(pickled: bytes) -> _ValueAt:
    if pickled not in _latest:
        _latest.clear()
        _latest[pickled] = _ValueAt(*pickle.loads(pickled))
    return _latest[pickled]


def through_map(spread: Callable[..., Any], function: Any, rules: Rules) -> Any:
    value_at = _ValueAt(function, rules)

    def fill(points: Matrix, values: Vector, audience: Audience) -> None:
        count = 0
        for count, (value, mishaps) in enumerate(spread(value_at, list(points.copy())), 1):
            values[count - 1] = value
            audience.done(count - 1, count, [each._replace(row=count - 1) for each in mishaps])
        if count != len(points):
            raise ValueError("workers must be called like map(function, points)")

    return fill


class Evaluators:
    """Up to so many requests are out at once, in the order of the rows."""

    def __init__(self, trial: Trial, link: Link, is_batch: bool) -> None:
        self._link, self._count, self._is_batch = link, trial.cell.needs.evaluators, is_batch
        self._trial = Trial(replace(trial.cell, algorithm_code=None), trial.seed)
        self._paces: deque[float] = deque(maxlen=2 * self._count)  # seconds for each call
        self._records: dict[str, Record] = {}
        self._is_provisional = True
        self.has_returned_only_none = False

    def _size(self, share: float) -> int:
        if len(self._paces) < 2:
            return 1
        slowest = max(self._paces)
        size = share if slowest < 1.2 * min(self._paces) else round(_HANDED_OUT * share)
        return max(int(min(size, _REQUEST_SECONDS / slowest)), 1)

    def _stretches(self, rows: int) -> Iterator[tuple[int, int]]:
        start = 0
        while start < rows:
            share = (rows - start) / self._count
            size = math.ceil(share) if self._is_batch else self._size(share)
            for first in range(start, min(start + size * self._count, rows), size):
                yield first, first + size
            start += size * self._count

    def fill(self, points: Matrix, values: Vector, audience: Audience) -> None:
        stretches, out, goes_on = self._stretches(len(points)), 0, True
        while True:
            for start, end in itertools.islice(stretches, (self._count - out) * goes_on):
                self._link.ask(Request(self._trial, start, points[start:end].copy()))
                out += 1
            if not out:
                return
            if isinstance(answer := self._link.answer(), Failure):
                raise FailedElsewhere(answer)
            start, end, out = answer.start, answer.start + len(answer.values), out - 1
            values[start:end] = answer.values
            self._paces.append(max(answer.seconds / len(answer.values), 1e-7))
            self._is_provisional &= answer.is_provisional
            self.has_returned_only_none |= answer.has_returned_only_none
            if answer.record:
                self._records[answer.record.digest] = answer.record
            mishaps = [each._replace(row=start + each.row) for each in answer.mishaps]
            goes_on &= audience.done(start, end, mishaps)

    def record(self) -> Record | None:
        return None if self._is_provisional else self.final_record()

    def final_record(self) -> Record | None:
        return joined_records(list(self._records.values()))

    def changed_states(self) -> dict[str, Any]:
        return {}

    def restore_states(self, states: dict[str, Any]) -> None:
        if states:
            raise FailedElsewhere(DRAWS_RANDOM_NUMBERS)

    def is_quick(self) -> None:
        pass


DRAWS_RANDOM_NUMBERS = Failure("it draws random numbers", needs_one_evaluator=True)
