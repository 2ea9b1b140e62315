"""SciPy's ways of giving arguments, constraints, callbacks and workers, for `minimize`."""

import inspect
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from defarm.core.types import Vector
from defarm.errors import DefarmError
from defarm.system.cores import cores
from defarm.usercode.calling.constraints import numbers_of
from defarm.words import counted

EQUALITY_TOLERANCE = 1e-4
# For SciPy's other keywords.
INSTEAD = {
    "maxiter": "budget gives the number of evaluations",
    "popsize": "population gives the number of members",
    "mutation": "classic DE calls it F",
    "recombination": "classic DE calls it CR",
    "rng": "use seed",
    "init": "x0 may give any number of the first members",
    "polish": "it never polishes",
    "disp": "use a callback",
    "vectorized": "use @defarm.objective(batch=True), with a point in each row",
}


def with_args(function: Any, args: tuple[Any, ...]) -> Any:
    return (lambda x, *rng: function(x, *rng, *args)) if function and args else function


class Between:
    """lb <= fun(x) <= ub, as one number that must be at most 0. Equal bounds get the tolerance."""

    __name__ = "constraint"

    def __init__(self, constraint: Any, dimension: int) -> None:
        if isinstance(constraint, NonlinearConstraint):
            self._function = constraint.fun
        elif isinstance(constraint, LinearConstraint):
            if constraint.A.shape[1] != dimension:
                raise DefarmError(f"constraints: a matrix needs {counted(dimension, 'column')}")
            self._function = constraint.A.dot
        elif isinstance(constraint, Bounds):
            self._function = np.asarray
        else:
            raise DefarmError(
                "constraints: must be SciPy's NonlinearConstraint, LinearConstraint or Bounds, "
                f"or a list of those; got {constraint!r}"
            )
        try:
            lower, upper = np.broadcast_arrays(
                *(np.ravel(b) + 0.0 for b in (constraint.lb, constraint.ub))
            )
        except (TypeError, ValueError):
            raise DefarmError("constraints: lb and ub must be numbers of one shape") from None
        if not (lower <= upper).all():
            raise DefarmError("constraints: each lb must be at most its ub")
        margin = np.where(lower == upper, EQUALITY_TOLERANCE, 0.0)
        self._limits = np.column_stack([lower - margin, upper + margin]).tolist()

    def __call__(self, x: Vector) -> float:
        """The sum of the amounts by which they are broken. NaN stays NaN."""
        values, total = numbers_of(self._function(x)), 0.0
        if len(self._limits) == 1:
            ((low, high),) = self._limits
            for value in values:
                if not low <= (value := float(value)) <= high:
                    total += low - value if value < low else value - high
            return total
        if len(values) != len(self._limits):
            bounds, found = counted(len(self._limits), "bound"), counted(len(values), "value")
            raise ValueError(f"a constraint has {bounds}, but {found}")
        for value, (low, high) in zip(values, self._limits, strict=False):
            if not low <= value <= high:
                total += low - value if value < low else value - high
        return total

    def worst(self, x: Vector) -> float:
        values = np.array(numbers_of(self._function(x)))
        lower, upper = np.transpose(self._limits)
        return float(np.max([lower - values, values - upper], initial=0.0))


def read_constraints(constraints: Any, dimension: int) -> tuple[Between, ...]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple(Between(each, dimension) for each in listed if each is not None)


def convergence(values: Vector, tol: float, atol: float) -> float:
    """Returns 1 or more if the values' standard deviation is at most atol + tol |their mean|."""
    if not (len(values) and np.isfinite(values).all()):
        return 0.0
    with np.errstate(over="ignore"):
        spread, allowed = np.std(values), atol + tol * abs(np.mean(values))
    return float(allowed / spread) if spread else math.inf


def as_callback(callback: Callable[..., Any]) -> Callable[[OptimizeResult], bool]:
    """It says whether to stop."""
    if not callable(callback):
        raise DefarmError(f"callback must be a function; got {callback!r}")
    try:
        names = list(inspect.signature(callback).parameters)
    except ValueError:
        names = []

    def call(result: OptimizeResult) -> bool:
        try:
            if names == ["intermediate_result"]:
                return bool(callback(intermediate_result=result))
            return bool(callback(*(result.x, result.convergence)[: 1 if len(names) == 1 else 2]))
        except StopIteration:
            return True

    return call


def check_workers(workers: Any) -> None:
    if not (
        callable(workers)
        or (isinstance(workers, int | np.integer) and (workers >= 1 or workers == -1))
    ):
        raise DefarmError(f"workers must be a number from 1 up, -1, or like map; got {workers!r}")


@contextmanager
def spreading(workers: Any) -> Iterator[Callable[..., Any] | None]:
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else None
        return
    count = int(workers) if workers > 0 else cores()
    pool = ProcessPoolExecutor(count)
    try:
        yield lambda call, points: pool.map(call, points, chunksize=-(-len(points) // (16 * count)))
    finally:
        pool.shutdown(cancel_futures=True)
