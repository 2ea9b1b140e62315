"""The formulas of CEC 2005 (Suganthan et al., 2005) that are not classic functions."""

import numpy as np

from defarm.compiler.jit import inline, kernel, operator
from defarm.compiler.lanes import (
    WIDTH,
    absolute,
    floor,
    load,
    positions,
    splat,
    sqrt,
    store,
    total,
    where,
)
from defarm.compiler.structs import pack, struct_type, view_as
from defarm.core.arithmetic import cos, maximum, sin, sin_pi_squared, square
from defarm.core.objective import OBJECTIVE, Objective, compute, new_objective
from defarm.core.types import VECTOR, Data, Lanes, Matrix, Vector
from defarm.core.vectors import dot
from defarm.problems.classic import griewank_term, rosenbrock_term
from defarm.problems.formula import CONSTANTS
from defarm.problems.transforms import PANELS, as_panels, multiply

_STEPPED = struct_type(inner=OBJECTIVE, centre=VECTOR)
_TRIGONOMETRIC = struct_type(alpha=VECTOR, a=PANELS, b=PANELS)


@operator
def elliptic(points: Matrix, values: Vector, data: Data) -> None:
    weights = view_as(data, CONSTANTS).rows[0]
    for i in range(len(points)):
        sums = splat(0.0)
        for j in range(0, len(weights), WIDTH):
            sums += load(weights, j) * square(load(points[i], j))
        values[i] = total(sums)


@operator
def largest_magnitude(points: Matrix, values: Vector, data: Data) -> None:
    for i in range(len(points)):
        largest = 0.0
        for j in range(points.shape[1]):
            largest = maximum(largest, abs(points[i, j]))
        values[i] = largest


@operator
def weierstrass(points: Matrix, values: Vector, data: Data) -> None:
    """As 3^k is odd, cos(2 pi 3^k (z + 1/2)) - cos(pi 3^k) = 2 sin(pi 3^k z)^2."""
    for i in range(len(points)):
        sums = splat(0.0)
        for j in range(0, points.shape[1], WIDTH):
            z = load(points[i], j)
            weight = 2.0
            frequency = 1.0
            for _ in range(21):
                sums += weight * sin_pi_squared(frequency * z)
                weight = 0.5 * weight
                frequency = 3.0 * frequency
        values[i] = total(sums)


@inline
def _following(x: Vector, j: int) -> Lanes:
    """Returns each coordinate's successor. That of the last is the first."""
    return where(positions(j) == len(x) - 1, x[0], load(x, j + 1))


@operator
def griewank_of_rosenbrock(points: Matrix, values: Vector, data: Data) -> None:
    for i in range(len(points)):
        x = points[i]
        sums = splat(0.0)
        for j in range(0, len(x), WIDTH):
            term = griewank_term(rosenbrock_term(load(x, j), _following(x, j)))
            sums += where(positions(j) < len(x), term, 0.0)
        values[i] = total(sums)


@operator
def scaffer(points: Matrix, values: Vector, data: Data) -> None:
    for i in range(len(points)):
        x = points[i]
        sums = splat(0.0)
        for j in range(0, len(x), WIDTH):
            s = square(load(x, j)) + square(_following(x, j))
            sums += 0.5 + (square(sin(sqrt(s))) - 0.5) / square(1.0 + 0.001 * s)
        values[i] = total(sums)


@kernel
def _schwefel213(points: Matrix, values: Vector, data: Data) -> None:
    system = view_as(data, _TRIGONOMETRIC)
    shape = points.shape
    sines = np.empty(shape)
    cosines = np.empty(shape)
    first = np.empty(shape)
    second = np.empty(shape)
    for j in range(0, shape[1], WIDTH):
        alpha = load(system.alpha, j)
        for i in range(len(points)):
            store(sines[i], j, sin(load(points[i], j)) - sin(alpha))
            store(cosines[i], j, cos(load(points[i], j)) - cos(alpha))
    multiply(sines, system.a, first)
    multiply(cosines, system.b, second)
    for i in range(len(points)):
        for j in range(0, shape[1], WIDTH):
            store(first[i], j, load(first[i], j) + load(second[i], j))
        values[i] = dot(first[i], first[i])


def schwefel213(alpha: Vector, a: Matrix, b: Matrix) -> Objective:
    """|B(x) - B(alpha)|^2, with B(x) = a @ sin(x) + b @ cos(x)."""
    data = pack(_TRIGONOMETRIC, alpha=alpha, a=as_panels(a.T), b=as_panels(b.T))
    return new_objective(_schwefel213, data)


@kernel
def _stepped(points: Matrix, values: Vector, data: Data) -> None:
    steps = view_as(data, _STEPPED)
    rounded = np.empty(points.shape)
    for i in range(len(points)):
        for j in range(0, points.shape[1], WIDTH):
            x = load(points[i], j)
            half = where(x < 0.0, -0.5, 0.5) * floor(2.0 * absolute(x) + 0.5)
            store(rounded[i], j, where(absolute(x - load(steps.centre, j)) < 0.5, x, half))
    compute(steps.inner, rounded, values)


def stepped(inner: Objective, centre: Vector) -> Objective:
    """Coordinates 0.5 or more from the centre are rounded to halves, ties away from zero."""
    return new_objective(_stepped, pack(_STEPPED, inner=inner, centre=centre))
