"""Evaluating a trial's points in a process that holds the model alone."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from time import perf_counter
from typing import IO, Any

import numpy as np

from defarm.trial.cell import Trial
from defarm.trial.failures import SLOW_START, TIMEOUT
from defarm.trial.link import Answer, Request, States
from defarm.trial.processes import Processes, as_known_to
from defarm.trial.setup import setup_of
from defarm.trial.sources import LocalModel
from defarm.trial.stopwatch import Stopwatch
from defarm.usercode.calling.details import Details, joined_details
from defarm.usercode.calling.listeners import Collector, FailedCall
from defarm.usercode.calling.objective import Model
from defarm.usercode.errors import CodeFailed, Restart, SharedFile
from defarm.usercode.process.child import ThisProcess, portable
from defarm.usercode.process.hosting import FileInUse, Host
from defarm.usercode.process.model_process import ModelProcess, ProcessEnded
from defarm.usercode.provenance.record import joined_records

# A first call may also start an engine or a pool. Until one has shown how long that takes, the
# first calls get these seconds more, in turn.
START_UP_SECONDS = (15.0, 30.0)


class Session:
    """The model's side. The model stays as it is from request to request, as within a trial."""

    def __init__(
        self, host: Host, trial: Trial, alone: bool, spread: Callable[..., Any] | None = None
    ) -> None:
        cell, seed = trial
        setup = setup_of(trial.cell)
        self._stack = ExitStack()
        hosting = host.hosting(cell.function_code, None, setup.integer("globals", seed), alone)
        hosted, _ = self._stack.enter_context(hosting)
        assert hosted
        self._model = Model(hosted, setup.rules, setup.integer("noise", seed))
        self._source = LocalModel(self._model, alone, spread, self._stack)
        self._recorded = -1
        self.error: BaseException | None = None

    def _fill(self, request: Request, values: Any, collector: Collector) -> None:
        if request.states is not None:
            self._source.restore_states(request.states)
        self._model.is_polishing = False  # an evaluator serves one trial after another
        if request.is_polishing:
            self._model.begin_polishing()
        fill = self._source.gradient if request.is_gradient else self._source.fill
        fill(request.points, values, collector)

    def evaluate(
        self, request: Request, timeout: float | None = None, log: IO[bytes] | None = None
    ) -> Answer:
        """With a timeout, the process ends when that has passed."""
        model = self._model
        hosted = self._model.hosted
        record = None
        values = np.empty(request.points.shape[1] if request.is_gradient else len(request.points))
        collector = Collector(perf_counter() + request.seconds)
        stopwatch = Stopwatch(timeout, log)
        try:
            with stopwatch:
                self._fill(request, values, collector)
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            self.error = error
        states = self._source.changed_states()
        # What it has read must not be lost with this process, if a later call takes too long.
        if request.wants_record or hosted.input_count != self._recorded:
            record = hosted.record_so_far()
            self._recorded = hosted.input_count
        is_provisional = self._source.is_provisional
        if request.is_last or self.error:
            self.close()
            record = hosted.record
        return Answer(
            *(request.start, values[: collector.end], collector.failed, stopwatch.seconds, states),
            *(record, is_provisional, model.has_returned_a_value, model.has_returned_only_none),
            self.error and portable(self.error),
            collector.details,
        )

    def close(self) -> None:
        error = self.error
        self._stack.__exit__(error and type(error), error, error and error.__traceback__)  # type: ignore[arg-type]


def _open(process: ThisProcess, cell: Any, seed: int, alone: bool, is_edited: bool) -> None:
    process.host.is_edited = is_edited
    process.session = Session(process.host, Trial(cell, seed), alone)


def _evaluate(process: ThisProcess, request: Request, timeout: float | None) -> Answer:
    answer: Answer = process.session.evaluate(request, timeout, process.log)
    if process.host.abort.reason:
        raise process.host.abort.reason
    return answer


def _ends_the_request(answer: Answer, due: float) -> bool:
    return bool(answer.error or (due < math.inf and (answer.failed or perf_counter() > due)))


def _evaluate_each(process: ThisProcess, request: Request, timeout: float) -> None:
    """Sends each point's answer at once, as the next call may end the process."""
    due = perf_counter() + request.seconds
    states = request.states
    for point in request.points:
        one = request._replace(points=point[np.newaxis], seconds=math.inf, states=states)
        answer = _evaluate(process, one, timeout)
        process.tell("append", answer)
        if _ends_the_request(answer, due):
            return
        states = None


def _is_as_new(process: ThisProcess) -> bool:
    process.session.close()
    return process.host.is_as_new()


class _Overdue(Exception):
    """A call has taken too long, and has ended with its process. The argument is its stack."""


class Evaluator:
    """The owner's side. It replaces the model's process after each call that takes too long."""

    def __init__(self, processes: Processes, trial: Trial, alone: bool) -> None:
        self._processes = processes
        self._trial = trial
        self._alone = alone
        self._codes = (trial.cell.function_code,)
        self._needs = trial.cell.needs
        self._process: ModelProcess | None = None
        self._states: States = {}
        self._is_warm = False  # the model in this process has returned a value
        self._start_up = list(START_UP_SECONDS)
        self._start_up_is_known = self.was_as_new = False

    def _send(self, *call: Any, handler: Any = None) -> Any:
        assert self._process
        try:
            return self._process.call(*call, handler=handler)
        except ProcessEnded as ended:
            if ended.is_timeout and self._needs.evaluation_timeout:
                self._is_warm = False
                raise _Overdue(ended.stack) from None
            raise

    def _note(self, answer: Answer) -> None:
        assert self._process
        self._states = answer.states
        self._is_warm = answer.has_returned_a_value
        if answer.error:
            self._process.close()
            self._is_warm = False

    def _call(self, request: Request, timeout: float | None) -> Answer:
        if request.states is not None:
            self._states = request.states
        if self._process is None or self._process.is_closed:
            cell, seed = self._trial
            process = self._process = self._processes.take(cell, self._codes, runs_trial=False)
            is_edited = self._processes.is_edited(self._codes)
            process.call(_open, as_known_to(process, cell), seed, self._alone, is_edited)
            request = request._replace(states=self._states or None)
            self._is_warm = False
        self._note(answer := self._send(_evaluate, request, timeout))
        return answer

    def _in_time(self, request: Request, timeout: float) -> Answer:
        """Raises _Overdue if the call itself, without any start-up, takes longer."""
        if self._is_warm:
            return self._call(request, timeout)
        states = self._states if request.states is None else request.states
        allowance = self._start_up[0] if self._start_up else 0.0
        try:
            answer = self._call(request, timeout + allowance)
        except _Overdue:
            if not self._start_up_is_known:
                del self._start_up[:1]
            raise
        start_up = answer.seconds
        if answer.seconds > timeout and not answer.error:  # only a second call can tell why
            answer = self._call(request._replace(states=states), timeout)
        if self._is_warm:
            self._start_up = [2 * start_up]
            self._start_up_is_known = True
        return answer

    def _timed_out(self, request: Request, stack: str) -> Answer:
        """Returns the answer for one point whose call has taken too long."""
        timeout = self._needs.evaluation_timeout
        assert timeout
        cause = f"{TIMEOUT} {timeout:g} s"
        values = np.zeros(request.points.shape[1]) if request.is_gradient else np.full(1, math.inf)
        answer = Answer(request.start, values, [], timeout, self._states)
        if self._needs.on_error == "worst":
            failed = [FailedCall(0, cause, is_timeout=True)]
            return answer._replace(failed=failed, details=Details([timeout], {}))
        if not self._start_up_is_known:
            cause += SLOW_START
        return answer._replace(values=values[:0], error=CodeFailed(cause, stack, None))

    def _timed(self, request: Request, timeout: float) -> Answer:
        """Makes one call: at one point, or at a batch's points together."""
        count = len(request.points)
        try:
            return self._in_time(request._replace(seconds=math.inf), count * timeout)
        except _Overdue as overdue:
            if count == 1:
                return self._timed_out(request, overdue.args[0])
        return self._one_by_one(request._replace(states=None), timeout)  # to find the guilty ones

    def _timed_each(self, request: Request, timeout: float) -> list[Answer]:
        """Lets a warm model take the points in turn, up to one that takes too long."""
        if request.states is not None:
            self._states = request.states
        answers: list[Answer] = []
        try:
            self._send(_evaluate_each, request, timeout, handler=answers)
        except _Overdue as overdue:
            if answers:
                self._states = answers[-1].states
            return [*answers, self._timed_out(request, overdue.args[0])]
        self._note(answers[-1])
        return answers

    def _one_by_one(self, request: Request, timeout: float) -> Answer:
        due = perf_counter() + request.seconds
        answers = list[Answer]()
        states = request.states
        while len(points := request.points[len(answers) :]):
            rest = request._replace(points=points, seconds=due - perf_counter(), states=states)
            if self._is_warm:
                answers += self._timed_each(rest, timeout)
            else:
                answers.append(self._timed(rest._replace(points=points[:1]), timeout))
            if _ends_the_request(answers[-1], due):
                break
            states = None
        return answers[-1]._replace(
            values=np.concatenate([each.values for each in answers]),
            failed=[f._replace(row=row) for row, each in enumerate(answers) for f in each.failed],
            seconds=sum(each.seconds for each in answers),
            record=joined_records([each.record for each in answers if each.record]),
            details=joined_details([each.details for each in answers]),
        )

    def evaluate(self, request: Request) -> Answer:
        (code,) = self._codes
        timeout = self._needs.evaluation_timeout
        if not (timeout and len(request.points)):
            return self._call(request, self._needs.timeout)
        assert code
        if code.is_batch or request.is_gradient:
            return self._timed(request, timeout)
        return self._one_by_one(request, timeout)

    def close(self) -> None:
        """Hands the process back if the next trial can use it."""
        process = self._process
        self._process = None
        if process and not process.is_closed:
            # The trial's values are used already, so none of these can change its outcome.
            with suppress(ProcessEnded, Restart, SharedFile, FileInUse):
                self.was_as_new = process.call(_is_as_new)
                self._processes.give_back(process, self.was_as_new)
