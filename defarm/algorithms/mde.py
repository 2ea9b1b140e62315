"""Memetic DE, with G-MDE and D-MDE: Cabassi and Locatelli (2015), algorithms 1 to 3."""

from typing import NamedTuple

import numpy as np

from defarm.core.jit import kernel, operator
from defarm.core.run import Stop, end_generation, evaluate, running, start, stop
from defarm.core.stream import other_than
from defarm.core.types import Matrix, Run, Vector
from defarm.core.vectors import dot, squared_distance
from defarm.kit.operators import Strategy, breed, make_trial
from defarm.kit.ranking import replace
from defarm.kit.solver import SOLVER, Solver

_call_solver = SOLVER.call

# Two local searches into one minimum end a little apart. These relative gaps count as none.
_SAME_VALUE, _SAME_POINT = 1e-8, 1e-6


class Settings(NamedTuple):
    strategy: Strategy
    F: float
    CR: float
    greedy: bool  # G-MDE's generation
    nearest: bool  # D-MDE's selection
    stagnation: int
    max_local_searches: int


@operator
def greedy_trial(run: Run, s: Settings, x: Matrix, fitness: Vector, i: int, trial: Vector) -> None:
    """A step towards a random member if that is better, and away from it if it is worse."""
    other = other_than(run.random, len(x), i)
    F = s.F if fitness[i] > fitness[other] else -s.F if fitness[i] < fitness[other] else 0.0
    make_trial(run, trial, x[i], x[i], (F, x[other], x[i]), (0.0, x[i], x[i]), s.CR, False)


@operator
def nearest_in_value(fitness: Vector, value: float) -> int:
    nearest = 0
    for i in range(len(fitness)):
        if abs(fitness[i] - value) < abs(fitness[nearest] - value):
            nearest = i
    return nearest


@operator
def _collapsed(run: Run, x: Matrix) -> bool:
    widest = 0.0
    for i in range(1, len(x)):
        widest = max(widest, squared_distance(x[0], x[i]))
    return widest <= _SAME_POINT * _SAME_POINT * dot(run.span, run.span)


@operator
def _descend(run: Run, s: Settings, solver: Solver, point: Matrix, value: Vector) -> None:
    if running(run):
        run.local_searches += 1
        _call_solver(solver.function, (run, solver, point, value))
        if run.local_searches >= s.max_local_searches:
            stop(run, Stop.local_searches)


@kernel
def mde(run: Run, x: Matrix, s: Settings, solver: Solver) -> None:
    everyone, F, CR = np.arange(len(x)), np.full(1, s.F), np.full(1, s.CR)
    q, value, idle = np.empty((1, x.shape[1])), np.empty(1), 0

    fitness = start(run, x)
    for i in range(len(x)):  # GenerateStartingPoints
        _descend(run, s, solver, x[i : i + 1], fitness[i : i + 1])
    end_generation(run, x, fitness)

    while running(run):
        idle += 1
        for i in range(len(x)):
            if s.greedy:  # Generation
                greedy_trial(run, s, x, fitness, i, q[0])
            else:
                breed(run, s.strategy, F, CR, x, fitness, everyone[i : i + 1], q)
            evaluate(run, q, value)
            _descend(run, s, solver, q, value)

            rival = nearest_in_value(fitness, value[0]) if s.nearest else i  # Selection
            if value[0] < fitness[rival]:
                if fitness[rival] - value[0] > _SAME_VALUE * max(abs(value[0]), 1.0):
                    idle = 0
                replace(x, fitness, rival, q[0], value[0])
        if _collapsed(run, x):  # TerminationCriteria
            stop(run, Stop.collapse)
        elif idle >= s.stagnation:
            stop(run, Stop.stagnation)
        end_generation(run, x, fitness)
