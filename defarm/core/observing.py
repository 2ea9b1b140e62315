"""Letting Python look at a run while it goes on, and end it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from defarm.core.callback import call_back, registered
from defarm.core.jit import kernel
from defarm.core.objective import Objective
from defarm.core.run import OBSERVER, stop
from defarm.core.types import Matrix, Run, Vector


@kernel
def _call_python(run: Run, population: Matrix, fitness: Vector) -> None:
    wait = np.zeros(1, np.int64)
    call_back(run.observer_handle, (population, fitness, wait))
    run.observe_at = run.evaluations + wait[0]


@kernel
def _attach(run: Run, observer: int, handle: int, wait: int) -> None:
    run.observer, run.observer_handle, run.observe_at = observer, handle, wait


@contextmanager
def observed(run: Run, observer: Callable[[Matrix, Vector], int], wait: int) -> Iterator[None]:
    """Shows the observer the population of the first generation to end after `wait` evaluations.

    The observer returns how many more are to pass until the next call.
    """

    def call(population: Matrix, fitness: Vector, next_wait: Vector) -> None:
        next_wait[0] = observer(population, fitness)

    with registered(call) as handle:
        _attach(run, OBSERVER.address(_call_python), handle, wait)
        yield


@kernel
def end_run(run: Run, reason: int, unpaid: int) -> None:
    """Stops the run.

    From within the objective, `unpaid` is how many of its last points it has left out.
    """
    stop(run, reason)
    run.unpaid = unpaid


@kernel
def switch_objective(run: Run, objective: Objective) -> None:
    run.objective = objective


@kernel
def best_so_far(run: Run) -> tuple[int, float, Vector]:
    """Returns the evaluations, the best value and its point."""
    return run.evaluations, run.best_value, run.best_x
