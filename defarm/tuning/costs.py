"""What a run counts for in a race."""

import numpy as np

from defarm.analysis.data.study import reachable
from defarm.analysis.data.traces import TARGETS, first_reached
from defarm.problems.precision import slack
from defarm.store.outcomes import Outcome
from defarm.store.races import Metric
from defarm.trial.cell import Cell
from defarm.tuning.elimination import Cost

_MEASURED, _NO_TARGET_REACHED, _INFEASIBLE = range(3)
FAILED: Cost = (3, 0.0)


def area(outcome: Outcome, budget: int) -> float:
    """Returns the area under the share of targets reached, over log evaluations; from 0 to 1."""
    assert outcome.curve
    times = np.minimum(first_reached(*outcome.curve, TARGETS), budget + 1)
    return round(float(1 - np.log(times).mean() / np.log(budget + 1)), 12)


def cost_of(outcome: Outcome, cell: Cell, metric: Metric, floor: float) -> Cost:
    settings = cell.settings
    if outcome.best_value is None:
        return _INFEASIBLE, outcome.violation or 0.0
    if outcome.best_error is None:
        return _MEASURED, -outcome.best_value if settings.maximize else outcome.best_value
    if metric == "error":
        if settings.stop_at_target:  # below that, errors show only how far a run overshot
            floor = max(floor, settings.target or 0.0)
        floor = reachable(floor, slack(cell.function, cell.dimension)) if floor else 0.0
        return _MEASURED, max(outcome.best_error, floor)
    if metric == "evaluations" and outcome.evaluations_to_target:
        return _MEASURED, outcome.evaluations_to_target
    if metric == "area" and outcome.best_error <= TARGETS[0]:
        return _MEASURED, -area(outcome, settings.budget)
    return _NO_TARGET_REACHED, outcome.best_error
