"""BBOB's own transformations, and those of its formulas that CEC does not share."""

import numpy as np

from defarm.compiler.jit import inline, operator
from defarm.compiler.lanes import absolute, floor, splat, sqrt, where
from defarm.core.arithmetic import PI, exp, log, maximum, sin, sin_pi, square, versine
from defarm.core.types import Lanes, LanesArray, Matrix, Vector
from defarm.problems.classic import rosenbrock_term
from defarm.problems.suites.basic import TINY
from defarm.problems.suites.program import Value, computed, plain_step


def ramp(n: int) -> Vector:
    """Returns n numbers from 0 to 1, in equal steps."""
    return np.arange(n) / (n - 1)


@inline
def _raised(size: Lanes, exponent: Lanes) -> Lanes:
    return where(size == 0.0, 0.0, exp(exponent * log(maximum(size, TINY))))


@operator
def _power(z: LanesArray, out: LanesArray, exponents: Vector) -> None:
    for i in range(len(z)):
        out[i] = _raised(absolute(z[i]), exponents[i])


def raised(z: Value, exponents: Vector | float) -> Value:
    """|z_i|^exponent_i"""
    return computed(_power, z, np.broadcast_to(exponents, len(z)), len(z))


@operator
def _oscillate(z: LanesArray, out: LanesArray, constants: Vector) -> None:
    for i in range(len(z)):
        h = log(maximum(absolute(z[i]), TINY))
        is_positive = z[i] > 0.0
        first = sin_pi(h * where(is_positive, 10.0 / PI, 5.5 / PI))
        second = sin_pi(h * where(is_positive, 7.9 / PI, 3.1 / PI))
        out[i] = z[i] * exp(0.049 * (first + second))


def osz(z: Value) -> Value:
    return computed(_oscillate, z, size=len(z))


@operator
def _bend(z: LanesArray, out: LanesArray, strengths: Vector) -> None:
    for i in range(len(z)):
        positive = maximum(z[i], TINY)
        out[i] = z[i] * exp(strengths[i] * sqrt(positive) * log(positive))


def asy(beta: float, z: Value) -> Value:
    """Raises a positive z_i to the power 1 + beta (i - 1)/(n - 1) sqrt(z_i)."""
    return computed(_bend, z, beta * ramp(len(z)), len(z))


@operator
def _stretch_one_side(z: LanesArray, out: LanesArray, constants: Vector) -> None:
    for i in range(len(z)):
        out[i] = z[i] * where(z[i] * constants[i + 1] > 0.0, constants[0], 1.0)


def one_sided(z: Value, factor: float, sides: Vector) -> Value:
    """z_i times the factor where it has the sign of sides_i."""
    return computed(_stretch_one_side, z, [factor, *sides], len(z))


@operator
def _penalty(x: LanesArray, out: LanesArray, constants: Vector) -> None:
    sums = splat(0.0)
    for i in range(len(x)):
        sums += square(maximum(absolute(x[i]) - 5.0, 0.0))
    out[0] = constants[0] * sums


def penalty(x: Value, weight: float = 1.0) -> Value:
    return computed(_penalty, x, weight)


@operator
def _slope(x: LanesArray, out: LanesArray, slopes: Vector) -> None:
    sums = splat(0.0)
    for i in range(len(x)):
        sums += maximum(5.0 * abs(slopes[i]) - slopes[i] * x[i], 0.0)
    out[0] = sums


def slope(x: Value, slopes: Vector) -> Value:
    """Falls to a corner of the box, and is level beyond it."""
    return computed(_slope, x, slopes)


@operator
def _round(h: LanesArray, out: LanesArray, constants: Vector) -> None:
    for i in range(len(h)):
        out[i] = where(absolute(h[i]) > 0.5, floor(h[i] + 0.5), floor(10.0 * h[i] + 0.5) / 10.0)


def rounded(h: Value) -> Value:
    return computed(_round, h, size=len(h))


@plain_step
def rippled_rosenbrock(z: LanesArray, out: LanesArray, constants: Vector) -> None:
    sums = splat(0.0)
    for i in range(len(z) - 1):
        t = rosenbrock_term(z[i] + 0.5, z[i + 1] + 0.5)
        sums += t * (1 / 4000) + versine(t)
    out[0] = 10.0 * sums / (len(z) - 1)


@plain_step
def schwefel(u: LanesArray, out: LanesArray, constants: Vector) -> None:
    """Schwefel's function of z = 100 u."""
    sums = splat(0.0)
    for i in range(len(u)):
        sums += 4.189828872724339 - u[i] * sin(sqrt(absolute(100.0 * u[i])))
    out[0] = sums / len(u)


@operator
def _below_the_summit(z: LanesArray, out: LanesArray, constants: Vector) -> None:
    n = len(z)
    highest = splat(-np.inf)
    for first in range(0, len(constants), 2 * n + 1):
        peak = constants[first:]
        sums = splat(0.0)
        for i in range(n):
            sums += peak[2 * i + 2] * square(z[i] - peak[2 * i + 1])
        highest = maximum(highest, peak[0] - sums)
    out[0] = 10.0 - 10.0 * exp(highest)


def below_the_summit(z: Value, log_heights: Vector, centres: Matrix, narrowness: Matrix) -> Value:
    """10 - the largest of 10 exp(log_height - the sum of narrowness (z - centre)^2)."""
    shapes = np.stack([centres, narrowness], axis=2).reshape(len(centres), -1)
    return computed(_below_the_summit, z, np.column_stack([log_heights, shapes]))
