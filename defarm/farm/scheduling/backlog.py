"""The trials that have yet to start, and how they are grouped into tasks."""

import heapq
import math
import time
from collections import deque
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from defarm.farm.scheduling.pool import Group
from defarm.trial.cell import Cell, Plan, Trial

_OVERHEAD = 2e-4  # seconds that a trial costs besides its optimisation


def _by_seed(plan: Plan) -> Iterator[Trial]:
    """Yields the trials, low seeds first, so that a half-done study is already a balanced one."""
    cells = list(plan)
    numbered = (zip(seeds, repeat(number)) for number, seeds in enumerate(plan.values()))
    return (Trial(cells[number], seed) for seed, number in heapq.merge(*numbered))


class Estimates:
    """Seconds per trial of each cell: measured, or guessed from its size until then."""

    def __init__(self, plan: Plan) -> None:
        self._index = {cell: number for number, cell in enumerate(plan)}
        sizes = [min(cell.settings.budget, 10**7) * (cell.dimension + 20) for cell in plan]
        self._guess = 2e-9 * np.array(sizes, np.float64)
        self._left = np.array([len(seeds) for seeds in plan.values()], np.float64)
        self._mean = [math.nan] * len(plan)
        self._count = [0] * len(plan)
        self._total = self._stale_at = 0.0

    def measure(self, cell: Cell, seconds: float) -> None:
        k = self._index[cell]
        self._count[k] += 1
        mean = self._mean[k] if self._count[k] > 1 else 0.0
        self._mean[k] = mean + (seconds - mean) / self._count[k]

    def estimate_from_running(self, cell: Cell, seconds: float) -> None:
        """Takes an estimate from a trial under way, until one of its cell has finished."""
        k = self._index[cell]
        if self._count[k]:
            return
        if math.isnan(self._mean[k]):
            self._stale_at = 0.0  # the total still rests on a guess for this cell
        self._mean[k] = seconds

    def settle(self, cell: Cell) -> None:
        self._left[self._index[cell]] -= 1

    def seconds(self, cell: Cell) -> float:
        """Returns the expected time of one trial.

        For own code that is infinite until a trial has succeeded, so that it runs one at a time.
        """
        k = self._index[cell]
        if self._count[k]:
            return self._mean[k] + _OVERHEAD
        return float(self._guess[k]) + _OVERHEAD if cell.compiled else math.inf

    def seconds_left(self) -> float:
        """Returns the expected time of all trials that are not settled.

        The sum looks at every cell, so it is not renewed at every call.
        """
        if time.monotonic() > self._stale_at:
            self._total = self._sum()
            self._stale_at = time.monotonic() + 0.25
        return self._total

    def _sum(self) -> float:
        mean = np.array(self._mean)
        known = ~np.isnan(mean)
        pace = mean[known].sum() / self._guess[known].sum() if known.any() else 1.0
        return float((self._left * (np.where(known, mean, pace * self._guess) + _OVERHEAD)).sum())


class Backlog:
    def __init__(self, plan: Plan) -> None:
        self.estimates = Estimates(plan)
        self._fresh = _by_seed(plan)
        self._returned: deque[Trial] = deque()
        self._suspects: deque[Trial] = deque()

    def peek(self) -> Trial | None:
        if self._suspects:
            return self._suspects[0]
        if self._returned:
            return self._returned[0]
        if trial := next(self._fresh, None):
            self._returned.append(trial)
        return trial

    def pop(self) -> Trial:
        queue = self._suspects if self._suspects else self._returned
        return queue.popleft()

    def put_back(self, trials: Group) -> None:
        self._returned.extendleft(reversed(trials))

    def retry_alone(self, trial: Trial) -> None:
        self._suspects.append(trial)

    def take(self, seconds: float, limit: int) -> Group:
        """Takes the next trials that fit in this time and have the same needs; at least one."""
        if self._suspects:
            return [self._suspects.popleft()]
        group = [self._returned.popleft()]
        needs = group[0].cell.needs
        estimate = self.estimates.seconds
        seconds -= estimate(group[0].cell)
        while len(group) < limit:
            trial = self._returned.popleft() if self._returned else next(self._fresh, None)
            if not trial:
                break
            seconds -= estimate(trial.cell)
            if seconds < 0 or trial.cell.needs != needs:
                self._returned.appendleft(trial)
                break
            group.append(trial)
        return group
