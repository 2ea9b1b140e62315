"""Where an own function's values come from: this process, another one, or evaluators on Ray."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from time import perf_counter
from typing import Any

import numpy as np

from defarm.core.types import Matrix, Vector
from defarm.trial.cell import Failure
from defarm.trial.link import Answer, Link, Request, States
from defarm.trial.workers import MappedCalls
from defarm.usercode.calling.listeners import CallListener, Collector
from defarm.usercode.calling.objective import Model
from defarm.usercode.calling.random_states import RandomStates
from defarm.usercode.provenance.record import Record, joined_records

_REQUEST_SECONDS = 2.0  # quicker calls go to an evaluator several at a time
_HANDED_OUT = 0.8  # of the rows left, in each round, if calls vary. The rest evens that out
_NO_POINTS = np.empty((0, 0))
DRAWS_RANDOM_NUMBERS = Failure("it draws random numbers", needs_one_evaluator=True)

Evaluate = Callable[[Request], Answer]


class FailedElsewhere(BaseException):
    """An evaluator's failure, which is the trial's."""


class Source:
    has_returned_only_none = False

    def fill(self, points: Matrix, values: Vector, listener: CallListener) -> None:
        raise NotImplementedError

    def gradient(self, points: Matrix, slopes: Vector, listener: CallListener) -> None:
        raise NotImplementedError

    def record(self) -> Record | None:
        """Returns what the model has read so far, or None while its values cannot be trusted."""
        raise NotImplementedError

    def final_record(self) -> Record | None:
        raise NotImplementedError

    def changed_states(self) -> States:
        return {}

    def restore_states(self, states: States) -> None:
        raise FailedElsewhere(DRAWS_RANDOM_NUMBERS)

    def is_quick(self) -> None:
        """Is told after a batch that took next to no time."""

    def begin_polishing(self) -> None:
        raise NotImplementedError


class LocalModel(Source):
    """The model is in this process. `spread` is like `map`, and serves until the stack closes."""

    def __init__(
        self, model: Model, is_alone: bool, spread: Callable[..., Any] | None, stack: ExitStack
    ) -> None:
        self.model = model
        self._is_alone = is_alone
        self.is_plain = model.is_plain and not spread  # compiled code could call it directly
        self.when_quick: Callable[[], None] | None = None
        self._states = RandomStates([*filter(None, [model.rng]), *model.hosted.generators])
        self.fill = model.fill  # type: ignore[method-assign]
        if spread:
            stack.enter_context((mapped := MappedCalls(spread, model)).serving())
            self.fill = mapped.fill  # type: ignore[method-assign]
        self.begin_polishing = model.begin_polishing  # type: ignore[method-assign]
        self.gradient = model.gradient  # type: ignore[method-assign]

    @property
    def has_returned_only_none(self) -> bool:  # type: ignore[override]
        return self.model.has_returned_only_none

    @property
    def is_provisional(self) -> bool:
        return self.model.hosted.may_share_files and not self._is_alone

    def record(self) -> Record | None:
        return None if self.is_provisional else self.model.hosted.record_so_far()

    def final_record(self) -> Record | None:
        return self.model.hosted.record

    def changed_states(self) -> States:
        return self._states.changed()

    def restore_states(self, states: States) -> None:
        self._states.restore(states)

    def is_quick(self) -> None:
        if self.when_quick and not self.model.hosted.calls_to_watch:
            self.when_quick()


class _Elsewhere(Source):
    def __init__(self) -> None:
        self._records: dict[str, Record] = {}
        self._is_provisional = True
        self._is_polishing = False

    def begin_polishing(self) -> None:
        self._is_polishing = True

    def _accept(self, answer: Answer, values: Vector, listener: CallListener) -> bool:
        """Stores the answer's values, and says whether to go on."""
        start, end = answer.start, answer.start + len(answer.values)
        values[start:end] = answer.values
        self._is_provisional &= answer.is_provisional
        self.has_returned_only_none = answer.has_returned_only_none
        if answer.record:
            self._records[answer.record.digest] = answer.record
        failed = [each._replace(row=start + each.row) for each in answer.failed]
        is_cut = answer.error is not None
        return end == start or listener.done(start, end, failed, is_cut, answer.details)

    def record(self) -> Record | None:
        return None if self._is_provisional else joined_records(list(self._records.values()))

    def final_record(self) -> Record | None:
        return joined_records(list(self._records.values()))


class RemoteModel(_Elsewhere):
    """The model is in a process of its own, which serves this trial alone.

    With `shares_generators`, the algorithm and the model draw from the same global generators, as
    they would in one process.
    """

    def __init__(self, evaluate: Evaluate, shares_generators: bool) -> None:
        super().__init__()
        self._evaluate = evaluate
        self._globals = RandomStates([]) if shares_generators else None
        self._states: States = {}
        self._states_there: States = {}
        self._has_failed = False

    def _exchange(self, request: Request, values: Vector, listener: CallListener) -> int | None:
        """Returns the row to go on with, or None if the listener has had enough."""
        states = self.changed_states()
        self._has_failed = True
        request = request._replace(is_polishing=self._is_polishing)
        answer = self._evaluate(
            request._replace(states=None if states == self._states_there else states)
        )
        if answer.states != states:
            self.restore_states(answer.states)
        self._states = self._states_there = answer.states
        goes_on = self._accept(answer, values, listener)
        if answer.error:
            raise answer.error
        self._has_failed = False
        return answer.start + len(answer.values) if goes_on else None

    def fill(self, points: Matrix, values: Vector, listener: CallListener) -> None:
        start: int | None = 0
        while start is not None and start < len(points):
            request = Request(start, points[start:], listener.due - perf_counter())
            start = self._exchange(request, values, listener)

    def gradient(self, points: Matrix, slopes: Vector, listener: CallListener) -> None:
        self._exchange(Request(0, points[:1], is_gradient=True), slopes, listener)

    def record(self) -> Record | None:
        if not self._has_failed:
            self._exchange(Request(0, _NO_POINTS, wants_record=True), np.empty(0), Collector())
        return super().record()

    def final_record(self) -> Record | None:
        self._exchange(Request(0, _NO_POINTS, is_last=True), np.empty(0), Collector())
        return super().final_record()

    def changed_states(self) -> States:
        return self._states | self._globals.changed() if self._globals else self._states

    def restore_states(self, states: States) -> None:
        self._states = states
        if self._globals:
            self._globals.restore(states)


class Evaluators(_Elsewhere):
    """Up to so many requests are out at once, in the order of the rows."""

    def __init__(self, link: Link, count: int, is_batch: bool) -> None:
        super().__init__()
        self._link = link
        self._count = count
        self._is_batch = is_batch
        self._paces: deque[float] = deque(maxlen=2 * count)  # seconds for each call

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

    def fill(self, points: Matrix, values: Vector, listener: CallListener) -> None:
        stretches = self._stretches(len(points))
        out = 0
        goes_on = True
        while True:
            for start, end in itertools.islice(stretches, self._count - out if goes_on else 0):
                request = Request(start, points[start:end].copy(), wants_record=True)
                self._link.ask(request._replace(is_polishing=self._is_polishing))
                out += 1
            if not out:
                return
            if isinstance(answer := self._link.answer(), Failure):
                raise FailedElsewhere(answer)
            if answer.states:
                raise FailedElsewhere(DRAWS_RANDOM_NUMBERS)
            out -= 1
            self._paces.append(max(answer.seconds / len(answer.values), 1e-7))
            goes_on &= self._accept(answer, values, listener)
