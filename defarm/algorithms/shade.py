"""SHADE and L-SHADE: Tanabe and Fukunaga (2013, 2014)."""

import numpy as np

from defarm.core.jit import kernel, operator
from defarm.core.run import end_generation, running, start
from defarm.core.stream import below, uniform
from defarm.core.types import Matrix, Run, Vector
from defarm.kit.local_search import LocalSearch, refine_best
from defarm.kit.pbest import (
    any_success,
    current_to_pbest,
    scatter,
    select_and_archive,
    top_count,
    weighted_means,
)
from defarm.kit.ranking import ranked, replace, worst_of


@operator
def shrink(run: Run, x: Matrix, fitness: Vector, first_size: int, last_size: int) -> int:
    """Linear population size reduction. Returns the new size; the survivors are the first rows."""
    planned = int(first_size + (last_size - first_size) * run.evaluations / run.budget + 0.5)
    for size in range(len(x), planned, -1):
        replace(x, fitness, worst_of(fitness[:size]), x[size - 1], fitness[size - 1])
    return planned


@kernel
def shade(
    run: Run,
    x: Matrix,
    linear: bool,
    H: int,
    p: float,
    archive_rate: float,
    last_size: int,
    search: LocalSearch,
) -> None:
    """`linear` selects L-SHADE: a fixed p, the Lehmer mean for CR, and a shrinking population."""
    random, first_size = run.random, len(x)
    M_F, M_CR, oldest = np.full(H, 0.5), np.full(H, 0.5), 0
    archive, archived = np.empty((int(archive_rate * len(x) + 0.5), x.shape[1])), 0
    trials = np.empty(x.shape)

    fitness = start(run, x)
    while running(run):
        refine_best(run, search, x, fitness)
        size, order = len(x), ranked(fitness)
        F, CR, pbest = np.empty(size), np.empty(size), np.empty(size, np.int64)
        for i in range(size):
            r = below(random, H)
            p_i = p if linear else 2.0 / size + uniform(random) * max(p - 2.0 / size, 0.0)
            F[i], CR[i], pbest[i] = M_F[r], M_CR[r], order[below(random, top_count(p_i, size))]
        scatter(random, F, CR)
        current_to_pbest(run, x, archive[:archived], pbest, 1.0, F, CR, trials)
        gains, archived = select_and_archive(run, x, fitness, trials, archive, archived, True)
        if any_success(gains):
            arithmetic, lehmer = weighted_means(gains, CR)
            M_F[oldest], M_CR[oldest] = (
                weighted_means(gains, F)[1],
                lehmer if linear else arithmetic,
            )
            oldest = (oldest + 1) % H
        if linear:
            size = shrink(run, x, fitness, first_size, last_size)
            x, fitness, archive = (
                x[:size],
                fitness[:size],
                archive[: int(archive_rate * size + 0.5)],
            )
            archived = min(archived, len(archive))
        end_generation(run, x, fitness)
