"""The generalised generation gap model of Deb, Anand and Joshi (2002)."""

import numpy as np

from defarm import kit
from defarm.core.run import end_step, evaluate, running, start
from defarm.core.stream import below, draw_distinct, other_than
from defarm.core.types import Matrix
from defarm.core.view import inner_run
from defarm.kit.crossovers import Crossover, recombine
from defarm.kit.ranking import best_of, replace


@kit.compiled_algorithm(population=100, fewest_members=2)
def g3(
    view: kit.Run,
    x: Matrix,
    crossover: Crossover = kit.parameter("pcx"),
    offspring: int = kit.parameter(2, least=1, most=10_000),
) -> None:
    run = inner_run(view)
    parents = np.empty(crossover.parents, np.int64)
    children = np.empty((offspring, x.shape[1]))
    values = np.empty(offspring)

    fitness = start(run, x)
    best = best_of(fitness)
    while running(run):
        parents[0] = best
        draw_distinct(run.random, len(x), parents, 1)
        recombine(run, crossover, x, parents, children)
        evaluate(run, children, values)
        # Two random places go to the best two of their holders and the children.
        a = below(run.random, len(x))
        b = other_than(run.random, len(x), a)
        for c in range(offspring):
            weaker = a if fitness[a] > fitness[b] else b
            if values[c] < fitness[weaker]:
                replace(x, fitness, weaker, children[c], values[c])
                best = weaker if values[c] < fitness[best] else best
        end_step(run, x, fitness)
