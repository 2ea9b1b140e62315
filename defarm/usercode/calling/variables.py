"""Integers, log scales and choices. Algorithms search a box of reals, decoded for the model."""

import math
from typing import Any

import numpy as np

from defarm.core.arithmetic import logarithm
from defarm.core.points import decode
from defarm.core.types import Matrix, Vector

# As stored: "name", and either "choices", or "log" and "integer" where they are true.
Variable = dict[str, Any]


def _are_numbers(choices: list[Any]) -> bool:
    return all(type(choice) in (int, float) for choice in choices)


class Space:
    """A problem's variables. `bounds` has the user's pair for each; a choice is its index."""

    def __init__(
        self, bounds: Matrix, integrality: list[bool] | None, variables: list[Variable] | None
    ) -> None:
        self.variables = variables or []
        self.names = [each["name"] for each in self.variables]
        self._is_log = np.array([each.get("log", False) for each in self.variables] or False)
        whole = [each.get("integer", False) or "choices" in each for each in self.variables]
        self.is_whole = np.array(whole or integrality or False)
        self.is_plain = not (self._is_log.any() or self.is_whole.any())
        lower, upper = self._tightened(bounds).T
        self._kinds = np.column_stack(
            np.broadcast_arrays(self._is_log, self.is_whole, lower, upper)
        )
        self._exact: list[tuple[Any, ...]] = []
        if not self.is_plain:
            self.encoded(np.array([lower, upper]))

    def _tightened(self, bounds: Matrix) -> Matrix:
        whole = np.column_stack([np.ceil(bounds[:, 0]), np.floor(bounds[:, 1])])
        return np.where(self.is_whole.reshape(-1, 1), whole, bounds)

    def _scaled(self, rows: Matrix) -> Matrix:
        rows = np.array(rows, np.float64, order="C")
        for j in np.flatnonzero(self._is_log):
            rows[:, j] = list(map(logarithm, rows[:, j]))
        return rows

    def box(self, bounds: Matrix) -> tuple[Vector, Vector]:
        """Returns the box that algorithms search. Each integer has an equal share, as in SciPy."""
        margins = np.where(self.is_whole.reshape(-1, 1), [-0.5, 0.5], 0.0)
        lower, upper = self._scaled((self._tightened(bounds) + margins).T)
        return lower, upper

    def encoded(self, points: Matrix) -> Matrix:
        """Returns rows that will decode to exactly these points, which exp(log(x)) need not."""
        rows = self._scaled(points)
        for j in np.flatnonzero(self._is_log & ~self.is_whole):
            self._exact += [(j, *pair) for pair in zip(rows[:, j], points[:, j], strict=True)]
        return rows

    def decoded(self, points: Matrix) -> Matrix:
        """Returns a copy in the user's units."""
        if self.is_plain:
            return points.copy()
        decoded = np.empty(points.shape)
        decode(np.ascontiguousarray(points), self._kinds, decoded)
        for j, code, exact in self._exact:
            decoded[points[:, j] == code, j] = exact
        return decoded

    def by_name(self, decoded: Vector) -> dict[str, Any]:
        named = {}
        for variable, x in zip(self.variables, decoded.tolist(), strict=True):
            value = int(x) if math.isfinite(x) and variable.get("integer") else x
            named[variable["name"]] = (
                variable["choices"][int(x)] if "choices" in variable else value
            )
        return named

    def rows_as_stored(self, points: Matrix) -> tuple[Matrix, list[dict[str, Any]] | None]:
        """Returns the points as lists and by name. A choice among numbers is that number."""
        if self.is_plain and not self.names:
            return points, None
        x = self.decoded(points)
        named = list(map(self.by_name, x)) if self.names else None
        for j, variable in enumerate(self.variables):
            if "choices" in variable and _are_numbers(variable["choices"]):
                x[:, j] = np.array(variable["choices"], np.float64)[x[:, j].astype(int)]
        return x, named

    def as_stored(self, point: Vector) -> tuple[Vector, dict[str, Any] | None]:
        x, named = self.rows_as_stored(point[np.newaxis])
        return x[0], named[0] if named else None
