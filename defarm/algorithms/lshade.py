"""L-SHADE: Tanabe and Fukunaga (2014), in the authors' corrected version 1.0.1."""

import numpy as np

from defarm import kit


def restart_if_stuck(run: kit.Run, x: kit.Matrix, fitness: kit.Vector, earlier: float) -> float:
    """Draws the members anew if their median has hardly moved. Returns it, or then infinity."""
    order = kit.ranked(fitness)
    median = fitness[order[len(x) // 2]]
    if earlier - median > 0.01 * (median - fitness[order[0]]):
        return float(median)
    for i in range(len(x)):
        for j in range(x.shape[1]):
            x[i, j] = run.lower[j] + kit.uniform(run) * (run.upper[j] - run.lower[j])
    values = kit.evaluate(run, x)
    for i in range(len(x)):
        fitness[i] = values[i]
    return np.inf


@kit.compiled_algorithm(
    population="18 * dim",
    repair="midpoint",
    fewest_members=lambda final_population: final_population,
)
def lshade(
    run: kit.Run,
    x: kit.Matrix,
    local_search: kit.LocalSearch = kit.parameter("none"),
    p: float = kit.parameter(0.11, above=0, most=1),
    archive_rate: float = kit.parameter(1.4, least=0, most=10),
    H: int = kit.parameter(5, least=1, most=10**6),
    final_population: int = kit.parameter(4, least=4, most=10**6),
    permanent_terminal_CR: bool = kit.parameter(False),  # as in the article, unlike the C++
    archive_trials: bool = kit.parameter(False),  # not the parents: the slip of version 1.0.0
    restarts: bool = kit.parameter(False),  # not in the article
) -> None:
    first_size = len(x)
    M_F = np.full(H, 0.5)
    M_CR = np.full(H, 0.5)
    oldest = 0  # the place in the memory that is written next
    archive = x[:0]
    trials = np.empty(x.shape)
    looked = 0
    earlier_median = np.inf

    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        if restarts and run.evaluations >= looked + 500 * x.shape[1]:
            looked = run.evaluations
            earlier_median = restart_if_stuck(run, x, fitness, earlier_median)
            if earlier_median == np.inf:
                M_F = np.full(H, 0.5)
                M_CR = np.full(H, 0.5)
                archive = archive[:0]
        kit.refine_best(run, local_search, x, fitness)
        size = len(x)
        order = kit.ranked(fitness)
        mu_F = np.empty(size)
        mu_CR = np.empty(size)
        pbest = np.empty(size, np.int64)
        for i in range(size):
            r = kit.integer(run, H)
            mu_F[i] = M_F[r]
            mu_CR[i] = M_CR[r]
            pbest[i] = kit.pbest(run, order, p)
        F = kit.cauchy_F(run, mu_F)
        CR = kit.normal_CR(run, mu_CR)
        for i in range(size):  # current-to-pbest/1/bin
            r1 = kit.partner(run, size, i)
            r2 = kit.partner(run, size + len(archive), i, r1)
            y = x[r2] if r2 < size else archive[r2 - size]
            pull = (F[i], x[pbest[i]], x[i])
            difference = (F[i], x[r1], y)
            kit.make_trial(run, trials[i], x[i], x[i], pull, difference, CR[i])
        values = kit.evaluate(run, trials, fitness)
        gains, successes = kit.improvements(fitness, values)
        archived = trials if archive_trials else x
        archive = kit.add_to_archive(
            run, archive, kit.rounded(archive_rate * size), archived, gains
        )
        kit.select(x, fitness, trials, values)
        if successes:
            M_F[oldest] = kit.lehmer_mean(F, gains)
            if not (permanent_terminal_CR and M_CR[oldest] < 0.0):
                M_CR[oldest] = kit.lehmer_mean(CR, gains)
            oldest = (oldest + 1) % H
        planned = first_size + (final_population - first_size) * run.evaluations / run.budget
        x, fitness = kit.shrink_in_place(x, fitness, kit.rounded(planned))
        archive = archive[: kit.rounded(archive_rate * len(x))]
        trials = trials[: len(x)]
        kit.log_parameters(run, F, CR)
        kit.end_generation(run, x, fitness)
