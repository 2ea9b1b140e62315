"""Letting Python look at a run while it goes on, and end it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from defarm.core.callback import call_back, registered
from defarm.core.jit import kernel
from defarm.core.objective import Objective
from defarm.core.run import OBSERVER, Stop, stop
from defarm.core.types import Matrix, Run, Vector


@kernel
def _call_python(run: Run, population: Matrix, fitness: Vector) -> None:
    if len(population):
        run.population, run.fitness = population, fitness
    if run.evaluations >= run.python_at:
        wait = np.zeros(1, np.int64)
        call_back(run.observer_handle, (population, fitness, wait))
        run.python_at = run.evaluations + wait[0]
        if run.observe_at >= 0:
            run.observe_at = run.python_at


@kernel
def _attach(run: Run, observer: int, handle: int, wait: int, keeps_population: bool) -> None:
    run.observer, run.observer_handle, run.python_at = observer, handle, wait
    run.observe_at = -1 if keeps_population else wait
    run.population, run.fitness = np.empty((0, 0)), np.empty(0)


@kernel
def last_population(run: Run) -> tuple[Matrix, Vector]:
    """Returns that of the latest generation, if the run was observed with `keeps_population`."""
    return run.population, run.fitness


@contextmanager
def observed(
    run: Run, observer: Callable[[Matrix, Vector], int], wait: int, keeps_population: bool = False
) -> Iterator[None]:
    """Shows the observer the population of the first generation to end after `wait` evaluations.

    The observer returns how many more are to pass until the next call.
    """

    def call(population: Matrix, fitness: Vector, next_wait: Vector) -> None:
        next_wait[0] = observer(population, fitness)

    with registered(call) as handle:
        _attach(run, OBSERVER.address(_call_python), handle, wait, keeps_population)
        yield


@kernel
def end_run(run: Run, reason: int, unpaid: int) -> None:
    """Stops the run.

    From within the objective, `unpaid` is how many of its last points it has left out.
    """
    stop(run, reason)
    run.unpaid = unpaid


@kernel
def reopen(run: Run, budget: int) -> None:
    """Lets a run that has ended go on, up to this budget."""
    run.budget, run.stop, run.unpaid = budget, Stop.running.value, 0


@kernel
def switch_objective(run: Run, objective: Objective) -> None:
    run.objective = objective


@kernel
def best_so_far(run: Run) -> tuple[int, float, Vector]:
    """Returns the evaluations, the best value and its point."""
    return run.evaluations, run.best_value, run.best_x
