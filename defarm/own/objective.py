"""A user's function as an objective that the compiled algorithms can call."""

import random
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from defarm.core.callback import python_objective
from defarm.core.objective import Objective, new_objective
from defarm.core.stream import seed_numba
from defarm.core.types import Data, Matrix, Vector
from defarm.own.declared import Declared

_FLOATS = {float, np.float64}


def _numbers(returned: Any, shape: tuple[int, ...], who: str, wanted: str) -> Any:
    try:
        array = np.asarray(returned)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        kind = type(returned).__name__
        raise TypeError(f"{who} must return {wanted}, not the {kind} {reprlib.repr(returned)}")
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        raise ValueError(f"{who} must return {wanted}, not an array of shape {array.shape}")
    return array.reshape(shape)


@lru_cache(maxsize=32)
def _compiled_formula(function: Any, sign: float) -> Any:
    def formula(points: Matrix, values: Vector, data: Data) -> None:
        x = np.empty(points.shape[1])
        for i in range(len(points)):
            for j in range(len(x)):
                x[j] = points[i, j]
            values[i] = sign * function(x)

    return numba.njit(formula)


@contextmanager
def own_objective(own: Declared, maximize: bool, noise_seed: int) -> Iterator[Objective]:
    """The function always gets a copy, so it may change its argument or keep it."""
    function, sign = own.function, -1.0 if maximize else 1.0
    extra = (np.random.default_rng(noise_seed),) if own.rng else ()

    def formula(points: Matrix, values: Vector) -> None:
        if own.batch:
            returned = function(points.copy(), *extra)
            values[:] = _numbers(returned, values.shape, "the objective", "one number per row")
        else:
            returned = [function(x, *extra) for x in points.copy()]
            if not _FLOATS.issuperset(map(type, returned)):
                returned = [_numbers(one, (), "the objective", "one number") for one in returned]
            values[:] = returned
        if maximize:
            np.negative(values, out=values)

    def gradient(points: Matrix, slopes: Matrix) -> None:
        assert own.gradient is not None
        returned = own.gradient(points[0].copy())
        wanted = "one number per variable"
        slopes[0] = sign * _numbers(returned, slopes.shape[1:], "the gradient", wanted)

    with python_objective(formula, gradient if own.gradient else None) as objective:
        if is_jitted(function) and not (own.batch or own.rng):
            compiled = new_objective(_compiled_formula(function, sign), objective.data)
            objective = objective._replace(formula=compiled.formula)
        yield objective


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seeds the generators that code reaches without being handed one, and restores them after."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed([seed >> 32, seed % 2**32])
    seed_numba(seed % 2**32)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
