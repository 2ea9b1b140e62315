"""`minimize`'s `tol` and `atol`: SciPy's test of whether a population has converged."""

import math

import numpy as np

from defarm.core.types import Matrix, Vector

_FEWEST_MEMBERS = 4  # the smallest population of a DE


class ConvergenceTest:
    """Asks whether the sd of the population's values is at most atol + tol |their mean|.

    Some algorithms show only a point or two in a generation: lq-CMA-ES evaluates no more while its
    model is good, and a hill climber has no more. One value has no spread, however far it is from
    a minimum. So such points are gathered until they make up a population.
    """

    def __init__(self, tol: float, atol: float, population: int) -> None:
        self._tol = tol
        self._atol = atol
        self._enough_alone = max(min(population, _FEWEST_MEMBERS), 2)
        self._enough_gathered = max(population, _FEWEST_MEMBERS)
        self._gathered: dict[tuple[bytes, float], None] = {}  # a set, with the oldest first

    def closeness(self, points: Matrix, values: Vector) -> float:
        """Takes the next generation. Returns 1 or more if the run has converged."""
        if len(values) >= self._enough_alone:
            return self._allowed_over_spread(values)
        for point, value in zip(points, values.tolist(), strict=True):
            self._gathered[point.tobytes(), value] = None
        while len(self._gathered) > self._enough_gathered:
            del self._gathered[next(iter(self._gathered))]
        if len(self._gathered) < self._enough_gathered:
            return 0.0
        return self._allowed_over_spread(np.array([value for _, value in self._gathered]))

    def _allowed_over_spread(self, values: Vector) -> float:
        if not np.isfinite(values).all():
            return 0.0
        with np.errstate(all="ignore"):
            spread = np.std(values)
            allowed = self._atol + self._tol * abs(np.mean(values))
            return float(allowed / spread) if spread else math.inf
