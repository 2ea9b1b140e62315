"""Finding and ordering members by value. Among equals, the first comes first."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from defarm.core.arithmetic import maximum
from defarm.core.jit import inline, kernel, operator
from defarm.core.lanes import WIDTH, as_bits, largest, load, load_whole, splat, store, where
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
    """Finds the highest value, then its place. A shrinking population asks for this very often."""
    whole, highests = len(values) // WIDTH * WIDTH, splat(values[0])
    for first in range(0, whole, WIDTH):
        highests = maximum(load_whole(values, first), highests)
    highest = largest(highests)
    for i in range(whole, len(values)):
        highest = maximum(values[i], highest)
    for first in range(0, len(values), WIDTH):
        places = as_bits(load(values, first) >= highest)
        if places:
            return first + trailing_zeros(places)
    return 0  # it is NaN


@operator
def _count_lower(values: Vector, counts: Vector) -> None:
    """Counts for each value how many are lower. Four sums run side by side."""
    for first in range(0, len(values), 4 * WIDTH):
        a, b = load(values, first), load(values, first + WIDTH)
        c, d = load(values, first + 2 * WIDTH), load(values, first + 3 * WIDTH)
        below_a = below_b = below_c = below_d = splat(0.0)
        for value in values:
            below_a = where(value < a, below_a + 1.0, below_a)
            below_b = where(value < b, below_b + 1.0, below_b)
            below_c = where(value < c, below_c + 1.0, below_c)
            below_d = where(value < d, below_d + 1.0, below_d)
        for j in range(first, min(first + 4 * WIDTH, len(values)), WIDTH):
            store(counts, j, below_a)
            below_a, below_b, below_c = below_b, below_c, below_d


@operator
def _rank_run(values: Vector, first: int, order: Indices, counts: Vector, equals: Indices) -> None:
    """Fills `order` with the indices from `first`, best first."""
    _count_lower(values[first : first + len(order)], counts[: len(order)])
    for i in range(len(order)):
        equals[i] = 0
    for i in range(len(order)):
        lower = np.uint64(np.int64(counts[i]))
        order[np.int64(lower) + equals[lower]] = first + i
        equals[lower] += 1


@operator
def _merge(values: Vector, left: Indices, right: Indices, merged: Indices) -> None:
    a = b = 0
    while a < len(left) and b < len(right):
        is_left = values[left[a]] <= values[right[b]]
        merged[a + b] = left[a] if is_left else right[b]
        a, b = a + is_left, b + 1 - is_left
    for k in range(a + b, len(merged)):
        merged[k] = left[k - b] if a < len(left) else right[k - a]


@kernel
def ranked(values: Vector) -> Indices:
    """Returns the indices, best first, by a merge sort of ranked runs."""
    count, length = len(values), 128
    order, spare = np.empty(count, np.int64), np.empty(count, np.int64)
    counts = np.empty(min(count, length))
    for first in range(0, count, length):
        _rank_run(values, first, order[first : first + length], counts, spare)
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
