"""SciPy's ways of giving arguments, constraints, callbacks and workers, for `minimize`."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from defarm.core.types import Vector
from defarm.errors import DefarmError
from defarm.internals import kill_workers
from defarm.system.cores import cores
from defarm.usercode.calling.constraints import Summed, numbers_of
from defarm.words import counted

# For SciPy's other keywords.
INSTEAD = {
    "maxiter": "budget gives the number of evaluations",
    "popsize": "population gives the number of members",
    "mutation": "classic DE calls it F",
    "recombination": "classic DE calls it CR",
    "rng": "use seed",
    "init": "x0 may give any number of the first members",
    "disp": "use a callback",
    "vectorized": "use @defarm.objective(batch=True), with a point in each row",
}


class _WithArgs:
    """Unlike a lambda, it can be pickled."""

    def __init__(self, function: Any, args: tuple[Any, ...]) -> None:
        self.function = function
        self.args = args

    def __call__(self, x: Any, *rng: Any) -> Any:
        return self.function(x, *rng, *self.args)


def with_args(function: Any, args: tuple[Any, ...]) -> Any:
    return _WithArgs(function, args) if function and args else function


def read_args(args: Any, function: Any, has_rng: bool) -> tuple[Any, ...]:
    """None and an array stand for their items, as in SciPy, unless `f` can take them only whole."""
    if isinstance(args, tuple | list):
        return tuple(args)
    if args is not None and not (isinstance(args, np.ndarray) and args.ndim):
        return (args,)
    items = () if args is None else tuple(args)
    try:
        inspect.signature(function).bind("x", *["rng"][:has_rng], *items)
    except TypeError:
        return (args,)
    except ValueError:
        pass  # some compiled callables have no signature
    return items


class Between(Summed):
    """lb <= fun(x) <= ub, as one number that must be at most 0. Equal bounds get the tolerance."""

    __name__ = "constraint"

    def __init__(self, constraint: Any, dimension: int, tolerance: float) -> None:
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
        self._lower = lower
        self._upper = upper
        self._tolerance = tolerance
        # As in SciPy, it has no effect on an equality.
        self._keeps_feasible = np.ravel(constraint.keep_feasible).astype(bool) & (lower < upper)
        margin = np.where(lower == upper, tolerance, 0.0)
        self._limits = np.column_stack([lower - margin, upper + margin]).tolist()

    def _check_count(self, count: int) -> None:
        if len(self._limits) not in (1, count):
            bounds = counted(len(self._limits), "bound")
            found = counted(count, "value")
            raise ValueError(f"a constraint has {bounds}, but {found}")

    def __call__(self, x: Vector) -> float:
        """The sum of the amounts by which they are broken. NaN stays NaN."""
        values = numbers_of(self._function(x))
        total = 0.0
        if len(self._limits) == 1:
            ((low, high),) = self._limits
            for value in values:
                if not low <= (value := float(value)) <= high:
                    total += low - value if value < low else value - high
            return total
        self._check_count(len(values))
        for value, (low, high) in zip(values, self._limits, strict=False):
            if not low <= value <= high:
                total += low - value if value < low else value - high
        return total

    def parts(self, x: Vector) -> list[float]:
        """Returns a number for each finite limit, which must be at most 0."""
        self._check_count(len(values := numbers_of(self._function(x))))
        parts = []
        for value, (low, high) in zip(values, itertools.cycle(self._limits), strict=False):
            if low > -math.inf:
                parts.append(low - value)
            if high < math.inf:
                parts.append(value - high)
        return parts

    def misses(self, x: Vector) -> Vector:
        """Returns by how much each value lies outside its limits, with no tolerance."""
        values = np.array(numbers_of(self._function(x)))
        with np.errstate(invalid="ignore"):
            return np.maximum(np.fmax(self._lower - values, values - self._upper), 0.0)

    def forbids_a_call(self, x: Vector) -> bool:
        if not self._keeps_feasible.any():
            return False
        is_broken = self.misses(x.copy()) != 0.0
        return bool((is_broken & self._keeps_feasible).any())

    @property
    def has_equalities(self) -> bool:
        return bool((self._lower == self._upper).any())

    def is_swallowed(self, points: Any) -> bool:
        """Says whether all these points, drawn at random, nearly meet one of its equalities."""
        largest = np.max([self.misses(x.copy()) for x in points], axis=0)
        is_near = (largest > 0) & (largest <= 10 * self._tolerance)
        return bool((is_near & (self._lower == self._upper)).any())


def read_constraints(constraints: Any, dimension: int, tolerance: float) -> tuple[Between, ...]:
    if isinstance(constraints, set | frozenset):  # its order differs from run to run
        constraints = sorted(constraints, key=_content)
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple(Between(each, dimension, tolerance) for each in listed if each is not None)


def _content(constraint: Any) -> str:
    code = getattr(getattr(constraint, "fun", None), "__code__", None)
    parts = [getattr(constraint, name, None) for name in ("A", "lb", "ub")]
    return repr([*map(str, parts), code and (code.co_name, code.co_firstlineno)])


def with_whole_numbers(x0: Any, integrality: Any) -> Any:
    """Rounds the coordinates that must be whole. What does not fit is left for the job's checks."""
    if x0 is None or integrality is None:
        return x0
    try:
        return np.where(np.array(integrality, bool), np.rint(x0), x0).reshape(np.shape(x0))
    except (TypeError, ValueError):
        return x0


def best_first(points: Any, values: Vector, x: Vector, value: float) -> tuple[Any, Vector]:
    """Puts the best point in row 0. If it is no member, it takes the place of the best of those."""
    if not len(points):
        return x[np.newaxis].copy(), np.array([value])
    order = np.arange(len(points))
    best = _place_of(points, values, x, value)
    order[[0, best]] = best, 0
    points = points[order]
    values = values[order]
    points[0] = x
    values[0] = value
    return points, values


def _place_of(points: Any, values: Vector, x: Vector, value: float) -> int:
    same = np.flatnonzero((points == x).all(axis=1))
    with np.errstate(invalid="ignore"):
        return int(same[0] if len(same) else np.argmin(np.abs(values - value)))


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


def count_workers(workers: Any) -> int:
    return cores() if callable(workers) or workers < 0 else int(workers)


@contextmanager
def spreading(workers: Any) -> Iterator[Callable[..., Any] | None]:
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else None
        return
    count = count_workers(workers)
    pool = ProcessPoolExecutor(count)
    try:
        yield lambda call, points: pool.map(call, points, chunksize=-(-len(points) // (16 * count)))
    except BaseException:
        kill_workers(pool)  # or it would wait for their calls
        raise
    finally:
        pool.shutdown(cancel_futures=True)
