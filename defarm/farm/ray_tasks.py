"""The workers' side of Ray: a task, its news for the driver, and its evaluators."""

import itertools
import pickle
import secrets
from functools import cache
from typing import Any, NamedTuple

import ray
from ray import exceptions
from ray.experimental import internal_kv

from defarm.farm.session import USUAL_ENVIRONMENT
from defarm.farm.worker import evaluate, warm_up, work
from defarm.trial.cell import Failure
from defarm.trial.child import Order
from defarm.trial.link import Answer, Link, News, Request

NODE_LOST = (exceptions.NodeDiedError, exceptions.ObjectLostError, exceptions.LocalRayletDiedError)
_NAMESPACE = b"defarm"


class Mailbox(NamedTuple):
    """News from running trials. It lies in the head's key-value store, which every node reaches."""

    name: str

    def put(self, number: str, news: News) -> None:
        key = f"{self.name}/{number}".encode()
        internal_kv._internal_kv_put(key, pickle.dumps(news), namespace=_NAMESPACE)

    def take(self) -> list[News]:
        found = []
        for key in sorted(internal_kv._internal_kv_list(self.name.encode(), namespace=_NAMESPACE)):
            if content := internal_kv._internal_kv_get(key, namespace=_NAMESPACE):
                found.append(pickle.loads(content))
            internal_kv._internal_kv_del(key, namespace=_NAMESPACE)
        return found


def remote_task(suffix: str = "") -> Any:
    restore = USUAL_ENVIRONMENT

    # Nested, so that it travels by value and can speak up on a node where defarm is missing.
    def defarm_trials(
        expected: dict[str, str], payload: bytes, snapshots: dict[str, list[Any]]
    ) -> Any:
        import json
        import os
        import socket

        for name, value in json.loads(os.environ.pop(restore, "{}")).items():
            os.environ.pop(name) if value is None else os.environ.update({name: value})
        node = f"node {socket.gethostname()} ({ray.util.get_node_ip_address()})"
        try:
            from defarm.farm.versions import versions

            for name, version in expected.items():
                if (own := versions().get(name, "none")) != version:
                    return f"{node} has {name} {own}, but the driver has {version}"
            from defarm.farm.ray_tasks import serve
        except ImportError as error:
            return f"{node} cannot import defarm: {error}"
        return serve(expected, payload, snapshots)

    defarm_trials.__name__ += suffix
    # Ray's own retries ignore exceptions and never give up on out-of-memory kills.
    return ray.remote(max_retries=0)(defarm_trials)


@cache
def _evaluator_task(cpus: float, memory: int | None) -> Any:
    return remote_task().options(num_cpus=cpus, memory=memory)


def cause_of_loss(error: Exception) -> str:
    if isinstance(error, exceptions.OutOfMemoryError):
        return "Crash: Ray ended the worker, as its node was out of memory"
    if isinstance(error, exceptions.WorkerCrashedError):
        return "Crash: the worker process died"
    return f"Crash: {str(error).strip().splitlines()[-1]}"


class _RayLink(Link):
    """A trial that has evaluators holds no CPU itself, so waiting for them blocks nobody."""

    keeps_journals = True

    def __init__(self, order: Order, mailbox: Mailbox, expected: Any, snapshots: Any) -> None:
        super().__init__(order.journals)
        self._mailbox, self._expected, self._snapshots = mailbox, expected, snapshots
        self._name, self._serials = secrets.token_hex(8), itertools.count()
        self._out: dict[Any, Request] = {}

    def send(self, news: News) -> None:
        self._mailbox.put(f"{self._name}-{next(self._serials):012d}", news)

    def ask(self, request: Request) -> None:
        needs = request.trial.cell.needs
        task = _evaluator_task(needs.cpus, needs.memory)
        self._out[task.remote(self._expected, pickle.dumps(request), self._snapshots)] = request

    def answer(self) -> Answer | Failure:
        while True:
            (ready,), _ = ray.wait(list(self._out))
            request = self._out.pop(ready)
            try:
                answer = ray.get(ready)
            except NODE_LOST:
                self.ask(request)
                continue
            except exceptions.RayError as error:
                return Failure(cause_of_loss(error), crashed=True)
            return Failure(answer) if isinstance(answer, str) else answer

    def close(self) -> None:
        for reference in self._out:
            ray.cancel(reference, force=True)


def serve(expected: dict[str, str], payload: bytes, snapshots: dict[str, list[Any]]) -> Any:
    def fetch(name: str) -> bytes:
        return b"".join(ray.get(snapshots[name]))

    if not payload:
        return warm_up()
    if isinstance(job := pickle.loads(payload), Request):
        return evaluate(job, fetch)
    order, mailbox = job
    link = _RayLink(order, mailbox, expected, snapshots)
    try:
        return work(order, link, fetch=fetch)
    finally:
        link.close()
