"""The workers' side of Ray: a task, its news for the driver, and its evaluators."""

import itertools
import pickle
import secrets
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from functools import cache
from typing import Any, NamedTuple

import ray

from defarm.farm.ray import board
from defarm.farm.ray.session import USUAL_ENVIRONMENT
from defarm.farm.ray.tracker import Tracker
from defarm.farm.scheduling.pool import Loss
from defarm.farm.scheduling.suspects import SUSPECT
from defarm.farm.worker import fetch_code, work
from defarm.trial.cell import Cell, Failure, Trial
from defarm.trial.link import Answer, KnownCall, Link, News, Order, Request
from defarm.trial.model_check import StoredPoint, check_model
from defarm.trial.runner import Runner

_INSPECTION_SECONDS = 10.0


class Work(NamedTuple):
    """An order whose cells travel as bytes, so that the driver pickles each of them only once."""

    without_trials: Order
    trials: list[tuple[bytes, int]]
    prefix: str  # of the run's notes on the board

    def order(self) -> Order:
        cells = {pickled: pickle.loads(pickled) for pickled in dict(self.trials)}
        trials = [Trial(cells[pickled], seed) for pickled, seed in self.trials]
        return self.without_trials._replace(trials=trials)


class ModelCheck(NamedTuple):
    first: StoredPoint | None
    best: StoredPoint | None


class _Points(NamedTuple):
    trial: Trial
    request: Request


@cache
def task_function() -> Callable[..., Any]:
    restore = USUAL_ENVIRONMENT

    # Nested, so that it travels by value and can speak up on a node where defarm is missing.
    def defarm_trials(
        ticket: str, expected: dict[str, str], payload: bytes, snapshots: dict[str, list[Any]]
    ) -> Any:
        import json
        import os
        import socket

        for name, value in json.loads(os.environ.pop(restore, "{}")).items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
        node = f"node {socket.gethostname()} ({ray.util.get_node_ip_address()})"
        try:
            from defarm.farm.versions import versions

            for name, version in expected.items():
                if (own := versions().get(name, "none")) != version:
                    return f"{node} has {name} {own}, but the driver has {version}"
            from defarm.farm.ray.tasks import serve
        except ImportError as error:
            return f"{node} cannot import defarm: {error}"
        return serve(ticket, expected, payload, snapshots)

    return defarm_trials


class _RayLink(Link):
    """A trial that has evaluators holds no CPU itself, so waiting for them blocks nobody."""

    keeps_journals = True

    def __init__(self, order: Order, prefix: str, expected: Any, snapshots: Any) -> None:
        super().__init__(order.journals, order.known)
        self._trial = order.trials[0]  # one with evaluators is alone in its group
        self._expected = expected
        self._snapshots = snapshots
        name = secrets.token_hex(8)
        self._serials = itertools.count()
        self._news = f"{prefix}/news/{name}"
        self._cache = f"{prefix}/cache"
        self._tracker = Tracker(f"{prefix}/tickets/{name}", task_function())
        self._inspected = time.monotonic()
        self._answers: deque[tuple[Request, Any]] = deque()
        self._blame: dict[bytes, float] = {}

    def send(self, news: News) -> None:
        board.post(f"{self._news}-{next(self._serials):012d}", news)

    def recall(self, keys: list[bytes]) -> dict[bytes, KnownCall]:
        known = super().recall(keys)
        posted = {key: board.read(f"{self._cache}/{key.hex()}") for key in keys if key not in known}
        return known | {key: call for key, call in posted.items() if call}

    def remember(self, calls: dict[bytes, KnownCall]) -> None:
        super().remember(calls)
        for key, call in calls.items():
            board.post(f"{self._cache}/{key.hex()}", call)

    def ask(self, request: Request) -> None:
        arguments = (self._expected, pickle.dumps(_Points(self._trial, request)), self._snapshots)
        self._tracker.submit(request, self._trial.cell.needs, *arguments)

    def _next_answer(self) -> tuple[Request, Any]:
        while not self._answers:
            if self._tracker.has_doubts or time.monotonic() > self._inspected + _INSPECTION_SECONDS:
                self._tracker.inspect()
                self._inspected = time.monotonic()
            self._answers += self._tracker.collect(0.5)
        return self._answers.popleft()

    def answer(self) -> Answer | Failure:
        while True:
            request, answer = self._next_answer()
            if not isinstance(answer, Loss):
                return Failure(answer) if isinstance(answer, str) else answer
            if answer.blame is None:
                return Failure(f"Crash: {answer.reason}", crashed=True)
            points = request.points.tobytes()
            self._blame[points] = blame = self._blame.get(points, 0.0) + answer.blame
            if blame >= SUSPECT:
                return Failure(answer.reason, blame=blame)
            self.ask(request)

    def close(self) -> None:
        self._tracker.close()


@cache
def _runner() -> Runner:
    """A worker keeps one for its whole life."""
    return Runner()


def serve(
    ticket: str, expected: dict[str, str], payload: bytes, snapshots: dict[str, list[Any]]
) -> Any:
    """Does what the payload asks. Returns None if the ticket has been taken."""

    def fetch(name: str) -> bytes:
        return b"".join(ray.get(snapshots[name]))

    if isinstance(job := pickle.loads(payload), Cell):
        return _runner().warm_up(job)
    if board.sign(ticket, node := ray.get_runtime_context().get_node_id()) != node:
        return None
    if isinstance(job, _Points):
        fetch_code([job.trial.cell], fetch)
        return _runner().serve(*job)
    if isinstance(job, ModelCheck):
        fetch_code([each.trial.cell for each in job if each], fetch)
        return check_model(_runner(), *job)
    order = job.order()
    fetch_code({trial.cell for trial in order.trials}, fetch)
    with closing(_RayLink(order, job.prefix, expected, snapshots)) as link:
        return work(order, link, _runner())
