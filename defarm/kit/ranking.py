"""Finding and ordering members by value. Among equals, the first comes first."""

import numpy as np

from defarm.core.jit import inline, kernel, operator
from defarm.core.types import Indices, Matrix, Vector
from defarm.core.vectors import copy


@operator
def best_of(values: Vector) -> int:
    best, lowest = 0, values[0]
    for i in range(1, len(values)):
        if values[i] < lowest:
            best, lowest = i, values[i]
    return best


@operator
def worst_of(values: Vector) -> int:
    worst, highest = 0, values[0]
    for i in range(1, len(values)):
        if values[i] > highest:
            worst, highest = i, values[i]
    return worst


@operator
def rank_into(values: Vector, order: Indices) -> None:
    """Fills `order` with the indices, best first, by counting: quick for a few hundred."""
    for i in range(len(values)):
        rank, value, later = 0, values[i], values[i:]
        for k in range(i):
            rank += values[k] <= value
        for k in range(len(later)):
            rank += later[k] < value
        order[rank] = i


@operator
def _merge(values: Vector, left: Indices, right: Indices, merged: Indices) -> None:
    a = b = 0
    for k in range(len(merged)):
        if b == len(right) or (a < len(left) and values[left[a]] <= values[right[b]]):
            merged[k] = left[a]
            a += 1
        else:
            merged[k] = right[b]
            b += 1


@kernel
def ranked(values: Vector) -> Indices:
    """The indices, best first: a merge sort of ranked runs."""
    count, length = len(values), 256
    order, spare = np.empty(count, np.int64), np.empty(count, np.int64)
    for first in range(0, count, length):
        rank_into(values[first : first + length], order[first : first + length])
        for k in range(first, min(first + length, count)):
            order[k] += first
    while length < count:
        for first in range(0, count, 2 * length):
            middle, end = first + length, first + 2 * length
            _merge(values, order[first:middle], order[middle:end], spare[first:end])
        order, spare, length = spare, order, 2 * length
    return order


@inline
def replace(population: Matrix, fitness: Vector, member: int, point: Vector, value: float) -> None:
    copy(point, population[member])
    fitness[member] = value
