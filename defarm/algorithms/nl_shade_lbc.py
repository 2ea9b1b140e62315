"""NL-SHADE-LBC: Stanovov, Akhmedova and Semenkin (2022). t is the share of the budget spent."""

import numpy as np

from defarm import kit


def biased_mean(values: kit.Vector, gains: kit.Vector, exponent: float) -> float:
    """sum(w v^e) / sum(w v^(e - 1.5)) over the successes, or 0.5 if the latter is near 0."""
    above = 0.0
    below = 0.0
    all_gains = gains.sum()
    for i in range(len(values)):
        if gains[i] > 0.0:
            above += gains[i] * kit.power(values[i], exponent)
            below += gains[i] * kit.power(values[i], exponent - 1.5)
    return above / below if below > 1e-6 * all_gains else 0.5


@kit.compiled_algorithm(
    population="23 * dim",
    repair="midpoint",
    fewest_members=lambda final_population: final_population,
)
def nl_shade_lbc(
    run: kit.Run,
    x: kit.Matrix,
    local_search: kit.LocalSearch = kit.parameter("none"),
    p_archive: float = kit.parameter(0.5, least=0, most=1),
    archive_rate: float = kit.parameter(1.0, least=0, most=10),
    H_per_variable: int = kit.parameter(20, least=1, most=1000),
    final_population: int = kit.parameter(4, least=4, most=10**6),
) -> None:
    first_size = len(x)
    H = H_per_variable * x.shape[1]
    oldest = 0  # the place in the memory that is written next
    M_F = np.full(H, 0.5)
    M_CR = np.full(H, 0.9)
    trials = np.empty(x.shape)
    capacity = max(4, int(archive_rate * first_size))
    archived = 0
    archive = np.empty((capacity, x.shape[1]))
    archive_f = np.empty(capacity)

    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        kit.refine_best(run, local_search, x, fitness)
        size = len(x)
        order = kit.ranked(fitness)
        t = run.evaluations / run.budget
        F = np.empty(size)
        mu_CR = np.empty(size)
        r = 0
        for i in range(size):
            r = kit.integer(run, H)
            F[i] = kit.draw_F(run, M_F[r])
            mu_CR[i] = M_CR[r]
        drawn_CR = kit.normal_CR(run, mu_CR)
        CR = np.empty(size)
        weights = np.empty(size)
        CR_order = kit.ranked(drawn_CR)
        weight = 1.0
        decay = kit.exp(-1.0 / size)
        for rank in range(size):  # the better the member, the smaller its CR
            CR[order[rank]] = drawn_CR[CR_order[rank]]
            weights[order[rank]] = weight  # exp(-rank / size)
            weight *= decay
        wheel = kit.roulette_wheel(weights)
        elite = max(2, int((0.2 + 0.1 * t) * size))
        for i in range(size):  # current-to-pbest/1/bin, made anew until it is in the box
            for attempt in range(101):
                if attempt:
                    F[i] = kit.draw_F(run, M_F[r])  # the place that was drawn last
                pbest = i
                while pbest == i:
                    pbest = order[kit.integer(run, elite)]
                r1 = kit.partner(run, size, pbest)
                if archived and kit.uniform(run) < p_archive:
                    y = archive[kit.integer(run, archived)]
                else:
                    y = x[kit.spin(run, wheel, i, pbest, r1)]
                pull = (F[i], x[pbest], x[i])
                difference = (F[i], x[r1], y)
                if attempt == 100:  # the bound rule brings the last one in
                    kit.make_trial(run, trials[i], x[i], x[i], pull, difference, CR[i])
                elif kit.make_trial_inside(run, trials[i], x[i], x[i], pull, difference, CR[i]):
                    break
        values = kit.evaluate(run, trials, fitness)
        for i in range(size):
            if values[i] <= fitness[i]:
                row = archived
                archived = min(archived + 1, capacity)
                for _ in range(capacity if row == capacity else 0):  # look for one no better
                    row = kit.integer(run, capacity)
                    if archive_f[row] >= fitness[i]:
                        break
                kit.replace(archive, archive_f, row, x[i], fitness[i])
        gains, successes = kit.improvements(fitness, values)
        kit.select(x, fitness, trials, values)
        t = run.evaluations / run.budget
        if successes:
            M_F[oldest] = 0.5 * (M_F[oldest] + biased_mean(F, gains, 3.5 - 2.0 * t))
            M_CR[oldest] = 0.5 * (M_CR[oldest] + biased_mean(CR, gains, 1.0 + 0.5 * t))
            oldest = (oldest + 1) % H
        else:
            M_F[oldest] = M_CR[oldest] = 0.5
        planned = first_size + (final_population - first_size) * kit.power(t, 1.0 - t)
        x, fitness = kit.shrink_in_place(x, fitness, kit.rounded(planned))
        capacity = max(4, int(archive_rate * len(x)))
        archived = min(archived, capacity)
        trials = trials[: len(x)]
        kit.log_parameters(run, F, CR)
        kit.end_generation(run, x, fitness)
