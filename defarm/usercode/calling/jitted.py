"""Calling a user's numba function without going through Python."""

from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from defarm.core.jit import uncached_kernel
from defarm.core.types import VECTOR, Data, Matrix, Vector


def compiled_formula(function: Any, sign: float) -> Any:
    """Returns None unless the function gives a plain number. Python then converts the rest."""
    return _compiled_formula(function, sign) if is_jitted(function) else None


@lru_cache(maxsize=32)
def _compiled_formula(function: Any, sign: float) -> Any:
    def formula(points: Matrix, values: Vector, data: Data) -> None:
        x = np.empty(points.shape[1])
        for i in range(len(points)):
            for j in range(len(x)):
                x[j] = points[i, j]
            values[i] = sign * function(x)

    try:
        call = function.typingctx.resolve_function_type(numba.typeof(function), (VECTOR,), {})
    except NumbaError:
        return None
    is_plain = call and isinstance(call.return_type, types.Float | types.Integer | types.Boolean)
    return uncached_kernel(formula) if is_plain else None
