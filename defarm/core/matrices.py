"""Matrix operations with a fixed order of summation."""

import numpy as np

from defarm.core.jit import kernel
from defarm.core.lanes import WIDTH, load, splat, store
from defarm.core.types import Matrix


@kernel
def product(left: Matrix, right: Matrix) -> Matrix:
    """left @ right, each sum in the order of its terms. Four rows are summed at once."""
    result, last = np.empty((len(left), right.shape[1])), len(left) - 1
    for first in range(0, len(left), 4):
        p, q, r, s = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        for j in range(0, right.shape[1], WIDTH):
            a = b = c = d = splat(0.0)
            for k in range(len(right)):
                line = load(right[k], j)
                a, b = a + left[p, k] * line, b + left[q, k] * line
                c, d = c + left[r, k] * line, d + left[s, k] * line
            for row, sums in ((p, a), (q, b), (r, c), (s, d)):
                store(result[row], j, sums)
    return result
