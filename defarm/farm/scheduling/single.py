"""A pool for one trial, in a child process. Ray would add seconds, and nothing else."""

import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait

from defarm.farm.scheduling.pool import DirectLink, Group, Hear, Loss
from defarm.farm.worker import Report, work
from defarm.trial.cell import Needs
from defarm.trial.link import News, Order
from defarm.trial.runner import Runner


class SinglePool:
    is_shared = has_evaluators = False

    def __init__(self) -> None:
        self._runner = Runner(isolates_all=True, shows_output=False)
        self._thread = ThreadPoolExecutor(1)
        self._news: deque[News] = deque()
        self._running: tuple[Group, Future[Report]] | None = None

    def slots(self, needs: Needs) -> int:
        return 1

    def window(self, needs: Needs) -> int:
        return 1

    def submit(self, group: Group, order: Order) -> None:
        link = DirectLink(order, self._news.append)
        self._running = group, self._thread.submit(work, order, link, self._runner)

    def collect(self, seconds: float, hear: Hear) -> Iterator[tuple[Group, Report | Loss]]:
        assert self._running
        group, future = self._running
        has_ended = bool(wait([future], seconds).done)
        self.last_news(hear)
        if has_ended:
            self._running = None
            yield group, future.result()

    def last_news(self, hear: Hear) -> None:
        while self._news:
            hear(self._news.popleft())

    def close(self) -> None:
        while self._running and not self._running[1].done():
            self._runner.kill()
            time.sleep(0.02)
        self._runner.close()
        self._thread.shutdown()
