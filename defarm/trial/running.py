"""Running one trial. The result depends on the trial's own settings and on nothing else."""

import copy
import hashlib
import math
from contextlib import ExitStack, suppress
from functools import lru_cache
from typing import Any

import numpy as np

from defarm.algorithms.registry import ALGORITHMS
from defarm.core import notes
from defarm.core.logs import row_numbers
from defarm.core.objective import Objective, values_at
from defarm.core.repair import Repair
from defarm.core.run import Outcome, Stop, new_run, outcome
from defarm.core.stream import fill_box, new_stream
from defarm.core.types import Matrix, Run, Vector
from defarm.kit.definition import Algorithm
from defarm.own import algorithm as own
from defarm.own.hosting import Guest, hosting
from defarm.own.objective import own_objective
from defarm.own.stopping import Edited
from defarm.problems.problem import UNBOUNDED, Instance
from defarm.problems.registry import find_problem
from defarm.trial.cell import Cell, Result, Trial
from defarm.trial.stopwatch import Stopwatch


def _vectors(box: Any, dimension: int) -> tuple[Vector, Vector]:
    lower, upper = np.broadcast_to(np.array(box, np.float64), (dimension, 2)).T
    return lower.copy(), upper.copy()


class _Setup:
    """What all the seeds of a cell share."""

    def __init__(self, cell: Cell) -> None:
        self.cell, settings, n = cell, cell.settings, cell.dimension
        self.start = _vectors(settings.init_bounds, n)
        self.box = _vectors(settings.bounds or settings.init_bounds, n)
        self.rule = Repair[settings.repair if settings.bounds else "none"]
        self.enforced = _vectors(UNBOUNDED, n) if self.rule == Repair.none else self.box
        self.sign = -1.0 if settings.maximize else 1.0

        self.values = {key: value for key, value in cell.params.items() if key != "use"}
        self.built_in = None if cell.algorithm_code else ALGORITHMS[cell.params["use"]].algorithm

        self.problem = None if cell.function_code else find_problem(cell.function)
        known = settings.optimum
        self.optimum = math.nan if known is None else self.sign * (known - self.bias(0))
        # All own functions share their streams, so renaming or rewriting one changes nothing.
        self.identity = (cell.function if self.problem else "own", n)

    def bias(self, seed: int) -> float:
        return self.problem.bias_of(self.cell.settings.instance(seed)) if self.problem else 0.0

    def integer(self, purpose: str, seed: int) -> int:
        return int(new_stream(purpose, *self.identity, seed)[0])

    def initial_population(self, seed: int) -> Matrix:
        x = np.empty((self.cell.population, self.cell.dimension))
        fill_box(new_stream("population", *self.identity, seed), *self.start, x)
        return x

    def objective(
        self, seed: int, function: Guest | None, gradient: bool, stack: ExitStack
    ) -> Objective:
        if self.problem:
            number = self.cell.settings.instance(seed)
            instance = Instance(self.cell.dimension, seed, *self.box, gradient, number=number)
            return stack.enter_context(self.problem.open(instance))
        assert function
        maximize = self.cell.settings.maximize
        return stack.enter_context(own_objective(function, maximize, self.integer("noise", seed)))

    def run(self, objective: Objective, seed: int) -> Run:
        settings = self.cell.settings
        return new_run(
            objective,
            new_stream("algorithm", *self.identity, seed),
            *self.enforced,
            *self.box,
            self.rule.value,
            settings.budget,
            self.optimum,
            math.nan if settings.target is None else settings.target,
            settings.stop_at_target,
            "mean" in settings.trace or "diversity" in settings.trace,
            "parameters" in settings.trace,
            self.built_in is None,
        )

    def result(self, ended: Outcome, bias: float, digest: str, seconds: float) -> Result:
        if ended.evaluations == 0:
            raise RuntimeError("the algorithm returned without calling run.evaluate")
        if not math.isfinite(ended.best_value):
            raise ArithmeticError(f"none of {ended.evaluations} evaluations gave a finite value")
        rows, asked = ended.trace[0], self.cell.settings.trace
        trace = {
            "evaluations": rows["evaluations"].copy(),
            "best_value": self.sign * rows["best"] + bias,
        }
        if known := not math.isnan(self.optimum):
            trace["best_error"] = rows["best"] - self.optimum
        if "mean" in asked:
            trace["mean_value"] = self.sign * rows["mean"] + bias
        if "diversity" in asked:
            trace["diversity"] = rows["diversity"].copy()
        for name, column in notes.columns(*ended.notes).items():
            trace[name] = np.append(column, np.full(len(rows) - len(column), np.nan))
        if len(rows) < ended.trace[1]:
            trace["generation"] = row_numbers(*ended.trace)
        return Result(
            ended.evaluations,
            ended.local_searches,
            self.sign * ended.first_value + bias,
            self.sign * ended.best_value + bias,
            ended.best_value - self.optimum if known else None,
            ended.best_x,
            ended.evaluations_to_target or None,
            Stop(ended.stop).name,
            digest,
            seconds,
            trace,
            self._improvements(ended, bias),
        )

    def _improvements(self, ended: Outcome, bias: float) -> dict[str, Any]:
        rows = ended.improvements[0]
        found = {
            "improvement": row_numbers(*ended.improvements),
            "evaluations": rows["evaluations"].copy(),
        }
        if math.isnan(self.optimum):
            return found | {"best_value": self.sign * rows["best"] + bias}
        return found | {"best_error": rows["best"] - self.optimum}


_setup = lru_cache(maxsize=64)(_Setup)


def _run_once(trial: Trial, stopwatch: Stopwatch, alone: bool) -> Result:
    cell, seed = trial
    setup = _setup(cell)
    x = setup.initial_population(seed)
    digest = hashlib.sha256(x.data).hexdigest()[:16]
    function = algorithm = None
    with ExitStack() as stack:
        if cell.function_code or cell.algorithm_code:
            codes = (cell.function_code, cell.algorithm_code)
            visit = hosting(codes, setup.integer("globals", seed), alone)
            function, algorithm = stack.enter_context(visit)
        optimiser: Any = algorithm.function if algorithm else setup.built_in
        is_compiled = isinstance(optimiser, Algorithm)
        objective = setup.objective(seed, function, is_compiled and optimiser.uses_gradient, stack)
        run = setup.run(objective, seed)
        with stopwatch:
            if is_compiled:
                optimiser.optimise(run, x, setup.values)
            else:
                handle = own.Run(run, *setup.box, cell.population, cell.settings.budget)
                generator = np.random.default_rng(setup.integer("algorithm", seed))
                values = copy.deepcopy(setup.values)
                own.run_own(handle, optimiser, x, generator, **values)
    return setup.result(outcome(run), setup.bias(seed), digest, stopwatch.seconds)._replace(
        function_record=function.record if function else None,
        algorithm_record=algorithm.record if algorithm else None,
    )


def run_trial(trial: Trial, stopwatch: Stopwatch | None = None, alone: bool = True) -> Result:
    """Unless it runs `alone`, a trial that passes data through a fixed file raises SharedFile."""
    while True:
        with suppress(Edited):  # once for each of its files at most
            return _run_once(trial, stopwatch or Stopwatch(), alone)


def value_at(trial: Trial, point: list[float]) -> float:
    """Of a built-in function, as users see it."""
    setup = _setup(trial.cell)
    with ExitStack() as stack:
        (value,) = values_at(setup.objective(trial.seed, None, False, stack), np.array([point]))
    return float(setup.sign * value + setup.bias(trial.seed))
