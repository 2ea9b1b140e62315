"""jSO: Brest, Maucec and Boskovic (2017). L-SHADE with schedules in t, the budget spent."""

import numpy as np

from defarm import kit


@kit.compiled_algorithm(
    population="max(4, round(25 * log(dim) * sqrt(dim)))",
    repair="midpoint",
    fewest_members=lambda final_population: final_population,
)
def jso(
    run: kit.Run,
    x: kit.Matrix,
    local_search: kit.LocalSearch = kit.parameter("none"),
    p: float = kit.parameter(0.25, above=0, most=1),  # at the start; it falls to half
    archive_rate: float = kit.parameter(1.0, least=0, most=10),
    H: int = kit.parameter(5, least=1, most=10**6),
    final_population: int = kit.parameter(4, least=4, most=10**6),
) -> None:
    first_size, M_F, M_CR, oldest = len(x), np.full(H, 0.3), np.full(H, 0.8), 0
    archive, trials = x[:0], np.empty(x.shape)

    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        kit.refine_best(run, local_search, x, fitness)
        size, order, t = len(x), kit.ranked(fitness), run.evaluations / run.budget
        mu_F, mu_CR, pbest = np.empty(size), np.empty(size), np.empty(size, np.int64)
        for i in range(size):
            r = kit.integer(run, H)
            mu_F[i], mu_CR[i] = (0.9, 0.9) if r == H - 1 else (M_F[r], M_CR[r])
            pbest[i] = kit.pbest(run, order, p * (1.0 - 0.5 * t))
            while t < 0.5 and pbest[i] == i:
                pbest[i] = kit.pbest(run, order, p * (1.0 - 0.5 * t))
        F = kit.cauchy_F(run, mu_F)
        CR = kit.normal_CR(run, mu_CR)
        for i in range(size):
            CR[i] = max(CR[i], 0.7 if t < 0.25 else 0.6 if t < 0.5 else 0.0)
            F[i] = min(F[i], 0.7 if t < 0.6 else 1.0)
        weight = 0.7 if t < 0.2 else 0.8 if t < 0.4 else 1.2
        for i in range(size):  # current-to-pbest/1/bin
            r1 = kit.partner(run, size, i)
            r2 = kit.partner(run, size + len(archive), i, r1)
            y = x[r2] if r2 < size else archive[r2 - size]
            pull, difference = (weight * F[i], x[pbest[i]], x[i]), (F[i], x[r1], y)
            kit.make_trial(run, trials[i], x[i], x[i], pull, difference, CR[i])
        values = kit.evaluate(run, trials, fitness)
        gains, successes = kit.improvements(fitness, values)
        archive = kit.add_to_archive(run, archive, kit.rounded(archive_rate * size), x, gains)
        kit.select(x, fitness, trials, values)
        if successes:
            M_F[oldest] = 0.5 * (M_F[oldest] + kit.lehmer_mean(F, gains))
            M_CR[oldest] = 0.5 * (M_CR[oldest] + kit.lehmer_mean(CR, gains))
            oldest = (oldest + 1) % H
        planned = first_size + (final_population - first_size) * run.evaluations / run.budget
        x, fitness = kit.shrink_in_place(x, fitness, kit.rounded(planned))
        archive, trials = archive[: kit.rounded(archive_rate * len(x))], trials[: len(x)]
        kit.log_parameters(run, F, CR)
        kit.end_generation(run, x, fitness)
