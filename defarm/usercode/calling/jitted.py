"""Calling a user's numba function without going through Python."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from defarm.compiler.jit import Callee, uncached_kernel
from defarm.compiler.runtime import is_jitted, returns_a_plain_number
from defarm.core.types import VECTOR, Data, Matrix, Vector


def compiled_formula(function: Callable[[Vector], float], sign: float) -> Callee | None:
    """Returns None unless the function gives a plain number. Python then converts the rest."""
    return _compiled_formula(function, sign) if is_jitted(function) else None


@lru_cache(maxsize=32)
def _compiled_formula(function: Callable[[Vector], float], sign: float) -> Callee | None:
    def formula(points: Matrix, values: Vector, data: Data) -> None:
        x = np.empty(points.shape[1])  # the function may change its argument
        for i in range(len(points)):
            for j in range(len(x)):
                x[j] = points[i, j]
            values[i] = sign * function(x)

    return uncached_kernel(formula) if returns_a_plain_number(function, VECTOR) else None
