"""jDE, which Noman and Iba call DESP: Brest, Greiner, Boskovic, Mernik and Zumer (2006)."""

import numpy as np

from defarm.core.jit import kernel
from defarm.core.run import end_generation, running, start
from defarm.core.stream import uniform
from defarm.core.types import Matrix, Run
from defarm.kit.local_search import LocalSearch, refine_best
from defarm.kit.operators import Strategy, breed, contest, select


@kernel
def jde(
    run: Run,
    x: Matrix,
    strategy: Strategy,
    first_F: float,
    first_CR: float,
    tau_F: float,
    tau_CR: float,
    search: LocalSearch,
) -> None:
    size, random = len(x), run.random
    F, CR = np.full(size, first_F), np.full(size, first_CR)
    trial_F, trial_CR = np.empty(size), np.empty(size)
    everyone, trials, values = np.arange(size), np.empty(x.shape), np.empty(size)

    fitness = start(run, x)
    while running(run):
        refine_best(run, search, x, fitness)
        for i in range(size):
            trial_F[i] = 0.1 + 0.9 * uniform(random) if uniform(random) < tau_F else F[i]
            trial_CR[i] = uniform(random) if uniform(random) < tau_CR else CR[i]
        breed(run, strategy, trial_F, trial_CR, x, fitness, everyone, trials)
        contest(run, fitness, everyone, trials, values)
        for i in range(size):
            if values[i] <= fitness[i]:  # a winner passes its parameters on
                F[i], CR[i] = trial_F[i], trial_CR[i]
        select(x, fitness, everyone, trials, values)
        end_generation(run, x, fitness)
