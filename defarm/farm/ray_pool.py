"""Groups of trials as Ray tasks."""

import math
import pickle
import secrets
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import ray
from ray import exceptions

from defarm.errors import DefarmError, RunStopped
from defarm.farm.pool import Group, Hear, Loss
from defarm.farm.ray_tasks import NODE_LOST, Mailbox, cause_of_loss, remote_task
from defarm.farm.session import within
from defarm.farm.worker import Report
from defarm.trial.cell import Needs
from defarm.trial.child import Order
from defarm.trial.link import News

_HEAD_SILENCE = 20  # seconds; Ray itself ends a driver after 60
_STRANDED_SECONDS = 10
_PIECE_BYTES = 16 * 2**20


@dataclass(eq=False)
class _Errand:
    """A group, and the tasks that carry it. There is a second if the first may be stranded."""

    group: Group
    order: Order
    nodes_lost: int = 0  # when its latest task was submitted
    references: list[Any] = field(default_factory=list)


class RayPool:
    has_evaluators = True

    def __init__(self, versions: dict[str, str], most: int | None, is_shared: bool) -> None:
        self._versions, self._most, self.is_shared = versions, most, is_shared
        self._task = remote_task()
        self._tasks: dict[Needs, Any] = {}
        self._running: dict[Any, _Errand] = {}
        self._snapshots: dict[str, list[Any]] = {}
        self._dead = self._nodes_lost = 0
        self._double_at = math.inf
        self._slots: dict[Needs, int] = {}
        self._nodes: list[dict[str, float]] = []
        self._heard = time.monotonic()
        self._mailbox, self._news = Mailbox(secrets.token_hex(8)), deque[News]()
        self._closed, self._fetching = threading.Event(), threading.Lock()
        self._look()
        self._nodes_lost = self._dead
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def _look(self) -> None:
        nodes = ray.nodes()
        self._nodes = [node["Resources"] for node in nodes if node["Alive"]]
        self._dead = len(nodes) - len(self._nodes)
        self._slots, self._heard = {}, time.monotonic()

    def _watch(self) -> None:
        """In a thread, since the call blocks for as long as the head is away."""
        while not self._closed.wait(0.5):
            with suppress(Exception):
                self._fetch_news()
                if time.monotonic() - self._heard > 0.9:
                    self._look()

    def _fetch_news(self) -> None:
        with self._fetching:
            self._news += self._mailbox.take()

    def _pass_on(self, hear: Hear) -> None:
        while self._news:
            hear(self._news.popleft())

    def last_news(self, hear: Hear) -> None:
        with suppress(Exception):
            within(2, self._fetch_news)
        self._pass_on(hear)

    def slots(self, needs: Needs) -> int:
        known = self._slots
        if needs not in known:
            count = 0
            for node in self._nodes:
                by_memory = node.get("memory", 0) / needs.memory if needs.memory else math.inf
                count += int(min(node.get("CPU", 0) / needs.cpus, by_memory) + 1e-9)
            if count == 0 and not self.is_shared:
                offered = f"{self._nodes[0].get('memory', 0) / 1e9:.1f} GB"
                raise DefarmError(f"a trial asks for more memory than the {offered} free here")
            count = -(-count // needs.evaluators)
            known[needs] = min(count, self._most or count)
        return known[needs]

    def window(self, needs: Needs) -> int:
        """More than can run: no worker waits for the driver, and an autoscaler sees the demand."""
        if needs.evaluators > 1:  # those start at once, and their clocks run
            return max(self.slots(needs), 1)
        if self.is_shared:
            return self._most or max(2 * self.slots(needs), 8)
        return 2 * self.slots(needs)

    def submit(self, group: Group, order: Order) -> None:
        self._launch(_Errand(group, order))

    def _snapshots_for(self, group: Group) -> dict[str, list[Any]]:
        """References, which a worker follows only if its machine has no copy yet."""
        cells = {trial.cell for trial in group}
        needed = [c.snapshot for cell in cells for c in cell.own_code.values() if c.snapshot]
        for snapshot in needed:
            if snapshot.digest not in self._snapshots:
                snapshot.deposit()
                packed = snapshot.packed() if self.is_shared else b""
                starts = range(0, len(packed), _PIECE_BYTES)
                pieces = [ray.put(packed[start : start + _PIECE_BYTES]) for start in starts]
                self._snapshots[snapshot.digest] = pieces
        return {snapshot.digest: self._snapshots[snapshot.digest] for snapshot in needed}

    def _launch(self, errand: _Errand) -> None:
        needs, snapshots = errand.order.trials[0].cell.needs, self._snapshots_for(errand.group)
        payload = pickle.dumps((errand.order, self._mailbox))
        if needs not in self._tasks:
            self._tasks[needs] = task = self._task.options(num_cpus=needs.cpus, memory=needs.memory)
            if needs.evaluators > 1:  # its evaluators' processes start while the trial's does
                self._tasks[needs] = self._task.options(num_cpus=0)
                for _ in range(min(needs.evaluators, 64)):
                    task.remote(self._versions, b"", {})
        errand.references.append(self._tasks[needs].remote(self._versions, payload, snapshots))
        errand.nodes_lost, self._running[errand.references[-1]] = self._nodes_lost, errand

    def _rescue_stranded(self) -> None:
        """Ray does not always report the tasks that were queued for a node when it was cut off.

        So what is still out some time after a loss is submitted again, and the first answer counts.
        """
        if self._dead != self._nodes_lost:
            self._nodes_lost, self._tasks = self._dead, {}
            # A new name is a new queue in Ray: the old one may wait for ever on a dead node.
            self._task = remote_task(f"_{self._nodes_lost}")
            self._double_at = min(self._double_at, time.monotonic() + _STRANDED_SECONDS)
        if time.monotonic() > self._double_at:
            self._double_at = math.inf
            for errand in set(self._running.values()):
                if errand.nodes_lost != self._nodes_lost:
                    self._launch(errand)

    def _fetch(self, reference: Any) -> Report | Loss | None:
        try:
            answer = ray.get(reference, timeout=2)
        except exceptions.GetTimeoutError:
            return None  # it lies on a node that is out of reach, for now or for good
        except NODE_LOST:
            return Loss("its node was lost", node_lost=True)
        except exceptions.RayError as error:
            return Loss(cause_of_loss(error), False)
        if isinstance(answer, str):
            raise DefarmError(f"{answer}. Install the same versions on every node")
        return answer

    def collect(self, seconds: float, hear: Hear) -> Iterator[tuple[Group, Report | Loss]]:
        self._rescue_stranded()
        self._pass_on(hear)
        waiting = list(self._running)
        ready, _ = ray.wait(waiting, timeout=seconds) if waiting else ([], [])
        if ready:
            ready, _ = ray.wait(waiting, num_returns=len(waiting), timeout=0)
        elif time.monotonic() - self._heard > _HEAD_SILENCE:
            self._confirm_head()
        for reference in ready:
            if reference in self._running and (outcome := self._fetch(reference)) is not None:
                errand = self._running[reference]
                for each in errand.references:
                    del self._running[each]
                    if each != reference:
                        ray.cancel(each, force=True)
                if isinstance(outcome, Loss) or outcome.failures:  # a retry needs its journal
                    self.last_news(hear)
                yield errand.group, outcome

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
