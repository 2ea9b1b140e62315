"""The real-world problems of CEC 2011, as the minionpy package computes them."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from defarm.core.callback import python_objective
from defarm.core.objective import Objective
from defarm.core.types import Matrix, Vector
from defarm.errors import DefarmError
from defarm.problems.problem import Box, Instance, Problem

_DIMENSIONS = (
    6,
    30,
    1,
    1,
    30,
    30,
    20,
    7,
    126,
    12,
    120,
    240,
    6,
    13,
    15,
    40,
    140,
    96,
    96,
    96,
    26,
    22,
)
_TITLES = (
    *("FM sound", "Lennard-Jones cluster", "Catalyst blend", "Stirred tank reactor"),
    *("Tersoff potential, Si(B)", "Tersoff potential, Si(C)", "Radar polyphase code"),
    *("Transmission network expansion", "Transmission pricing", "Circular antenna array"),
    *["Dynamic economic dispatch"] * 2,
    *["Static economic dispatch"] * 5,
    *["Hydrothermal scheduling"] * 3,
    *("Messenger's trajectory", "Cassini 2's trajectory"),
)


@cache
def _function(number: int) -> Any:
    try:
        import minionpy
    except ImportError:
        raise DefarmError(
            "CEC 2011 is computed by the minionpy package, which exists for x86 and for macOS: "
            'run `pip install ".[suites]"` in the defarm checkout, or `pip install minionpy`'
        ) from None
    return minionpy.CEC2011Functions(number)


def _bounds(number: int, dimension: int) -> Box:
    lower, upper = np.transpose(_function(number).bounds)
    return lower, upper


@contextmanager
def _open(number: int, instance: Instance) -> Iterator[Objective]:
    def formula(points: Matrix, values: Vector) -> None:
        values[:] = _function(number).evaluate(points)

    with python_objective(formula) as objective:
        yield objective


PROBLEMS = {
    f"cec2011_f{number}": Problem(
        title,
        partial(_open, number),
        partial(_bounds, number),
        None,
        dimensions=(dimension,),
        needs_bounds=True,
        require=partial(_function, number),
    )
    for number, (title, dimension) in enumerate(zip(_TITLES, _DIMENSIONS, strict=True), 1)
}
