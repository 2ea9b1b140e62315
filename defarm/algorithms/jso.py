"""jSO: Brest, Maucec and Boskovic (2017). L-SHADE with schedules in t, the budget spent."""

import numpy as np

from defarm.algorithms.shade import shrink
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
def jso(
    run: Run,
    x: Matrix,
    H: int,
    p_max: float,
    archive_rate: float,
    last_size: int,
    search: LocalSearch,
) -> None:
    random, first_size = run.random, len(x)
    M_F, M_CR, oldest = np.full(H, 0.3), np.full(H, 0.8), 0
    archive, archived = np.empty((int(archive_rate * len(x) + 0.5), x.shape[1])), 0
    trials = np.empty(x.shape)

    fitness = start(run, x)
    while running(run):
        refine_best(run, search, x, fitness)
        size, order, t = len(x), ranked(fitness), run.evaluations / run.budget
        F, CR, pbest = np.empty(size), np.empty(size), np.empty(size, np.int64)
        top = top_count(p_max * (1.0 - 0.5 * t), size)
        for i in range(size):
            r = below(random, H)
            F[i], CR[i] = (0.9, 0.9) if r == H - 1 else (M_F[r], M_CR[r])
            pbest[i] = order[below(random, top)]
            while t < 0.5 and pbest[i] == i:
                pbest[i] = order[below(random, top)]
        scatter(random, F, CR)
        for i in range(size):
            CR[i] = max(CR[i], 0.7 if t < 0.25 else 0.6 if t < 0.5 else 0.0)
            F[i] = min(F[i], 0.7 if t < 0.6 else 1.0)
        weight = 0.7 if t < 0.2 else 0.8 if t < 0.4 else 1.2
        current_to_pbest(run, x, archive[:archived], pbest, weight, F, CR, trials)
        gains, archived = select_and_archive(run, x, fitness, trials, archive, archived, True)
        if any_success(gains):
            M_F[oldest] = 0.5 * (M_F[oldest] + weighted_means(gains, F)[1])
            M_CR[oldest] = 0.5 * (M_CR[oldest] + weighted_means(gains, CR)[1])
            oldest = (oldest + 1) % H
        size = shrink(run, x, fitness, first_size, last_size)
        x, fitness, archive = x[:size], fitness[:size], archive[: int(archive_rate * size + 0.5)]
        archived = min(archived, len(archive))
        end_generation(run, x, fitness)
