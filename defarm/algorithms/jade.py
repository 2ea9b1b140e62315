"""JADE: Zhang and Sanderson (2009)."""

import numpy as np

from defarm.core.jit import kernel
from defarm.core.run import end_generation, running, start
from defarm.core.stream import below
from defarm.core.types import Matrix, Run
from defarm.kit.local_search import LocalSearch, refine_best
from defarm.kit.pbest import (
    any_success,
    current_to_pbest,
    scatter,
    select_and_archive,
    top_count,
    weighted_means,
)
from defarm.kit.ranking import ranked


@kernel
def jade(run: Run, x: Matrix, p: float, c: float, archive_rate: float, search: LocalSearch) -> None:
    size, mu_F, mu_CR = len(x), 0.5, 0.5
    archive, archived = np.empty((int(archive_rate * size + 0.5), x.shape[1])), 0
    F, CR, pbest = np.empty(size), np.empty(size), np.empty(size, np.int64)
    trials = np.empty(x.shape)

    fitness = start(run, x)
    while running(run):
        refine_best(run, search, x, fitness)
        order = ranked(fitness)
        for i in range(size):
            F[i], CR[i], pbest[i] = mu_F, mu_CR, order[below(run.random, top_count(p, size))]
        scatter(run.random, F, CR)
        current_to_pbest(run, x, archive[:archived], pbest, 1.0, F, CR, trials)
        gains, archived = select_and_archive(run, x, fitness, trials, archive, archived, False)
        if any_success(gains):
            for i in range(size):
                gains[i] = gains[i] > 0.0  # every success weighs the same
            mu_CR = (1.0 - c) * mu_CR + c * weighted_means(gains, CR)[0]
            mu_F = (1.0 - c) * mu_F + c * weighted_means(gains, F)[1]
        end_generation(run, x, fitness)
