"""COCO's generator, from which an instance of BBOB draws its optimum, rotations and bias."""

import math

import numpy as np

from defarm.compiler.jit import kernel
from defarm.compiler.lanes import sqrt
from defarm.core.arithmetic import log, sin_pi
from defarm.core.types import Matrix, Vector
from defarm.core.vectors import orthonormalise

_MODULUS = 2**31 - 1


@kernel
def uniform(count: int, seed: int) -> Vector:
    """Park and Miller's generator, shuffled by a table of 32."""
    state = seed
    table = np.empty(32, np.int64)
    drawn = np.empty(count)
    for step in range(40):
        state = 16807 * state % _MODULUS
        table[min(39 - step, 31)] = state
    last = table[0]
    for i in range(count):
        state = 16807 * state % _MODULUS
        j = last // 67108865
        last = table[j]
        table[j] = state
        drawn[i] = last / _MODULUS
    return drawn


@kernel
def gauss(count: int, seed: int) -> Vector:
    u = uniform(2 * count, seed)
    for i in range(count):
        u[i] = sqrt(-2.0 * log(u[i])) * sin_pi(0.5 - 2.0 * u[count + i])
    return u[:count]


def rotation(n: int, seed: int) -> Matrix:
    columns = gauss(n * n, seed).reshape(n, n)
    orthonormalise(columns)
    return columns.T.copy()


def optimum(n: int, seed: int) -> Vector:
    o = 8 * np.floor(1e4 * uniform(n, seed)) / 1e4 - 4
    return np.where(o == 0, -1e-5, o)


def seed_of(number: int, instance: int) -> int:
    return {4: 3, 18: 17}.get(number, number) + 10_000 * instance


def bias(number: int, instance: int) -> float:
    seed = seed_of(number, instance)
    ratio = 1e4 * gauss(1, seed)[0] / gauss(1, seed + 1)[0]
    return min(1000.0, max(-1000.0, math.floor(ratio + 0.5) / 100))
