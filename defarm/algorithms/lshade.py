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
    first_size, M_F, M_CR, oldest = len(x), np.full(H, 0.5), np.full(H, 0.5), 0
    archive, trials = x[:0], np.empty(x.shape)
    looked, earlier_median = 0, np.inf

    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        if restarts and run.evaluations >= looked + 500 * x.shape[1]:
            looked, earlier_median = (
                run.evaluations,
                restart_if_stuck(run, x, fitness, earlier_median),
            )
            if earlier_median == np.inf:
                M_F, M_CR, archive = np.full(H, 0.5), np.full(H, 0.5), archive[:0]
        kit.refine_best(run, local_search, x, fitness)
        size, order = len(x), kit.ranked(fitness)
        mu_F, mu_CR, pbest = np.empty(size), np.empty(size), np.empty(size, np.int64)
        for i in range(size):
            r = kit.integer(run, H)
            mu_F[i], mu_CR[i], pbest[i] = M_F[r], M_CR[r], kit.pbest(run, order, p)
        F = kit.cauchy_F(run, mu_F)
        CR = kit.normal_CR(run, mu_CR)
        for i in range(size):  # current-to-pbest/1/bin
            r1 = kit.partner(run, size, i)
            r2 = kit.partner(run, size + len(archive), i, r1)
            y = x[r2] if r2 < size else archive[r2 - size]
            pull, difference = (F[i], x[pbest[i]], x[i]), (F[i], x[r1], y)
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
        archive, trials = archive[: kit.rounded(archive_rate * len(x))], trials[: len(x)]
        kit.log_parameters(run, F, CR)
        kit.end_generation(run, x, fitness)
