"""JADE: Zhang and Sanderson (2009)."""

import numpy as np

from defarm import kit


@kit.compiled_algorithm(population=100, repair="midpoint")
def jade(
    run: kit.Run,
    x: kit.Matrix,
    local_search: kit.LocalSearch = kit.parameter("none"),
    p: float = kit.parameter(0.05, above=0, most=1),
    archive_rate: float = kit.parameter(1.0, least=0, most=10),
    c: float = kit.parameter(0.1, least=0, most=1),
) -> None:
    size = len(x)
    mu_F = 0.5
    mu_CR = 0.5
    archive = x[:0]
    trials = np.empty(x.shape)
    pbest = np.empty(size, np.int64)

    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        kit.refine_best(run, local_search, x, fitness)
        order = kit.ranked(fitness)
        for i in range(size):
            pbest[i] = kit.pbest(run, order, p)
        F = kit.cauchy_F(run, np.full(size, mu_F))
        CR = kit.normal_CR(run, np.full(size, mu_CR))
        for i in range(size):  # current-to-pbest/1/bin
            r1 = kit.partner(run, size, i)
            r2 = kit.partner(run, size + len(archive), i, r1)
            y = x[r2] if r2 < size else archive[r2 - size]
            pull = (F[i], x[pbest[i]], x[i])
            difference = (F[i], x[r1], y)
            kit.make_trial(run, trials[i], x[i], x[i], pull, difference, CR[i])
        values = kit.evaluate(run, trials, fitness)
        gains, successes = kit.improvements(fitness, values)
        archive = kit.add_to_archive(run, archive, kit.rounded(archive_rate * size), x, gains)
        kit.select(x, fitness, trials, values, ties=False)
        if successes:
            for i in range(size):
                gains[i] = gains[i] > 0.0  # every success weighs the same
            mu_CR = (1.0 - c) * mu_CR + c * kit.weighted_mean(CR, gains)
            mu_F = (1.0 - c) * mu_F + c * kit.lehmer_mean(F, gains)
        kit.log_parameters(run, F, CR)
        kit.end_generation(run, x, fitness)
