"""BBOB's errors, from what IOHprofiler logs of them.

Its `raw_y` lacks the penalty that five functions have for points outside the box, and it gives
another suite's functions the same names and numbers.
"""

import math

import numpy as np

from defarm.core.objective import values_at
from defarm.errors import DefarmError
from defarm.importing.runs import Array
from defarm.problems.problem import MAX_INSTANCE, Instance
from defarm.problems.registry import find_problem

_EDGE = 5.0  # of BBOB's box, in every variable


def penalty_weight(function: str, dimension: int) -> float:
    """Returns the weight of the penalty that `raw_y` lacks. The other functions' is in it."""
    weights = {4: 100.0, 16: 10 / dimension, 17: 10.0, 18: 10.0, 23: 1.0}
    return weights.get(int(function.removeprefix("bbob_f")), 0.0)


def excess(points: Array) -> Array:
    """Returns each point's squared distance from the box."""
    return np.sum(np.maximum(np.abs(points) - _EDGE, 0) ** 2, axis=-1)


def check_error(function: str, instance: int, point: Array, error: float) -> None:
    """Raises unless BBOB has this error at this point, which may be logged with six decimals."""
    problem = find_problem(function)
    dimension = len(point)
    if dimension not in problem.dimensions or not 1 <= instance <= MAX_INSTANCE:
        return  # these are refused when the runs are stored
    edges = np.full(dimension, _EDGE)
    wanted = Instance(dimension=dimension, seed=0, lower=-edges, upper=edges, number=instance)
    with problem.open(wanted) as objective:
        ours = values_at(objective, point[np.newaxis])[0]
    if not math.isclose(ours, error, rel_tol=1e-3, abs_tol=0.02):
        raise DefarmError(
            f"a run's best point has the error {error:.6g} there, but {ours:.6g} on {function}. "
            "So it is of another suite, such as SBOX-COST, and defarm has only BBOB"
        )
