"""SHADE: Tanabe and Fukunaga (2013)."""

import numpy as np

from defarm import kit


@kit.compiled_algorithm(population=100, repair="midpoint")
def shade(
    run: kit.Run,
    x: kit.Matrix,
    local_search: kit.LocalSearch = kit.parameter("none"),
    p: float = kit.parameter(0.2, above=0, most=1),  # the upper end of each trial's own p
    archive_rate: float = kit.parameter(1.0, least=0, most=10),
    H: int = kit.parameter(100, least=1, most=10**6),
) -> None:
    size, M_F, M_CR, oldest = len(x), np.full(H, 0.5), np.full(H, 0.5), 0
    archive, trials = x[:0], np.empty(x.shape)

    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        kit.refine_best(run, local_search, x, fitness)
        order = kit.ranked(fitness)
        mu_F, mu_CR, pbest = np.empty(size), np.empty(size), np.empty(size, np.int64)
        for i in range(size):
            r = kit.integer(run, H)
            p_i = 2.0 / size + kit.uniform(run) * max(p - 2.0 / size, 0.0)
            mu_F[i], mu_CR[i], pbest[i] = M_F[r], M_CR[r], kit.pbest(run, order, p_i)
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
        archive = kit.add_to_archive(run, archive, kit.rounded(archive_rate * size), x, gains)
        kit.select(x, fitness, trials, values)
        if successes:
            M_F[oldest], M_CR[oldest] = kit.lehmer_mean(F, gains), kit.weighted_mean(CR, gains)
            oldest = (oldest + 1) % H
        kit.log_parameters(run, F, CR)
        kit.end_generation(run, x, fitness)
