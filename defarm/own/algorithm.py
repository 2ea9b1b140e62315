"""What a user's own algorithm is given: a run that evaluates, counts and traces for it."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from defarm.core import types
from defarm.core.batches import evaluate_traced, repair_all
from defarm.core.run import Stop, close, outcome
from defarm.core.types import Matrix, Vector


class _Finished(BaseException):
    """Not an Exception, so that `except Exception` in the algorithm lets it through."""


class Run:
    """An algorithm's only way to the objective. Lower values are better, also when maximising."""

    def __init__(
        self, run: types.Run, lower: Vector, upper: Vector, size: int, budget: int
    ) -> None:
        self.__run, self.__size, self.__budget = run, size, budget
        self.__lower, self.__upper = lower, upper
        self.__centre = 0.5 * (lower + upper)[np.newaxis]

    @property
    def lower(self) -> Vector:
        """The lower bounds; for a function that has none, those of the initial range."""
        return self.__lower.copy()

    @property
    def upper(self) -> Vector:
        return self.__upper.copy()

    @property
    def budget(self) -> int:
        return self.__budget

    @property
    def evaluations(self) -> int:
        return outcome(self.__run).evaluations

    def __rows(self, points: ArrayLike) -> Matrix:
        rows = np.array(points, np.float64, order="C", ndmin=2)
        if rows.ndim != 2 or rows.shape[1] != len(self.__lower):
            n = len(self.__lower)
            raise ValueError(f"points must have shape ({n},) or (n, {n}), not {np.shape(points)}")
        return rows

    def __repaired(self, points: ArrayLike, parents: ArrayLike | None = None) -> Matrix:
        rows = self.__rows(points)
        origins = self.__centre if parents is None else self.__rows(parents)
        if len(origins) not in (1, len(rows)):
            raise ValueError(f"{len(rows)} points cannot have {len(origins)} parents")
        repair_all(self.__run, rows, origins)
        if parents is not None:  # a parent may itself lie outside
            repair_all(self.__run, rows, self.__centre)
        return rows

    def repair(self, points: ArrayLike, parents: ArrayLike | None = None) -> Matrix:
        """A copy under the job's bound rule. "midpoint" uses the parents, or the box's centre."""
        return self.__repaired(points, parents).reshape(np.shape(points))

    def evaluate(self, points: ArrayLike) -> Any:
        """The value of one point, or the values of the rows of an array.

        A point outside the bounds is evaluated where `repair` puts it. NaN comes back as +inf.
        Once the budget is spent, this call ends the algorithm instead of returning.
        """
        rows = self.__repaired(points)
        values = np.empty(len(rows))
        if not evaluate_traced(self.__run, rows, values, self.__size):
            raise _Finished
        return float(values[0]) if np.ndim(points) < 2 else values


def run_own(run: types.Run, algorithm: Any, /, *arguments: Any, **parameters: Any) -> None:
    with suppress(_Finished):
        algorithm(*arguments, **parameters)
    close(run, Stop.returned.value)
