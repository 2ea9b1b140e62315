"""The steps that move, stretch, rotate and add up."""

import numpy as np
from numpy.typing import ArrayLike

from defarm.compiler.jit import operator
from defarm.compiler.lanes import splat
from defarm.core.types import LanesArray, Matrix, Vector
from defarm.problems.suites.program import Value, computed, joined, plain_step

_GROUP = 4  # rows of a matrix that are summed at once, in registers


@operator
def _shift_and_scale(z: LanesArray, out: LanesArray, constants: Vector) -> None:
    for i in range(len(z)):
        out[i] = (z[i] - constants[2 * i]) * constants[2 * i + 1]


def shifted(z: Value, shift: ArrayLike, scale: ArrayLike = 1.0) -> Value:
    """(z - shift) scale, coordinate by coordinate."""
    constants = np.empty((len(z), 2))
    constants[:, 0] = shift
    constants[:, 1] = scale
    return computed(_shift_and_scale, z, constants, len(z))


def scaled(z: Value, scale: ArrayLike) -> Value:
    return shifted(z, 0.0, scale)


@operator
def _multiply(z: LanesArray, out: LanesArray, groups: Vector) -> None:
    """A group is its length, four rows' numbers, and for each column its number and entries."""
    while len(groups):
        length = np.int64(groups[0])
        a = b = c = d = splat(0.0)
        for k in range(1, length // 5):
            factor = z[np.uint64(np.int64(groups[5 * k]))]
            a = a + factor * groups[5 * k + 1]
            b = b + factor * groups[5 * k + 2]
            c = c + factor * groups[5 * k + 3]
            d = d + factor * groups[5 * k + 4]
        for place, sums in ((1, a), (2, b), (3, c), (4, d)):
            out[np.uint64(np.int64(groups[place]))] = sums
        groups = groups[length:]


def linear(z: Value, matrix: Matrix) -> Value:
    """matrix @ z. Rows with the same zeros are grouped, and their zeros are skipped."""
    order = np.lexsort(matrix.T != 0)
    groups: list[ArrayLike] = []
    for rows in np.append(order, [order[-1]] * (-len(order) % _GROUP)).reshape(-1, _GROUP):
        entries = matrix[rows.astype(int)].T
        columns = np.flatnonzero(entries.any(axis=1))
        groups += [[[5 * (len(columns) + 1), *rows]], np.column_stack([columns, entries[columns]])]
    return computed(_multiply, z, np.concatenate(groups), len(matrix))


@plain_step
def total(z: LanesArray, out: LanesArray, constants: Vector) -> None:
    sums = z[0]
    for i in range(1, len(z)):
        sums += z[i]
    out[0] = sums


def added(*terms: Value) -> Value:
    return total(joined(*terms))
