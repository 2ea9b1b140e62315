"""Running one trial. The result depends on the trial's own settings and on nothing else."""

import copy
import hashlib
import math
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from defarm.core.callback import python_objective
from defarm.core.objective import Objective, new_objective, values_at
from defarm.core.observing import observed, switch_objective
from defarm.core.run import Outcome, Stop, outcome
from defarm.core.types import Matrix, Run
from defarm.kit.definition import Algorithm
from defarm.problems.problem import Instance
from defarm.trial.cell import Result, Trial
from defarm.trial.journal import Diverged
from defarm.trial.link import Hooks, Link, News
from defarm.trial.monitor import Monitor
from defarm.trial.setup import Setup, setup_of
from defarm.trial.sources import Evaluators, Here, through_map
from defarm.trial.stopwatch import Stopwatch
from defarm.usercode.calling import algorithm as own
from defarm.usercode.calling.constraints import LARGEST_VALUE
from defarm.usercode.calling.jitted import compiled_formula
from defarm.usercode.calling.objective import Model
from defarm.usercode.process.hosting import Guest, hosting
from defarm.usercode.process.stopping import Edited, SharedFile
from defarm.usercode.provenance.record import Record, joined_records
from defarm.words import counted

_QUICK_WORK = 2 * 10**7  # evaluations times dimension squared; no built-in takes long over these


class _Attempt:
    def __init__(
        self, trial: Trial, stopwatch: Stopwatch, alone: bool, link: Link, hooks: Hooks
    ) -> None:
        self._trial, self._stopwatch, self._alone = trial, stopwatch, alone
        self._link, self._hooks, self._setup = link, hooks, setup_of(trial.cell)
        self._monitor = Monitor(
            trial, link, stopwatch, hooks, partial(self._setup.shown, trial.seed)
        )
        self._evaluators: Evaluators | None = None
        self._model: Model | None = None

    def _own_objective(self, function: Guest | None, stack: ExitStack) -> Objective:
        monitor, setup, code = self._monitor, self._setup, self._trial.cell.function_code
        if function is None:
            assert code
            monitor.source = self._evaluators = Evaluators(self._trial, self._link, code.is_batch)
            return stack.enter_context(python_objective(monitor.formula))
        model = self._model = Model(function, setup.rules, setup.integer("noise", self._trial.seed))
        monitor.source = here = Here(model, self._alone)
        gradient = partial(monitor.gradient, model.gradient) if model.own.gradient else None
        objective = stack.enter_context(python_objective(monitor.formula, gradient))
        if self._hooks.spread:
            here.fill = through_map(self._hooks.spread, function.function, setup.rules)
        elif model.is_plain and (formula := compiled_formula(model.own.function, setup.sign)):
            direct = objective._replace(formula=new_objective(formula, objective.data).formula)
            here.when_quick = lambda: switch_objective(monitor.run, direct)
        return objective

    def _optimise(self, optimiser: Any, run: Run, x: Matrix) -> None:
        cell, seed = self._trial
        if isinstance(optimiser, Algorithm):
            optimiser.optimise(run, x, self._setup.values)
        else:
            handle = own.Run(run, *self._setup.box, cell.population, cell.settings.budget)
            generator = np.random.default_rng(self._setup.integer("algorithm", seed))
            own.run_own(handle, optimiser, x, generator, **copy.deepcopy(self._setup.values))

    def _check(self, ended: Outcome) -> None:
        if ended.evaluations == 0:
            raise RuntimeError("the algorithm returned without calling run.evaluate")
        cause = self._monitor.feasible_failure
        if not math.isfinite(ended.best_value) or (cause and ended.best_value >= LARGEST_VALUE):
            if getattr(self._model or self._evaluators, "has_returned_only_none", False):
                raise TypeError(
                    "the objective must return one number, not the NoneType None; "
                    "it may lack a return statement"
                )
            if cause:
                raise ArithmeticError(f"the objective failed at every feasible point: {cause}")
            cause = self._monitor.first_failure[1]
            raise ArithmeticError(
                f"none of {counted(ended.evaluations, 'evaluation')} gave a finite value"
                + (f"; the first failed with {cause}" if cause else "")
            )

    def run(self) -> Result:
        (cell, seed), setup, monitor = self._trial, self._setup, self._monitor
        earlier = [Record.of(p["record"]) for p in self._link.journal(self._trial) if "record" in p]
        x = setup.initial_population(seed)
        digest = hashlib.sha256(x.data).hexdigest()[:16]
        function = algorithm = None
        with ExitStack() as stack:
            if any(cell.hosted_code):
                visit = hosting(cell.hosted_code, setup.integer("globals", seed), self._alone)
                function, algorithm = stack.enter_context(visit)
            optimiser: Any = algorithm.function if algorithm else setup.built_in
            if setup.problem:
                gradient = isinstance(optimiser, Algorithm) and optimiser.uses_gradient
                objective = _built_in_objective(setup, seed, gradient, stack)
            else:
                objective = self._own_objective(function, stack)
            monitor.run = run = setup.run(objective, seed)
            is_watched = self._hooks.generation or cell.needs.time_limit or not cell.compiled
            wait = 0 if is_watched else _QUICK_WORK // cell.dimension**2
            if wait < cell.settings.budget:
                stack.enter_context(observed(run, monitor.generation, wait))
            try:
                with self._stopwatch:
                    self._optimise(optimiser, run, x)
            except (Edited, SharedFile, Diverged):
                raise
            except BaseException as error:
                monitor.interrupted(error)
                raise
        self._check(ended := outcome(run))
        record = (
            self._evaluators.final_record()
            if self._evaluators
            else getattr(function, "record", None)
        )
        return setup.result(ended, seed, digest, monitor.seconds())._replace(
            function_record=joined_records([*earlier, *filter(None, [record])]),
            algorithm_record=algorithm.record if algorithm else None,
            failed_evaluations=monitor.failed,
            first_failure=monitor.first_failure[1] or None,
            repeatable=not monitor.has_timeouts and ended.stop != Stop.time_limit,
        )


def _built_in_objective(setup: Setup, seed: int, gradient: bool, stack: ExitStack) -> Objective:
    assert setup.problem
    number = setup.cell.settings.instance(seed)
    instance = Instance(setup.cell.dimension, seed, *setup.box, gradient, number=number)
    return stack.enter_context(setup.problem.open(instance))


def run_trial(
    trial: Trial,
    stopwatch: Stopwatch | None = None,
    alone: bool = True,
    link: Link | None = None,
    hooks: Hooks | None = None,
) -> Result:
    """Unless it runs `alone`, a trial that passes data through a fixed file raises SharedFile."""
    link = link or Link()
    while True:
        try:
            return _Attempt(trial, stopwatch or Stopwatch(), alone, link, hooks or Hooks()).run()
        except Edited:  # once for each of its files at most
            continue
        except Diverged:
            del link.journals[trial.id]
            link.send(News(trial.cell.key, trial.seed, starts_afresh=True))


def value_at(trial: Trial, point: list[float]) -> float:
    """Of a built-in function, as users see it."""
    setup = setup_of(trial.cell)
    with ExitStack() as stack:
        objective = _built_in_objective(setup, trial.seed, False, stack)
        (value,) = values_at(objective, np.array([point]))
    return float(setup.sign * value + setup.bias(trial.seed))
