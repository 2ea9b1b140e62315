"""DELG, DE with local and global neighbourhoods: Chakraborty, Das and Konar (2006), section III."""

from typing import NamedTuple

import numpy as np

from defarm.core.jit import inline, kernel, operator
from defarm.core.lanes import WIDTH, load, store
from defarm.core.run import end_generation, running, start
from defarm.core.stream import other_than, uniform
from defarm.core.types import Matrix, Run, Stream, Vector
from defarm.kit.local_search import LocalSearch, refine_best
from defarm.kit.operators import contest, make_trial, select
from defarm.kit.ranking import best_of


class Settings(NamedTuple):
    radius: int
    w_min: float
    w_max: float
    F_min: float
    F_max: float
    CR: float


@inline
def _on_ring(position: int, size: int) -> int:
    return position + size if position < 0 else position - size if position >= size else position


@operator
def ring_best(fitness: Vector, i: int, radius: int, previous: int) -> int:
    """The best of members i - radius to i + radius, given the answer for i - 1, or -1."""
    size = len(fitness)
    if previous >= 0 and previous != _on_ring(i - radius - 1, size):
        entering = _on_ring(i + radius, size)
        return entering if fitness[entering] < fitness[previous] else previous
    best = i
    for position in range(i - radius, i + radius + 1):
        if fitness[_on_ring(position, size)] < fitness[best]:
            best = _on_ring(position, size)
    return best


@inline
def _donor(
    random: Stream, s: Settings, v: Vector, own: Vector, leader: Vector, a: Vector, b: Vector
) -> None:
    """Eqs. 8 and 9, each with two random scale factors."""
    pull = s.F_min + (s.F_max - s.F_min) * uniform(random)
    F = s.F_min + (s.F_max - s.F_min) * uniform(random)
    for j in range(0, len(v), WIDTH):
        here = load(own, j)
        store(v, j, here + pull * (load(leader, j) - here) + F * (load(a, j) - load(b, j)))


@operator
def breed_on_ring(
    run: Run, s: Settings, x: Matrix, fitness: Vector, L: Vector, G: Vector, trials: Matrix
) -> None:
    random, size, k = run.random, len(x), s.radius
    w = s.w_min + (s.w_max - s.w_min) * run.evaluations / run.budget  # eq. 11
    best, nbest = best_of(fitness), -1
    for i in range(size):
        nbest = ring_best(fitness, i, k, nbest)
        p = other_than(random, 2 * k + 1, k)
        q = other_than(random, 2 * k + 1, k, p)
        p, q = _on_ring(i - k + p, size), _on_ring(i - k + q, size)
        _donor(random, s, L, x[i], x[nbest], x[p], x[q])  # eq. 8
        r = other_than(random, size, i)
        _donor(random, s, G, x[i], x[best], x[r], x[other_than(random, size, i, r)])  # eq. 9
        make_trial(run, trials[i], x[i], L, (w, G, L), (0.0, G, L), s.CR, False)  # eqs. 10 and 5


@kernel
def delg(run: Run, x: Matrix, settings: Settings, search: LocalSearch) -> None:
    L, G = np.empty(x.shape[1]), np.empty(x.shape[1])
    everyone, trials, values = np.arange(len(x)), np.empty(x.shape), np.empty(len(x))

    fitness = start(run, x)
    while running(run):
        refine_best(run, search, x, fitness)
        breed_on_ring(run, settings, x, fitness, L, G, trials)
        contest(run, fitness, everyone, trials, values)
        select(x, fitness, everyone, trials, values)  # eq. 6
        end_generation(run, x, fitness)
