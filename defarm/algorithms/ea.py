"""EA1 and EA2: Noman and Iba (2006), section 4.4."""

from typing import NamedTuple

import numpy as np

from defarm.core.jit import kernel, operator
from defarm.core.lanes import WIDTH, load, store
from defarm.core.run import end_generation, evaluate, repair, running, start
from defarm.core.stream import normal_lanes, other_than, uniform, uniform_lanes
from defarm.core.types import Matrix, Run, Vector
from defarm.core.vectors import copy
from defarm.kit.ranking import ranked, replace
from defarm.kit.selection import keep_best, parent_pool


class Variation(NamedTuple):
    p_c: float
    p_m: float
    sigma_m: float


@operator
def vary(run: Run, how: Variation, x: Matrix, i: int, child: Vector) -> None:
    """Arithmetic crossover of member i with a random other, then Gaussian mutation."""
    random, parent = run.random, x[i]
    if uniform(random) < how.p_c:
        mate = x[other_than(random, len(x), i)]
        for j in range(0, len(child), WIDTH):
            w = uniform_lanes(random)
            store(child, j, w * load(parent, j) + (1.0 - w) * load(mate, j))
    else:
        copy(parent, child)
    if uniform(random) < how.p_m:
        for j in range(0, len(child), WIDTH):
            store(child, j, load(child, j) + normal_lanes(random) * how.sigma_m * load(run.span, j))
    repair(run, child, parent)


@kernel
def ea1(run: Run, x: Matrix, how: Variation, elite: int) -> None:
    children, values = np.empty((len(x) - elite, x.shape[1])), np.empty(len(x) - elite)

    fitness = start(run, x)
    while running(run):
        others = ranked(fitness)[elite:]
        for k in range(len(others)):
            i = others[k]
            rival = other_than(run.random, len(x), i)
            vary(run, how, x, rival if fitness[rival] < fitness[i] else i, children[k])
        paid = run.budget - run.evaluations
        evaluate(run, children, values)
        for k in range(min(len(others), paid)):
            replace(x, fitness, others[k], children[k], values[k])
        end_generation(run, x, fitness)


@kernel
def ea2(run: Run, x: Matrix, how: Variation, P1: int, P2: int) -> None:
    children = np.empty((P1 + P2, x.shape[1]))

    fitness = start(run, x)
    while running(run):
        parents = parent_pool(run.random, fitness, P1, P2)
        for k in range(len(parents)):
            vary(run, how, x, parents[k], children[k])
        keep_best(run, x, fitness, children)
        end_generation(run, x, fitness)
