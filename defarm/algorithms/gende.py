"""genDE: Noman and Iba (2006), section 3."""

import numpy as np

from defarm.core.jit import kernel
from defarm.core.run import end_generation, running, start
from defarm.core.types import Matrix, Run
from defarm.kit.local_search import LocalSearch, refine_best
from defarm.kit.operators import Strategy, breed
from defarm.kit.selection import keep_best, parent_pool


@kernel
def gende(
    run: Run,
    x: Matrix,
    strategy: Strategy,
    F: float,
    CR: float,
    P1: int,
    P2: int,
    search: LocalSearch,
) -> None:
    factors, rates = np.full(P1 + P2, F), np.full(P1 + P2, CR)
    children = np.empty((P1 + P2, x.shape[1]))

    fitness = start(run, x)  # 1-2
    while running(run):
        refine_best(run, search, x, fitness)
        parents = parent_pool(run.random, fitness, P1, P2)  # 3
        breed(run, strategy, factors, rates, x, fitness, parents, children)  # 4-6
        keep_best(run, x, fitness, children)  # 7
        end_generation(run, x, fitness)  # 8
