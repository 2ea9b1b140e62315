"""The decorator with which users describe their own objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Declared:
    """A function and what its author says about it. Calling this calls the function."""

    function: Callable[..., Any]
    bounds: ArrayLike | None = None
    optimum: float | None = None
    gradient: Callable[..., ArrayLike] | None = None
    maximize: bool = False
    batch: bool = False
    rng: bool = False

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)


def declared(function: Callable[..., Any]) -> Declared:
    return function if isinstance(function, Declared) else Declared(function)


def objective(
    function: Callable[..., Any] | None = None,
    /,
    *,
    bounds: ArrayLike | None = None,
    optimum: float | None = None,
    gradient: Callable[..., ArrayLike] | None = None,
    maximize: bool = False,
    batch: bool = False,
    rng: bool = False,
) -> Callable[..., Any]:
    """Describes an objective `f(x) -> float`. Use it as a decorator.

    bounds: (lower, upper), or one such pair per variable. A job's own bounds win.
    optimum: the best value, if known. Errors and targets need it.
    gradient: `g(x) -> array`, for MDE's local solver.
    maximize: larger values are better.
    batch: the function takes an (n, dim) array and returns n values.
    rng: the function takes a second argument, a NumPy generator seeded for the trial.
    """

    def describe(function: Callable[..., Any]) -> Declared:
        return Declared(function, bounds, optimum, gradient, maximize, batch, rng)

    return describe if function is None else describe(function)
