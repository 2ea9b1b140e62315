"""The composition functions of CEC 2005: ten functions, each weighing most near its own optimum."""

import numpy as np

from defarm.compiler import types
from defarm.compiler.jit import kernel
from defarm.compiler.structs import pack, struct_type, view_as
from defarm.core.arithmetic import exp, square
from defarm.core.objective import OBJECTIVE, Objective, compute, new_objective
from defarm.core.types import MATRIX, VECTOR, Data, Matrix, Vector
from defarm.core.vectors import fill, squared_distance

PARTS = 10
_COMPOSITION = struct_type(
    parts=types.UniTuple(OBJECTIVE, PARTS), optima=MATRIX, sigma=VECTOR, heights=VECTOR
)


@kernel
def _composition(points: Matrix, values: Vector, data: Data) -> None:
    mix = view_as(data, _COMPOSITION)
    n = points.shape[1]
    g = np.empty((PARTS, len(points)))
    w = np.empty(PARTS)
    for k in range(PARTS):
        fill(g[k], np.inf)
        compute(mix.parts[k], points, g[k])
    for i in range(len(points)):
        top = -np.inf
        for k in range(PARTS):
            w[k] = -squared_distance(points[i], mix.optima[k]) / (2.0 * n * square(mix.sigma[k]))
            top = max(top, w[k])
        # Weights are taken relative to the largest, so that far away they do not all underflow.
        damping = 1.0 - exp(10.0 * top)
        weights = 0.0
        value = 0.0
        for k in range(PARTS):
            weight = 1.0 if w[k] == top else exp(w[k] - top) * damping
            weights += weight
            value += weight * (2000.0 * g[k, i] / mix.heights[k] + 100.0 * k)
        values[i] = value / weights


def composition(
    parts: list[Objective], optima: Matrix, sigma: Vector, heights: Vector
) -> Objective:
    data = pack(_COMPOSITION, parts=tuple(parts), optima=optima, sigma=sigma, heights=heights)
    return new_objective(_composition, data)
