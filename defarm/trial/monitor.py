"""What happens between a trial's evaluations: progress, the journal and the time limit."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from defarm.core.observing import best_so_far, end_run
from defarm.core.run import Stop
from defarm.core.types import Matrix, Run, Vector
from defarm.trial.calls import CallLog
from defarm.trial.cell import Progress, Trial
from defarm.trial.failures import FailedCalls
from defarm.trial.journal import Diverged, Notes, Piece, Replay, evaluations_in
from defarm.trial.link import Link, News
from defarm.trial.sources import Source
from defarm.trial.stopwatch import Stopwatch
from defarm.usercode.calling.details import Details, Extras
from defarm.usercode.calling.listeners import CallListener, FailedCall
from defarm.usercode.errors import describe

BEAT_SECONDS = 1.0
# Quicker calls are made again sooner than they are kept and sent.
_SLOW_CALL = 20e-6
_SLOW_BATCH = 50e-6
_MOST_JOURNALLED = 20_000_000
# A trial of many calls that ends within this time sends none of them.
_SHORT_SECONDS = 5.0
_MANY = 2000
# After its time limit, an algorithm has this long to end its generation and return.
_GRACE_SECONDS = 0.5

Fill = Callable[[Matrix, Vector, CallListener], None]


class TimeIsUp(BaseException):
    """Cuts off an algorithm in a long step, after its time limit. The run keeps its best point."""


class Monitor:
    """`run` and `source` are set once they exist, as they need it."""

    run: Run
    source: Source | None = None

    def __init__(
        self,
        trial: Trial,
        link: Link,
        stopwatch: Stopwatch,
        shown: Callable[[float, Vector], tuple[Any, ...]],
    ) -> None:
        self._trial = trial
        self._link = link
        self._stopwatch = stopwatch
        self._shown = shown
        needs = trial.cell.needs
        pieces = link.journal(trial)
        self._replay = Replay(pieces, needs.on_error == "worst")
        self._may_give_up = needs.on_error == "worst"  # until it has a value
        self._is_replaying = bool(pieces)
        self._room = _MOST_JOURNALLED - evaluations_in(pieces) if link.keeps_journals else 0
        self._limit = needs.time_limit or math.inf
        self._notes: Notes | None = None
        self._sent_record = ""
        self._has_spoken = self._is_over = False
        self._batch: tuple[Matrix, Vector] | None = None
        self._is_gradient = False
        self._offset = 0
        self._finished = 0
        self._since = 0.0
        self.failed = FailedCalls()
        self.call_log = CallLog() if needs.keep_calls else None
        self.polish_extras: dict[int, Extras] | None = None  # by number, once the polish has begun
        self.due = perf_counter() + min(BEAT_SECONDS, self._limit - self._replay.seconds)

    def seconds(self) -> float:
        """Returns the trial's time, with that of earlier attempts."""
        return self._replay.seconds + self._stopwatch.elapsed()

    def _first_number(self) -> int:
        """Returns the number of the batch's first row. A gradient's entries have negative ones."""
        evaluations = best_so_far(self.run)[0]
        assert self._batch
        return -(evaluations + 1) * len(self._batch[1]) if self._is_gradient else evaluations

    def formula(self, points: Matrix, values: Vector) -> None:
        assert self.source
        values.fill(math.inf)
        reason = Stop.time_limit
        try:
            self._through(self.source.fill, points, values)
        except Exception as error:
            has_a_result = self.progress().best_x is not None
            if not (isinstance(error, StopIteration) and self._link.is_minimize and has_a_result):
                self._note_fatal_call(error)
                raise
            self._is_over = True
            self._batch = None
            reason = Stop.objective
        if self._is_over:
            values[self._finished :] = math.inf
            end_run(self.run, reason.value, len(points) - self._finished)

    def _note_fatal_call(self, error: Exception) -> None:
        """Puts the call that fails the trial among its calls. A later attempt makes it again."""
        cell = self._trial.cell
        row = self._finished
        assert self._batch and cell.function_code
        is_known = cell.needs.evaluators == 1 and not cell.function_code.is_batch
        if (
            self.call_log
            and is_known
            and cell.needs.on_error == "fail"
            and row < len(self._batch[1])
        ):
            number = self._first_number() + row
            points, _ = self._batch
            failed = [FailedCall(number, describe(error)[0])]
            details = Details([perf_counter() - self._since], {})
            self._notes = self._notes or Notes(keeps_calls=True)
            self._notes.add(number, points[row : row + 1], np.full(1, math.inf), failed, details)
            self._notes.fatal = number

    def begin_polishing(self) -> None:
        self.polish_extras = {}
        if self.source:
            self.source.begin_polishing()

    def gradient(self, point: Matrix, slopes: Matrix) -> None:
        assert self.source
        self._is_gradient = True
        self._through(self.source.gradient, np.repeat(point, point.shape[1], axis=0), slopes[0])
        self._is_gradient = False

    def _through(self, fill: Fill, points: Matrix, values: Vector) -> None:
        self._batch = (points, values)
        self._offset = 0
        self._finished = 0
        self._since = perf_counter()
        if self._is_replaying:
            self._replay_through(fill, points, values)
        else:
            fill(points, values, self)
        self._batch = None

    def _replay_through(self, fill: Fill, points: Matrix, values: Vector) -> None:
        assert self.source
        first = self._first_number()
        try:
            stretches = list(self._replay.stretches(first, points, values))
        except Diverged:
            # SciPy's last bits differ between machines, which must not cost the whole trial.
            if self.polish_extras is None or self._link.is_rehearsal:
                raise
            stretches = [(0, len(points), False)]
            self._is_replaying = False
        for start, end, is_known in stretches:
            numbers = range(first + start, first + end)
            if is_known:
                self._finished += end - start
                self.failed.add(failed := self._replay.failed(numbers))
                self._keep(start, end, failed, self._replay.details(numbers))
                if states := self._replay.states(numbers):
                    self.source.restore_states(states)
            else:
                self._offset = start
                self._since = perf_counter()
                self._is_replaying &= numbers[0] < self._replay.end
                fill(points[start:end], values[start:end], self)
                if self._is_over:
                    return

    def _keep(self, start: int, end: int, failed: list[FailedCall], details: Details) -> None:
        """The failed calls have their numbers in place of rows."""
        if self._is_gradient:
            return
        assert self._batch
        first = self._first_number() + start
        points, values = self._batch
        if self.call_log:
            self.call_log.add(first, points[start:end], values[start:end], failed, details)
        if self.polish_extras is not None:
            self.polish_extras |= {first + k: each for k, each in details.extras.items()}

    def done(
        self,
        start: int,
        end: int,
        failed: list[FailedCall],
        is_cut: bool = False,
        details: Details | None = None,
    ) -> bool:
        now = perf_counter()
        count = end - start
        seconds = now - self._since
        self._since = now
        self._finished += count
        is_slow = seconds > _SLOW_CALL * count + _SLOW_BATCH
        start, end = self._offset + start, self._offset + end
        if failed:
            first = self._first_number() + self._offset
            failed = [each._replace(row=first + each.row) for each in failed]
            self.failed.add(failed)
        if details:
            self._keep(start, end, failed, details)
        if failed or self._notes or (is_slow and self._room > 0):
            self._note(start, end, failed, details, seconds)
        elif not (is_slow or self._is_replaying):
            assert self.source
            self.source.is_quick()
        if failed and self._may_give_up and not is_cut:
            self._consider_giving_up()
        if now > self.due and not is_cut:
            self._beat(is_after_call=True)
        return not self._is_over

    def _consider_giving_up(self) -> None:
        progress = self.progress()
        if progress.best_value is not None:
            self._may_give_up = False
        elif self.failed.are_enough_to_stop(progress.evaluations):
            raise self.no_value_error(progress.evaluations)

    def no_value_error(self, evaluations: int) -> Exception:
        return self.failed.error(
            evaluations, bool(self.source and self.source.has_returned_only_none)
        )

    def _note(
        self,
        start: int,
        end: int,
        failed: list[FailedCall],
        details: Details | None,
        seconds: float,
    ) -> None:
        assert self._batch and self.source
        first = self._first_number()
        points, values = self._batch
        notes = self._notes = self._notes or Notes(self._trial.cell.needs.keep_calls)
        notes.seconds += seconds - _SLOW_BATCH
        if self._room > 0 and notes.seconds > _SLOW_CALL * (notes.count + end - start):
            notes.add(first + start, points[start:end], values[start:end], failed, details)
        else:
            self._notes = None

    def progress(self) -> Progress:
        evaluations, lowest, best_x = best_so_far(self.run)
        if self._batch and not self._is_gradient:
            points, values = self._batch
            evaluations += self._finished
            k = int(np.argmin(np.where(np.isfinite(values), values, math.inf)))
            if -math.inf < values[k] < lowest:
                lowest = values[k]
                best_x = points[k]
        best = self._shown(lowest, best_x.copy()) if lowest < math.inf else ()
        return Progress(evaluations, self.seconds(), self.failed.count, *best)

    def _piece(self, is_after_call: bool, is_last: bool) -> Piece | None:
        if not (self._notes and self.source):
            return None
        is_short = self._notes.count > _MANY and self.seconds() < _SHORT_SECONDS
        if (is_short and not is_last) or (record := self.source.record()) is None:
            return None
        if (states := self.source.changed_states()) and not is_after_call:
            return None  # they may have moved on since the last value
        piece = self._notes.as_piece(self.seconds())
        self._room = self._room - self._notes.count
        self._notes = None
        if states:
            piece["states"] = states
        if record.digest != self._sent_record:
            piece["record"], self._sent_record = record.as_dict, record.digest
        return piece

    def _speak(self, is_after_call: bool = False, is_last: bool = False) -> None:
        cell, seed = self._trial
        piece = self._piece(is_after_call, is_last)
        self._link.report(News(cell.key, seed, self.progress(), piece))
        self._has_spoken = True

    def _beat(self, is_after_call: bool = False) -> None:
        if self._stopwatch.elapsed() >= BEAT_SECONDS or self._has_spoken:
            self._speak(is_after_call)
        left = self._limit - self.seconds()
        self._is_over = left <= 0 and not self._is_gradient
        self._since = perf_counter()
        self.due = self._since + min(BEAT_SECONDS, left)

    def poll(self) -> None:
        """Is called every few milliseconds, except during a model's calls. Those call `done`."""
        if perf_counter() <= self.due or self._batch or self._is_replaying:
            return
        if not self._is_over:
            self._beat()
        has_a_result = best_so_far(self.run)[0] > 0
        if self._is_over and has_a_result:
            end_run(self.run, Stop.time_limit.value, 0)
            if self.seconds() > self._limit + _GRACE_SECONDS:
                raise TimeIsUp

    def generation(self, population: Matrix, fitness: Vector) -> None:
        """Shows a generation of the algorithm to the link, which may end the run."""
        if self.polish_extras is not None:
            return
        if reason := self._link.generation(self.progress(), population, fitness):
            end_run(self.run, int(reason), 0)

    def interrupted(self) -> None:
        """Sends what the trial has found until an exception ended it."""
        self._link.stopped(self.progress())
        if self._has_spoken or self._replay.end or (self.call_log and self._notes):
            self._speak(is_last=True)
