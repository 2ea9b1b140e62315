"""Eigenvectors of a symmetric matrix: Golub and Van Loan, Matrix Computations, section 8.3.

LAPACK's differ between machines, above all where eigenvalues coincide.
"""

import numpy as np

from defarm.core.jit import inline, kernel, operator
from defarm.core.lanes import WIDTH, load, same_length, sqrt, store
from defarm.core.types import Matrix, Vector
from defarm.core.vectors import add_scaled, copy, dot, fill


@operator
def _tridiagonalise(a: Matrix, basis: Matrix, v: Vector, w: Vector) -> None:
    """Reflects a to H a H, and basis to H basis, with H = I - beta v v' for each row in turn."""
    n = len(a)
    for k in range(n - 2):
        copy(a[k], v)
        fill(v[: k + 1], 0.0)
        length = sqrt(dot(v, v))
        if length < 1e-100:
            continue
        v[k + 1] += length if v[k + 1] > 0.0 else -length
        beta = 2.0 / dot(v, v)
        for i in range(n):
            w[i] = beta * dot(a[i], v) if i >= k else 0.0
        add_scaled(w, -0.5 * beta * dot(w, v), v)
        for i in range(k, n):
            add_scaled(a[i], -v[i], w)
            add_scaled(a[i], -w[i], v)
        fill(w, 0.0)
        for i in range(k + 1, n):
            add_scaled(w, v[i], basis[i])
        for i in range(k + 1, n):
            add_scaled(basis[i], -beta * v[i], w)


@inline
def _rotate(upper: Vector, lower: Vector, c: float, s: float) -> None:
    same_length((upper, lower))
    for j in range(0, len(upper), WIDTH):
        p, q = load(upper, j), load(lower, j)
        store(upper, j, c * p + s * q)
        store(lower, j, c * q - s * p)


@operator
def _qr_step(d: Vector, e: Vector, basis: Matrix) -> None:
    """Makes one QR step, with Wilkinson's shift, on the diagonal d and the entries e beside it."""
    last = len(d) - 1
    half, corner = 0.5 * (d[last - 1] - d[last]), e[last - 1] * e[last - 1]
    root = sqrt(half * half + corner)
    x, z = d[0] - d[last] + corner / (half + root if half > 0.0 else half - root), e[0]
    for k in range(last):
        r = sqrt(x * x + z * z)
        c, s = (x / r, z / r) if r > 1e-140 else (1.0, 0.0)
        if k:
            e[k - 1] = r
        moved = s * (s * (d[k + 1] - d[k]) + 2.0 * c * e[k])
        x = e[k] = c * s * (d[k + 1] - d[k]) + (c * c - s * s) * e[k]
        d[k], d[k + 1] = d[k] + moved, d[k + 1] - moved
        if k + 1 < last:
            z, e[k + 1] = s * e[k + 1], c * e[k + 1]
        _rotate(basis[k], basis[k + 1], c, s)


@kernel
def eigensystem(a: Matrix) -> tuple[Vector, Matrix]:
    """Returns the eigenvalues, and the eigenvectors as rows.

    It overwrites a, whose size must be near 1.
    """
    n, size = len(a), 0.0
    basis, d, e = np.zeros((n, n)), np.empty(n), np.empty(n)
    for i in range(n):
        basis[i, i], size = 1.0, size + dot(a[i], a[i])
    _tridiagonalise(a, basis, d, e)
    for i in range(n):
        d[i], e[i] = a[i, i], a[i, min(i + 1, n - 1)]
    last, negligible = n - 1, 1e-16 * sqrt(size)
    for _ in range(50 * n):  # it takes two or three steps for each
        first = last
        while first > 0 and abs(e[first - 1]) > negligible:
            first -= 1
        if first < last:
            _qr_step(d[first : last + 1], e[first:last], basis[first:])
        elif last <= 1:
            break
        else:
            last -= 1
    return d, basis
