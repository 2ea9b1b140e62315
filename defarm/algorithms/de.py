"""Classic DE. With a local search it is DEahcSPX: Noman and Iba (2008), figs. 1 and 2b."""

import numpy as np

from defarm.core.jit import kernel
from defarm.core.run import end_generation, running, start
from defarm.core.types import Matrix, Run
from defarm.kit.local_search import LocalSearch, refine_best
from defarm.kit.operators import Strategy, breed, contest, select


@kernel
def de(
    run: Run,
    x: Matrix,
    strategy: Strategy,
    F: float,
    CR: float,
    immediate: bool,
    search: LocalSearch,
) -> None:
    # A generational DE breeds all its trials before any of them replaces a parent.
    batch = 1 if immediate else len(x)
    everyone, factors, rates = np.arange(len(x)), np.full(batch, F), np.full(batch, CR)
    trials, values = np.empty((batch, x.shape[1])), np.empty(batch)

    fitness = start(run, x)  # 1-2
    while running(run):
        refine_best(run, search, x, fitness)  # 3-4
        for first in range(0, len(x), batch):  # 5
            members = everyone[first : first + batch]
            breed(run, strategy, factors, rates, x, fitness, members, trials)  # 6
            contest(run, fitness, members, trials, values)
            select(x, fitness, members, trials, values)  # 7
        end_generation(run, x, fitness)  # 8
