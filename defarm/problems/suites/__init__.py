"""Suites that other packages compute: CEC 2014, 2017 and 2022 (minionpy) and BBOB (ioh)."""

import importlib
from contextlib import AbstractContextManager
from functools import lru_cache, partial
from typing import Any

from defarm.core.callback import python_objective
from defarm.core.objective import Objective
from defarm.core.types import Matrix, Vector
from defarm.errors import DefarmError
from defarm.problems.problem import Instance, Problem

_CEC2022_BIASES = (300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700)
_BBOB_INSTANCE = 1


def require(name: str) -> None:
    """Raises if this function belongs to a suite whose package is missing."""
    if name in PROBLEMS:
        package = "ioh" if name.startswith("bbob") else "minionpy"
        try:
            importlib.import_module(package)
        except ImportError:
            raise DefarmError(
                f"{name} needs the {package} package: "
                f'run `pip install ".[suites]"` in the defarm checkout, or `pip install {package}`'
            ) from None


def _bridge(function: Any, bias: float) -> AbstractContextManager[Objective]:
    def formula(points: Matrix, values: Vector) -> None:
        values[:] = function(points.tolist())
        values -= bias

    return python_objective(formula)


def _open_cec(
    year: int, number: int, bias: float, instance: Instance
) -> AbstractContextManager[Objective]:
    suite = getattr(importlib.import_module("minionpy"), f"CEC{year}Functions")
    return _bridge(suite(number, instance.dimension), bias)


def _cec_dimensions(year: int, number: int) -> tuple[int, ...]:
    """Those for which the organisers published data."""
    if year == 2022:
        return (10, 20) if number in (6, 7, 8) else (2, 10, 20)
    if year == 2014:
        return (2,) * (number <= 16 or 23 <= number <= 28) + (10, 20, 30, 50, 100)
    return (2, 10, 20, 30, 50, 100) if number <= 10 else (10, 30, 50, 100)


def _cec(year: int, number: int) -> Problem:
    bias = float(_CEC2022_BIASES[number - 1] if year == 2022 else 100 * number)
    opener, dimensions = partial(_open_cec, year, number, bias), _cec_dimensions(year, number)
    return Problem(
        f"CEC {year}", opener, (-100, 100), bias=bias, dimensions=dimensions, compiled=False
    )


def _bbob_function(number: int, dimension: int) -> Any:
    ioh = importlib.import_module("ioh")
    return ioh.get_problem(number, _BBOB_INSTANCE, dimension, ioh.ProblemClass.BBOB)


@lru_cache(maxsize=256)
def _bbob_bias(number: int, dimension: int) -> float:
    return float(_bbob_function(number, dimension).optimum.y)


def _open_bbob(number: int, instance: Instance) -> AbstractContextManager[Objective]:
    n = instance.dimension
    return _bridge(_bbob_function(number, n), _bbob_bias(number, n))


def _bbob(number: int) -> Problem:
    opener, bias = partial(_open_bbob, number), partial(_bbob_bias, number)
    return Problem("BBOB", opener, (-5, 5), bias=bias, dimensions=range(2, 641), compiled=False)


PROBLEMS = {
    f"cec{year}_f{number}": _cec(year, number)
    for year, count in ((2014, 30), (2017, 30), (2022, 12))
    for number in range(1, count + 1)
} | {f"bbob_f{number}": _bbob(number) for number in range(1, 25)}
