"""What JADE and its descendants share: current-to-pbest/1 with an archive, and random F and CR."""

import numpy as np

from defarm.core.arithmetic import clip
from defarm.core.jit import inline, kernel, operator
from defarm.core.lanes import WIDTH, load, store
from defarm.core.run import challenge
from defarm.core.stream import below, cauchy, normal_lanes, other_than
from defarm.core.types import Indices, Matrix, Run, Stream, Vector
from defarm.core.vectors import copy
from defarm.kit.operators import make_trial
from defarm.kit.ranking import replace


@operator
def scatter(random: Stream, F: Vector, CR: Vector) -> None:
    """Replaces each F by a Cauchy draw about it and each CR by a normal draw, both of scale 0.1.

    A negative CR is L-SHADE's terminal mark, and gives 0.
    """
    for i in range(len(F)):
        drawn = 0.0
        while not drawn > 0.0:
            drawn = F[i] + 0.1 * cauchy(random)
        F[i] = min(drawn, 1.0)
        CR[i] = CR[i] if CR[i] >= 0.0 else -np.inf
    for i in range(0, len(CR), WIDTH):
        store(CR, i, clip(load(CR, i) + 0.1 * normal_lanes(random), 0.0, 1.0))


@inline
def top_count(p: float, size: int) -> int:
    """How many members count as the best 100p%."""
    return max(2, int(p * size + 0.5))


@operator
def current_to_pbest(
    run: Run,
    x: Matrix,
    archive: Matrix,
    pbest: Indices,
    pbest_weight: float,
    F: Vector,
    CR: Vector,
    trials: Matrix,
) -> None:
    """v = x_i + w F (x_pbest - x_i) + F (x_r1 - y_r2), with y from the population or archive."""
    size = len(x)
    for i in range(size):
        r1 = other_than(run.random, size, i)
        r2 = other_than(run.random, size + len(archive), i, r1)
        y = x[r2] if r2 < size else archive[r2 - size]
        pull, difference = (pbest_weight * F[i], x[pbest[i]], x[i]), (F[i], x[r1], y)
        make_trial(run, trials[i], x[i], x[i], pull, difference, CR[i], False)


@kernel
def select_and_archive(
    run: Run, x: Matrix, fitness: Vector, trials: Matrix, archive: Matrix, archived: int, ties: bool
) -> tuple[Vector, int]:
    """Evaluates and selects. Beaten parents enter the archive, whose first rows are in use.

    Returns each trial's improvement on its parent, or 0, and how many rows are in use now.
    """
    values, gains = np.empty(len(x)), np.zeros(len(x))
    copy(fitness, values)
    challenge(run, trials[: len(x)], values)
    for i in range(len(x)):
        if values[i] < fitness[i]:
            gains[i] = min(fitness[i] - values[i], 1e290)  # the parent may be infinite
            if archived < len(archive):
                copy(x[i], archive[archived])
                archived += 1
            elif archived > 0:
                copy(x[i], archive[below(run.random, archived)])
        if values[i] < fitness[i] or (ties and values[i] == fitness[i]):
            replace(x, fitness, i, trials[i], values[i])
    return gains, archived


@operator
def weighted_means(weights: Vector, values: Vector) -> tuple[float, float]:
    """The arithmetic and the Lehmer mean. The Lehmer mean of zeros is the terminal mark, -1."""
    largest = count = first = second = 0.0
    for weight in weights:
        largest = max(largest, weight)
    for i in range(len(weights)):
        share = weights[i] / largest
        count, first = count + share, first + share * values[i]
        second += share * values[i] * values[i]
    return first / count, second / first if first > 0.0 else -1.0


@operator
def any_success(gains: Vector) -> bool:
    found = False
    for gain in gains:
        found |= gain > 0.0
    return found
