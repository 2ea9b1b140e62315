"""What the parts check before they touch memory. Past these checks they trust their arguments."""

from typing import Any

from numba import types
from numba.extending import overload

from defarm.core.jit import inline
from defarm.core.types import Matrix, Vector
from defarm.core.view import Run

WRONG_LENGTH = "each point must have as many coordinates as the problem has variables"
_INLINE = {"_nrt": False, "forceinline": True}


def each(values: Any, k: int) -> float:
    """values[k], or `values` itself if that is one number for all."""
    raise NotImplementedError("for compiled code")


def has_each(values: Any, count: int) -> bool:
    raise NotImplementedError("for compiled code")


@overload(each, jit_options=_INLINE, strict=False)
def _each(values: Any, k: Any) -> Any:
    if isinstance(values, types.Number):
        return lambda values, k: values + 0.0
    return lambda values, k: values[k]


@overload(has_each, jit_options=_INLINE, strict=False)
def _has_each(values: Any, count: Any) -> Any:
    if isinstance(values, types.Number):
        return lambda values, count: True
    return lambda values, count: len(values) == count


@inline
def check_width(run: Run, points: Matrix) -> None:
    if points.shape[1] != len(run.lower):
        raise ValueError(WRONG_LENGTH)


@inline
def check_population(run: Run, x: Matrix, fitness: Vector) -> None:
    check_width(run, x)
    check_values(x, fitness)


@inline
def check_values(points: Matrix, values: Vector) -> None:
    if len(points) != len(values):
        raise ValueError("there must be one value for each point, but their lengths differ")
