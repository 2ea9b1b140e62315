"""Linear least squares with a fixed order of summation: Golub and Van Loan, section 5.4."""

import numpy as np

from defarm.core.jit import kernel
from defarm.core.lanes import sqrt
from defarm.core.types import Matrix, Vector
from defarm.core.vectors import add_scaled, dot

_RANK_TOLERANCE = 1e-13  # of a column's length, beside the longest
_DAMPING = 1e-7


@kernel
def _by_reflections(columns: Matrix, target: Vector) -> Vector:
    """Householder's QR with pivoting. A column that depends on the others gets 0."""
    count, length = columns.shape
    order, squares, rank, longest = np.arange(count), np.empty(count), 0, 0.0
    diagonal = np.empty(count)
    for k in range(count):
        squares[k] = dot(columns[k], columns[k])
    while rank < min(count, length):
        pivot = rank
        for k in range(rank + 1, count):
            pivot = k if squares[order[k]] > squares[order[pivot]] else pivot
        order[rank], order[pivot] = order[pivot], order[rank]
        v = columns[order[rank], rank:]
        size = sqrt(dot(v, v))
        longest = max(longest, size)
        if not size > _RANK_TOLERANCE * longest:
            break
        diagonal[rank] = -size if v[0] > 0.0 else size
        v[0] -= diagonal[rank]
        beta = 1.0 / (diagonal[rank] * v[0])
        add_scaled(target[rank:], beta * dot(v, target[rank:]), v)
        for k in order[rank + 1 :]:
            rest = columns[k, rank:]
            add_scaled(rest, beta * dot(v, rest), v)
            left = squares[k] - rest[0] * rest[0]
            squares[k] = left if left > 1e-6 * squares[k] else dot(rest[1:], rest[1:])
        rank += 1
    solution = np.zeros(count)
    for i in range(rank - 1, -1, -1):
        solution[order[i]] = target[i] / diagonal[i]
        add_scaled(target[:i], -solution[order[i]], columns[order[i], :i])
    return solution


@kernel
def least_squares(columns: Matrix, target: Vector) -> Vector:
    """Returns the c that brings sum(c[k] columns[k]) nearest to the target. It overwrites both.

    With fewer equations than columns, it is nearly the shortest of the many that fit.
    """
    count, length = columns.shape
    if length >= count:
        return _by_reflections(columns, target)
    damped, longer, size = np.zeros((count, length + count)), np.zeros(length + count), 0.0
    for k in range(count):
        add_scaled(damped[k, :length], 1.0, columns[k])
        size = max(size, sqrt(dot(columns[k], columns[k])))
    for k in range(count):
        damped[k, length + k] = _DAMPING * size
    add_scaled(longer[:length], 1.0, target)
    return _by_reflections(damped, longer)
