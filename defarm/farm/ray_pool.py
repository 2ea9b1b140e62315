"""Groups of trials as Ray tasks."""

import pickle
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import ray
from ray import exceptions

from defarm.errors import DefarmError, RunStopped
from defarm.farm.pool import Group, Loss
from defarm.farm.session import USUAL_ENVIRONMENT
from defarm.farm.worker import Report
from defarm.study.cell import Needs

_HEAD_SILENCE = 20  # seconds; Ray itself ends a driver after 60
_NODE_LOST = (exceptions.NodeDiedError, exceptions.ObjectLostError, exceptions.LocalRayletDiedError)


def _remote_task(restore: str) -> Any:
    # Nested, so that it travels by value and can speak up on a node where defarm is missing.
    def defarm_trials(expected: dict[str, str], payload: bytes) -> Any:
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
            from defarm.farm.worker import work
        except ImportError as error:
            return f"{node} cannot import defarm: {error}"
        return work(*pickle.loads(payload))

    # Ray's own retries ignore exceptions and never give up on out-of-memory kills.
    return ray.remote(max_retries=0)(defarm_trials)


class RayPool:
    def __init__(self, versions: dict[str, str], most: int | None, is_shared: bool) -> None:
        self._versions, self._most, self.is_shared = versions, most, is_shared
        self._task = _remote_task(USUAL_ENVIRONMENT)
        self._tasks: dict[Needs, Any] = {}
        self._running: dict[Any, Group] = {}
        self._slots: dict[Needs, int] = {}
        self._nodes: list[dict[str, float]] = []
        self._heard = time.monotonic()
        self._closed = threading.Event()
        self._look()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def _look(self) -> None:
        self._nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        self._slots, self._heard = {}, time.monotonic()

    def _watch(self) -> None:
        """In a thread, since the call blocks for as long as the head is away."""
        while not self._closed.wait(1.0):
            with suppress(Exception):
                self._look()

    def slots(self, needs: Needs) -> int:
        known = self._slots
        if needs not in known:
            count = 0
            for node in self._nodes:
                by_memory = node.get("memory", 0) / needs.memory if needs.memory else float("inf")
                count += int(min(node.get("CPU", 0) / needs.cpus, by_memory) + 1e-9)
            if count == 0 and not self.is_shared:
                offered = f"{self._nodes[0].get('memory', 0) / 1e9:.1f} GB"
                raise DefarmError(f"a trial asks for more memory than the {offered} free here")
            known[needs] = min(count, self._most or count)
        return known[needs]

    def window(self, needs: Needs) -> int:
        """More than can run: no worker waits for the driver, and an autoscaler sees the demand."""
        if self.is_shared:
            return self._most or max(2 * self.slots(needs), 8)
        return 2 * self.slots(needs)

    def submit(self, group: Group, seconds: float) -> None:
        needs = group[0].cell.needs
        if needs not in self._tasks:
            self._tasks[needs] = self._task.options(num_cpus=needs.cpus, memory=needs.memory)
        self._running[self._tasks[needs].remote(self._versions, pickle.dumps((group, seconds)))] = (
            group
        )

    def _fetch(self, reference: Any) -> Report | Loss | None:
        try:
            answer = ray.get(reference, timeout=2)
        except exceptions.GetTimeoutError:
            return None  # it lies on a node that is out of reach, for now or for good
        except _NODE_LOST:
            return Loss("its node was lost", node_lost=True)
        except exceptions.OutOfMemoryError:
            return Loss("Crash: Ray ended the worker, as its node was out of memory", False)
        except exceptions.WorkerCrashedError:
            return Loss("Crash: the worker process died", False)
        except exceptions.RayError as error:
            return Loss(f"Crash: {str(error).strip().splitlines()[-1]}", False)
        if isinstance(answer, str):
            raise DefarmError(f"{answer}. Install the same versions on every node")
        return answer

    def collect(self, seconds: float) -> Iterator[tuple[Group, Report | Loss]]:
        waiting = list(self._running)
        ready, _ = ray.wait(waiting, timeout=seconds) if waiting else ([], [])
        if ready:
            ready, _ = ray.wait(waiting, num_returns=len(waiting), timeout=0)
        elif time.monotonic() - self._heard > _HEAD_SILENCE:
            self._confirm_head()
        for reference in ready:
            if (outcome := self._fetch(reference)) is not None:
                yield self._running.pop(reference), outcome

    def _confirm_head(self) -> None:
        time.sleep(3)  # this process may itself have been suspended
        if time.monotonic() - self._heard > _HEAD_SILENCE:
            self._running.clear()
            raise RunStopped(
                "the Ray head has stopped answering. Finished trials are saved: "
                "submit again to continue"
            )

    def close(self) -> None:
        self._closed.set()
        self._watcher.join(2)
        for reference in self._running:
            ray.cancel(reference, force=True)  # a compiled loop hears nothing gentler
