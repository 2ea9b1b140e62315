"""jSO: Brest, Maucec and Boskovic (2017). L-SHADE with schedules in t, the budget spent."""

import numpy as np

from defarm import kit


def least_CR(t: float) -> float:
    if t < 0.25:
        return 0.7
    return 0.6 if t < 0.5 else 0.0


def pull_weight(t: float) -> float:
    """The step towards pbest is F times this."""
    if t < 0.2:
        return 0.7
    return 0.8 if t < 0.4 else 1.2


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
    first_size = len(x)
    M_F = np.full(H, 0.3)
    M_CR = np.full(H, 0.8)
    oldest = 0  # the place in the memory that is written next
    archive = x[:0]
    trials = np.empty(x.shape)

    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        kit.refine_best(run, local_search, x, fitness)
        size = len(x)
        order = kit.ranked(fitness)
        t = run.evaluations / run.budget
        mu_F = np.empty(size)
        mu_CR = np.empty(size)
        pbest = np.empty(size, np.int64)
        for i in range(size):
            r = kit.integer(run, H)
            is_fixed = r == H - 1  # the memory's last place always gives 0.9
            mu_F[i] = 0.9 if is_fixed else M_F[r]
            mu_CR[i] = 0.9 if is_fixed else M_CR[r]
            pbest[i] = kit.pbest(run, order, p * (1.0 - 0.5 * t))
            while t < 0.5 and pbest[i] == i:
                pbest[i] = kit.pbest(run, order, p * (1.0 - 0.5 * t))
        F = kit.cauchy_F(run, mu_F)
        CR = kit.normal_CR(run, mu_CR)
        for i in range(size):
            CR[i] = max(CR[i], least_CR(t))
            F[i] = min(F[i], 0.7 if t < 0.6 else 1.0)
        weight = pull_weight(t)
        for i in range(size):  # current-to-pbest/1/bin
            r1 = kit.partner(run, size, i)
            r2 = kit.partner(run, size + len(archive), i, r1)
            y = x[r2] if r2 < size else archive[r2 - size]
            pull = (weight * F[i], x[pbest[i]], x[i])
            difference = (F[i], x[r1], y)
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
        archive = archive[: kit.rounded(archive_rate * len(x))]
        trials = trials[: len(x)]
        kit.log_parameters(run, F, CR)
        kit.end_generation(run, x, fitness)
