"""Objectives made from others: moved and rotated, confined to their box, or noisy."""

import numpy as np

from defarm.compiler import types
from defarm.compiler.jit import kernel, operator
from defarm.compiler.lanes import WIDTH, load, load_whole, splat, store
from defarm.compiler.structs import pack, struct_type, view_as
from defarm.core.arithmetic import clip
from defarm.core.objective import OBJECTIVE, Objective, compute, compute_gradient, new_objective
from defarm.core.stream import fill_normal, normal
from defarm.core.types import STREAM, VECTOR, Data, Matrix, Stream, Vector
from defarm.core.vectors import add_scaled, fill, orthonormalise, squared_distance, subtract

PANELS = types.float64[:, :, ::1]
_PANEL = 4 * WIDTH  # columns that are summed at once, in registers

_AFFINE = struct_type(inner=OBJECTIVE, shift=VECTOR, matrix=PANELS, back=PANELS, origin=VECTOR)
_CONFINED = struct_type(inner=OBJECTIVE, edge=types.float64)
_NOISY = struct_type(inner=OBJECTIVE, strength=types.float64, random=STREAM)


def as_panels(matrix: Matrix | None) -> Matrix:
    """Returns the matrix in strips of columns, padded with zeros and aligned to cache lines."""
    if matrix is None:
        return np.empty((0, 0, _PANEL))
    rows = len(matrix)
    count = -(-matrix.shape[1] // _PANEL)
    memory = np.empty(count * rows * _PANEL + WIDTH)
    panels = memory[-memory.ctypes.data % 64 // 8 :][: count * rows * _PANEL]
    padded = np.pad(matrix, ((0, 0), (0, count * _PANEL - matrix.shape[1])))
    panels[:] = padded.reshape(rows, count, _PANEL).swapaxes(0, 1).ravel()
    return panels.reshape(count, rows, _PANEL)


@operator
def multiply(rows: Matrix, panels: Matrix, products: Matrix) -> None:
    """products = rows @ matrix, each sum in the order of its terms."""
    width = products.shape[1]
    for p in range(len(panels)):
        panel = panels[p]
        first = p * _PANEL
        for i in range(len(rows)):
            a = b = c = d = splat(0.0)
            for k in range(len(panel)):
                factor = rows[i, k]
                line = panel[k]
                a += factor * load_whole(line, 0)
                b += factor * load_whole(line, WIDTH)
                c += factor * load_whole(line, 2 * WIDTH)
                d += factor * load_whole(line, 3 * WIDTH)
            for j in range(first, min(first + _PANEL, width), WIDTH):
                store(products[i], j, a)
                a = b
                b = c
                c = d


@kernel
def _moved(points: Matrix, data: Data) -> Matrix:
    affine = view_as(data, _AFFINE)
    z = np.empty(points.shape)
    for i in range(len(points)):
        subtract(points[i], affine.shift, z[i])
    if len(affine.matrix):
        shifted = z
        z = np.empty(points.shape)
        multiply(shifted, affine.matrix, z)
    if len(affine.origin):
        for i in range(len(points)):
            add_scaled(z[i], 1.0, affine.origin)
    return z


@kernel
def _affine(points: Matrix, values: Vector, data: Data) -> None:
    compute(view_as(data, _AFFINE).inner, _moved(points, data), values)


@kernel
def _affine_gradient(points: Matrix, slopes: Matrix, data: Data) -> None:
    affine = view_as(data, _AFFINE)
    inner_slopes = np.empty(points.shape) if len(affine.matrix) else slopes
    compute_gradient(affine.inner, _moved(points, data), inner_slopes)
    multiply(inner_slopes, affine.back, slopes)


def affine(
    inner: Objective, shift: Vector, matrix: Matrix | None = None, origin: float = 0.0
) -> Objective:
    """x -> inner((x - shift) @ matrix + origin)"""
    data = pack(
        _AFFINE,
        inner=inner,
        shift=np.array(shift, np.float64),
        matrix=as_panels(matrix),
        back=as_panels(matrix.T if inner.gradient and matrix is not None else None),
        origin=np.full(len(shift) if origin else 0, float(origin)),
    )
    return new_objective(_affine, data, _affine_gradient if inner.gradient else None)


@kernel
def _clipped(points: Matrix, edge: float) -> Matrix:
    inside = np.empty(points.shape)
    for i in range(len(points)):
        for j in range(0, points.shape[1], WIDTH):
            store(inside[i], j, clip(load(points[i], j), -edge, edge))
    return inside


@kernel
def _confined(points: Matrix, values: Vector, data: Data) -> None:
    box = view_as(data, _CONFINED)
    inside = _clipped(points, box.edge)
    compute(box.inner, inside, values)
    for i in range(len(points)):
        values[i] += squared_distance(points[i], inside[i]) / box.edge


@kernel
def _confined_gradient(points: Matrix, slopes: Matrix, data: Data) -> None:
    box = view_as(data, _CONFINED)
    inside = _clipped(points, box.edge)
    compute_gradient(box.inner, inside, slopes)
    for i in range(len(points)):
        for j in range(points.shape[1]):
            if points[i, j] != inside[i, j]:
                slopes[i, j] = 2.0 * (points[i, j] - inside[i, j]) / box.edge


def confined(inner: Objective, edge: float) -> Objective:
    """Outside [-edge, edge]^n: the value at the nearest point inside, plus distance^2 / edge."""
    data = pack(_CONFINED, inner=inner, edge=float(edge))
    return new_objective(_confined, data, _confined_gradient if inner.gradient else None)


@operator
def _noisy(points: Matrix, values: Vector, data: Data) -> None:
    noise = view_as(data, _NOISY)
    fill(values, np.inf)
    compute(noise.inner, points, values)
    for i in range(len(points)):
        values[i] *= 1.0 + noise.strength * abs(normal(noise.random))


def noisy(inner: Objective, strength: float, random: Stream | None) -> Objective:
    """The value times 1 + strength |N(0, 1)|. Without a stream there is no noise."""
    if random is None:
        return inner
    return new_objective(_noisy, pack(_NOISY, inner=inner, strength=strength, random=random))


def random_rotation(random: Stream, dimension: int) -> Matrix:
    """Returns a uniformly distributed orthonormal matrix."""
    matrix = np.empty((dimension, dimension))
    fill_normal(random, matrix.reshape(-1))
    orthonormalise(matrix)
    orthonormalise(matrix)  # a second pass restores the digits that the first one loses
    return matrix
