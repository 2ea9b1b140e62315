"""Turning what was read into trials and results, as if defarm had run them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from defarm.errors import DefarmError, InvalidValue
from defarm.importing.options import flag
from defarm.importing.own_models import OwnModels
from defarm.importing.precision import Precision
from defarm.importing.runs import Reading, Run, rises
from defarm.job.functions import Function, dimensions_of, landscape
from defarm.job.keys import Problems
from defarm.job.limits import MAX_BUDGET
from defarm.job.validation import within
from defarm.papers.protocols import FLOOR, PROTOCOLS
from defarm.problems.precision import slack
from defarm.problems.problem import MAX_INSTANCE
from defarm.problems.registry import PROBLEMS, find_problem, function_names
from defarm.store.inventory import Stored
from defarm.store.shapes import settings_of
from defarm.store.staleness.imported import MODELS, problem_key
from defarm.trial.cell import IMPORTED, Cell, Needs, Result, Settings, Trial


def _name_and_settings(written: str, n: int, models: OwnModels) -> tuple[str, Settings]:
    """A function is built in, or one that the folder has results of. Its budget is yet to come."""
    if model := models.get((written, n)):
        return written, model.settings
    try:
        name, *others = function_names(written)
    except InvalidValue as error:
        raise DefarmError(
            f"{error} (a table's rows can be left out with {flag('only', 'function!', written)})"
        ) from None
    if others:
        raise DefarmError("this is a suite, and not a function")
    function = Function(name, Problems(functions=[name]), PROBLEMS.get(name) or find_problem(name))
    dimensions_of(function, [n])
    shape = landscape(function, n)
    return name, Settings(0, None if shape.optimum is None else FLOOR, False, "", *shape, trace=[])


def _budget(name: str, runs: list[Run], reading: Reading, stored: list[Stored]) -> int:
    n = runs[0].dimension
    longest = max(int(run.evaluations[-1]) for run in runs)
    budget = max(run.budget or 0 for run in runs)
    if not budget and reading.protocol:
        budget = PROTOCOLS[reading.protocol].budgets.get(n, 0)
    if not budget and longest < 0:
        ours = {settings_of(g.settings).budget for g in stored if g.key[1:3] == (name, n)}
        hint = f", such as the folder's {min(ours)}" if ours else ""
        raise DefarmError(f"the table does not say how long the runs were; give --budget{hint}")
    if budget and longest > budget:
        raise DefarmError(f"a run has {longest:,} evaluations, and the budget is {budget:,}")
    if max(budget, longest) > MAX_BUDGET:
        raise DefarmError(f"the budget must be at most {MAX_BUDGET:.0e}")
    return budget or longest


def _result(run: Run, name: str, settings: Settings, holds: str) -> Result:
    optimum = settings.optimum
    sign = -1.0 if settings.maximize else 1.0
    if run.instance and name in PROBLEMS:
        optimum = PROBLEMS[name].bias_of(run.instance)
    values = run.scores
    errors = None
    if holds == "errors" or (not holds and optimum is not None):
        if optimum is None:
            raise DefarmError("it has no known optimum, so it can have no errors; import values")
        values = optimum + sign * run.scores
        errors = run.scores
    elif optimum is not None:
        errors = sign * (run.scores - optimum)
    if errors is not None and errors[-1] < -max(1e-6, 2 * slack(name, run.dimension)):
        raise DefarmError(f"a run has the error {errors[-1]:.6g}; check --holds and --protocol")
    if rises(errors) if errors is not None else (np.diff(sign * values) > 0).any():
        raise DefarmError("a run gets worse as it goes on; give the best so far at each checkpoint")
    counts = np.where(run.evaluations < 0, settings.budget, run.evaluations)
    trace: dict[str, Any] = {"evaluations": counts, "best_value": values}
    if errors is not None:
        trace["best_error"] = errors
    return Result(
        int(counts[-1]),
        local_searches=0,
        first_value=None,
        best_value=float(values[-1]),
        best_error=None if errors is None else float(errors[-1]),
        best_x=np.full(run.dimension, np.nan),
        evaluations_to_target=None if errors is None or errors[-1] > FLOOR else run.reached,
        stop_reason=IMPORTED,
        init_digest="",
        seconds=math.nan,
        trace=trace,
    )


def hides_small_errors(reading: Reading, precision: Precision) -> bool:
    """Says whether an error that is 0 in the source may only have been rounded to that."""
    for run in reading.runs:
        if precision.step_at(run.scores[-1]) <= FLOOR:
            continue
        solved = 0.0
        if reading.holds == "values" and run.function in PROBLEMS:
            solved = PROBLEMS[run.function].bias_of(run.instance or 1)
        if run.scores[-1] == solved:
            return True
    return False


def params_of(
    reading: Reading, source: Path, precision: Precision, models: OwnModels
) -> dict[str, Any]:
    """Returns what every row of the import says about it."""
    params: dict[str, Any] = {
        "use": IMPORTED,
        "source": source.resolve().name,
        "recorded": reading.recorded,
        "digits": precision.digits and min(precision.digits, 16),
        "doubts": list(dict.fromkeys(reading.doubts)),
    }
    if precision.decimals is not None:
        params["decimals"] = precision.decimals
    if precision.digits and reading.holds == "values":
        params["rounded"] = "values"
    if reading.only_finals:
        params["only_finals"] = reading.only_finals
    if models:
        params[MODELS] = {problem_key(*key): model.version[1] for key, model in models.items()}
    return params


def trials_of(
    reading: Reading, label: str, params: dict[str, Any], models: OwnModels, stored: list[Stored]
) -> Iterator[tuple[Trial, Result]]:
    """A run's number stands in its `seed`, and 1 in its unknown `population`."""
    problems: dict[tuple[str, int], list[Run]] = {}
    known: dict[tuple[str, int], tuple[str, Settings]] = {}
    for run in reading.runs:
        if (written := (run.function, run.dimension)) not in known:
            with within(run.function):
                known[written] = _name_and_settings(*written, models)
        problems.setdefault((known[written][0], run.dimension), []).append(run)
    for (name, n), runs in problems.items():
        with within(f"{name}, D = {n}"):
            instances = [run.instance for run in runs if run.instance is not None]
            if not all(1 <= each <= MAX_INSTANCE for each in instances):
                raise DefarmError(f"instances go from 1 to {MAX_INSTANCE:,}")
            settings = replace(
                known[runs[0].function, n][1],
                budget=_budget(name, runs, reading, stored),
                instances=instances if set(instances) - {1} else None,
            )
            cell = Cell(label, name, n, 1, params, settings, Needs())
            for seed, run in enumerate(runs):
                yield Trial(cell, seed), _result(run, name, settings, reading.holds)
