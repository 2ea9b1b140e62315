"""The minimal generation gap model of Satoh, Ono and Kobayashi (1996)."""

import numpy as np

from defarm import kit
from defarm.compiler.jit import operator
from defarm.core.run import end_step, evaluate, running, start
from defarm.core.stream import draw_distinct, uniform
from defarm.core.types import Matrix, Stream
from defarm.core.view import inner_run
from defarm.kit.crossovers import Crossover, recombine
from defarm.kit.ranking import ranked, replace


@operator
def rank_roulette(random: Stream, count: int) -> int:
    """A rank from 0 to count - 1, with weights count, ..., 1."""
    ticket = int(uniform(random) * (count * (count + 1) // 2))
    rank = 0
    while ticket >= count - rank:
        ticket -= count - rank
        rank += 1
    return rank


@kit.compiled_algorithm(population=300, fewest_members=2)
def mgg(
    view: kit.Run,
    x: Matrix,
    crossover: Crossover = kit.parameter("spx"),
    offspring: int = kit.parameter(4, least=1, most=10_000),
) -> None:
    run = inner_run(view)
    parents = np.empty(crossover.parents, np.int64)
    family = np.empty((offspring + 2, x.shape[1]))
    values = np.empty(offspring + 2)
    children = family[2:]
    children_values = values[2:]

    fitness = start(run, x)
    while running(run):
        draw_distinct(run.random, len(x), parents, 0)
        recombine(run, crossover, x, parents, children)
        evaluate(run, children, children_values)
        for k in range(2):
            replace(family, values, k, x[parents[k]], fitness[parents[k]])
        order = ranked(values)
        best = order[0]
        lucky = order[1 + rank_roulette(run.random, offspring + 1)]
        replace(x, fitness, parents[0], family[best], values[best])
        if running(run):  # else the lucky one may be a child that the budget left unevaluated
            replace(x, fitness, parents[1], family[lucky], values[lucky])
        end_step(run, x, fitness)
