"""Vector operations with a fixed order of summation. BLAS's order differs between machines."""

from defarm.compiler.jit import inline, operator
from defarm.compiler.lanes import WIDTH, load, same_length, splat, sqrt, store, total
from defarm.compiler.polling import count_work
from defarm.core.arithmetic import square
from defarm.core.types import Indices, Matrix, Vector


@inline
def copy(source: Vector, target: Vector) -> None:
    same_length((source, target))
    for j in range(0, len(target), WIDTH):
        store(target, j, load(source, j))


@inline
def fill(target: Vector, value: float) -> None:
    for j in range(len(target)):
        target[j] = value


@inline
def subtract(a: Vector, b: Vector, difference: Vector) -> None:
    same_length((a, b, difference))
    for j in range(0, len(difference), WIDTH):
        store(difference, j, load(a, j) - load(b, j))


@inline
def scale(target: Vector, factor: float) -> None:
    for j in range(0, len(target), WIDTH):
        store(target, j, factor * load(target, j))


@inline
def add_scaled(target: Vector, factor: float, source: Vector) -> None:
    same_length((source, target))
    for j in range(0, len(target), WIDTH):
        store(target, j, load(target, j) + factor * load(source, j))


@inline
def dot(a: Vector, b: Vector) -> float:
    same_length((a, b))
    sums = splat(0.0)
    for j in range(0, len(a), WIDTH):
        sums += load(a, j) * load(b, j)
    return total(sums)


@inline
def squared_distance(a: Vector, b: Vector) -> float:
    same_length((a, b))
    sums = splat(0.0)
    for j in range(0, len(a), WIDTH):
        sums += square(load(a, j) - load(b, j))
    return total(sums)


@operator
def centroid(points: Matrix, rows: Indices, centre: Vector) -> None:
    for j in range(0, len(centre), WIDTH):
        sums = splat(0.0)
        for row in rows:
            sums += load(points[row], j)
        store(centre, j, sums / len(rows))


@operator
def project_out(basis: Matrix, target: Vector) -> None:
    """Removes from `target` its components along orthonormal (or zero) rows."""
    for k in range(len(basis)):
        add_scaled(target, -dot(basis[k], target), basis[k])
    count_work(basis.size)


@operator
def orthonormalise(rows: Matrix) -> None:
    """Applies Gram-Schmidt to the rows. A row that depends on the earlier ones becomes zero."""
    for k in range(len(rows)):
        before = dot(rows[k], rows[k])
        project_out(rows[:k], rows[k])
        after = dot(rows[k], rows[k])
        scale(rows[k], 1.0 / sqrt(after) if after > 1e-24 * before else 0.0)
