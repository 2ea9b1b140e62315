"""Running one trial in this process. Its result depends on its own settings and nothing else."""

import copy
import hashlib
import math
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from typing import Any

import numpy as np

from defarm.compiler.polling import polled_by
from defarm.core.callback import python_objective
from defarm.core.objective import Objective, new_objective, values_at
from defarm.core.observing import last_population, observed, switch_objective
from defarm.core.run import LARGEST_VALUE, Outcome, Stop, close, outcome
from defarm.core.types import Matrix, Run
from defarm.kit.definition import Algorithm
from defarm.problems.problem import Instance
from defarm.trial.cache import CachedSource
from defarm.trial.calls import as_columns
from defarm.trial.cell import Result, Trial
from defarm.trial.head_start import head_start
from defarm.trial.journal import Diverged
from defarm.trial.link import Link
from defarm.trial.monitor import Monitor, TimeIsUp
from defarm.trial.polish import polish
from defarm.trial.setup import Setup, setup_of
from defarm.trial.sources import Evaluate, Evaluators, LocalModel, RemoteModel, Source
from defarm.trial.stopwatch import Stopwatch
from defarm.usercode.calling import algorithm as own
from defarm.usercode.calling.jitted import compiled_formula
from defarm.usercode.calling.objective import Model
from defarm.usercode.errors import Abort, Restart, SharedFile
from defarm.usercode.process.hosting import Host, Hosted
from defarm.usercode.provenance.record import Record, joined_records

_FINAL = (Stop.target, Stop.time_limit, Stop.objective)  # no polish follows


def built_in_objective(
    setup: Setup, seed: int, gradient: bool = False
) -> AbstractContextManager[Objective]:
    assert setup.problem
    number = setup.cell.settings.instance(seed)
    instance = Instance(setup.cell.dimension, seed, *setup.box, gradient, number=number)
    return setup.problem.open(instance)


def _own_objective(
    source: Source, monitor: Monitor, setup: Setup, wants_gradient: bool, stack: ExitStack
) -> Objective:
    code = setup.cell.function_code
    assert code
    monitor.source = source
    gradient = monitor.gradient if code.has_gradient and wants_gradient else None
    objective = stack.enter_context(python_objective(monitor.formula, gradient))
    if not (isinstance(source, LocalModel) and source.is_plain):
        return objective
    if formula := compiled_formula(source.model.own.function, setup.sign):
        direct = objective._replace(formula=new_objective(formula, objective.data).formula)
        rows = setup.compiled_rows_at_once
        source.when_quick = lambda: switch_objective(monitor.run, direct, rows)
    return objective


def _optimise(optimiser: Any, monitor: Monitor, x: Matrix, trial: Trial, abort: Abort) -> None:
    cell, seed = trial
    setup = setup_of(cell)
    run = monitor.run
    if isinstance(optimiser, Algorithm):
        optimiser.optimise(run, x, setup.values)
    else:
        handle = own.Run(run, *setup.box, cell.population, setup.search_budget, abort, monitor.poll)
        generator = np.random.default_rng(setup.integer("algorithm", seed))
        own.run_own(handle, optimiser, x, generator, **copy.deepcopy(setup.values))


def _source_of(
    trial: Trial,
    function: Hosted | None,
    link: Link,
    alone: bool,
    evaluate: Evaluate | None,
    stack: ExitStack,
) -> Source:
    cell, seed = trial
    setup = setup_of(trial.cell)
    assert cell.function_code
    if function:
        model = Model(function, setup.rules, setup.integer("noise", seed))
        return LocalModel(model, alone, link.spread, stack)
    if evaluate:
        return RemoteModel(evaluate, shares_generators=bool(cell.algorithm_code))
    return Evaluators(link, cell.needs.evaluators, cell.function_code.is_batch)


def _polish(run: Run, setup: Setup, monitor: Monitor) -> int:
    """Returns how many evaluations it has made."""
    before = outcome(run)
    if before.stop in _FINAL or not math.isfinite(before.best_value):
        return 0
    monitor.begin_polishing()
    polish(run, setup, lambda number: (monitor.polish_extras or {}).get(number, {}))
    return outcome(run).evaluations - before.evaluations


def _calls(monitor: Monitor, setup: Setup) -> dict[str, Any] | None:
    if not (monitor.call_log and monitor.source and outcome(monitor.run).evaluations):
        return None
    return as_columns(monitor.call_log.calls(), setup, monitor.source.changed_states())


def _check(ended: Outcome, monitor: Monitor) -> None:
    if ended.evaluations == 0:
        raise RuntimeError("the algorithm returned without calling run.evaluate")
    fails_where_feasible = (
        monitor.failed.any_at_a_feasible_point and ended.best_value >= LARGEST_VALUE
    )
    if not math.isfinite(ended.best_value) or fails_where_feasible:
        raise monitor.no_value_error(ended.evaluations)


def run_trial(
    trial: Trial,
    link: Link | None = None,
    host: Host | None = None,
    stopwatch: Stopwatch | None = None,
    alone: bool = True,
    evaluate: Evaluate | None = None,
) -> Result:
    """Runs it here, with its own code in `host`. With `evaluate`, the model is elsewhere."""
    cell, seed = trial
    setup = setup_of(trial.cell)
    link = link or Link()
    host = host or Host()
    stopwatch = stopwatch or Stopwatch()
    records = [Record.of(piece["record"]) for piece in link.journal(trial) if "record" in piece]
    function = algorithm = None
    with ExitStack() as stack:
        stack.enter_context(head_start(setup.built_in))
        x = setup.initial_population(seed)
        digest = hashlib.sha256(x.data).hexdigest()[:16]
        is_beside = not evaluate and cell.needs.evaluators == 1
        codes = cell.function_code if is_beside else None, cell.algorithm_code
        if any(codes):
            hosting = host.hosting(*codes, setup.integer("globals", seed), alone)
            function, algorithm = stack.enter_context(hosting)
        monitor = Monitor(trial, link, stopwatch, partial(setup.shown, seed))
        optimiser: Any = algorithm.function if algorithm else setup.built_in
        gradient = isinstance(optimiser, Algorithm) and optimiser.uses_gradient
        if setup.problem:
            objective = stack.enter_context(built_in_objective(setup, seed, gradient))
        else:
            source = _source_of(trial, function, link, alone, evaluate, stack)
            if cell.needs.cache:
                source = CachedSource(source, cell, link)
            objective = _own_objective(source, monitor, setup, gradient, stack)
        monitor.run = run = setup.run(objective, seed)
        if link.is_minimize:
            observer = monitor.generation if link.watches_generations else None
            stack.enter_context(observed(run, observer))
        polished = 0
        was_cut_off = False
        try:
            with stopwatch, polled_by(monitor.poll):
                _optimise(optimiser, monitor, x, trial, host.abort)
                if cell.settings.polish:
                    polished = _polish(run, setup, monitor)
        except TimeIsUp:
            close(run, Stop.time_limit.value)
            was_cut_off = True
        except (Restart, SharedFile, Diverged):
            raise
        except BaseException:
            monitor.interrupted()
            raise
        calls = _calls(monitor, setup)
    _check(ended := outcome(run), monitor)
    if monitor.source and (record := monitor.source.final_record()):
        records.append(record)
    met_a_clock = monitor.failed.has_timeouts or ended.stop == Stop.time_limit or was_cut_off
    return setup.result(ended, seed, digest, monitor.seconds())._replace(
        function_record=joined_records(records),
        algorithm_record=algorithm.record if algorithm else None,
        failed_evaluations=monitor.failed.count,
        first_failure=monitor.failed.first_cause,
        repeatable=not met_a_clock,
        calls=calls,
        last_population=last_population(run) if link.is_minimize else None,
        polish_evaluations=polished,
        was_cut_off=was_cut_off,
    )


def value_at(trial: Trial, point: list[float]) -> float:
    """Returns a built-in function's value, as users see it."""
    setup = setup_of(trial.cell)
    with built_in_objective(setup, trial.seed) as objective:
        (value,) = values_at(objective, np.array([point]))
    return float(setup.sign * value + setup.bias(trial.seed))
