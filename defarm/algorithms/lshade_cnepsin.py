"""LSHADE-cnEpSin: Awad, Ali and Suganthan (2017).

It is L-SHADE with a sinusoidal F in the first half of the run, and some crossovers in the
eigenbasis of the best member's neighbourhood.
"""

import numpy as np

from defarm import kit


def planned_size(first_size: int, final_size: int, evaluations: int, budget: int) -> int:
    return kit.rounded(first_size + (final_size - first_size) * min(evaluations, budget) / budget)


def count_generations(first_size: int, final_size: int, budget: int) -> int:
    evaluations = first_size
    size = first_size
    generations = 0
    while evaluations < budget:
        # Generations of one size are counted together, as a large budget has billions.
        alike = 1
        while evaluations + 2 * alike * size < budget:
            if planned_size(first_size, final_size, evaluations + 2 * alike * size, budget) != size:
                break
            alike *= 2
        evaluations += alike * size
        generations += alike
        size = planned_size(first_size, final_size, evaluations, budget)
    return generations


def neighbourhood_axes(x: kit.Matrix, fitness: kit.Vector) -> kit.Matrix:
    """Of the half of the population that is nearest to the best."""
    best = x[kit.best_of(fitness)]
    distances = np.empty(len(x))
    for i in range(len(x)):
        distances[i] = kit.squared_distance(x[i], best)
    nearest = kit.ranked(distances)[: (len(x) + 1) // 2]
    neighbours, _ = kit.take(x, fitness, nearest)
    return kit.principal_axes(neighbours)


@kit.compiled_algorithm(
    population="18 * dim",
    repair="midpoint",
    fewest_members=lambda final_population: final_population,
)
def lshade_cnepsin(
    run: kit.Run,
    x: kit.Matrix,
    local_search: kit.LocalSearch = kit.parameter("none"),
    p: float = kit.parameter(0.11, above=0, most=1),
    archive_rate: float = kit.parameter(1.4, least=0, most=10),
    H: int = kit.parameter(5, least=1, most=10**6),
    final_population: int = kit.parameter(4, least=4, most=10**6),
    eigen_rate: float = kit.parameter(0.4, least=0, most=1),
    window: int = kit.parameter(20, least=1, most=10**6),
    outside_box: bool = kit.parameter(False),  # eigenbasis trials are not repaired, as the authors'
) -> None:
    first_size = len(x)
    G = count_generations(len(x), final_population, run.budget)
    g = 0
    M_F = np.full(H, 0.5)
    M_CR = np.full(H, 0.5)
    M_q = np.full(H, 0.5)
    oldest = 0  # the place in the memory that is written next
    wins = np.zeros((2, window))  # of each scheme for F
    tries = np.zeros((2, window))
    archive = x[:0]
    donors = np.empty(x.shape)
    trials = np.empty(x.shape)

    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        kit.refine_best(run, local_search, x, fitness)
        size = len(x)
        order = kit.ranked(fitness)
        g += 1
        F = np.empty(size)
        mu_CR = np.empty(size)
        q = np.empty(size)
        scheme = kit.integer(run, 2)
        if g > window:
            scheme = 0 if wins[0].sum() / tries[0].sum() > wins[1].sum() / tries[1].sum() else 1
        for i in range(size):
            r = kit.integer(run, H)
            mu_CR[i] = M_CR[r]
            q[i] = kit.draw_F(run, M_q[r])
            if run.evaluations > run.budget / 2:
                F[i] = kit.draw_F(run, M_F[r])
            elif scheme == 0:
                F[i] = 0.5  # the authors' (sin(pi g + pi) (G - g) / G + 1) / 2, as g is whole
            else:
                F[i] = 0.5 * (kit.sin(2.0 * np.pi * q[i] * g) * g / G + 1.0)
        CR = kit.normal_CR(run, mu_CR)
        for i in range(size):  # current-to-pbest/1
            pbest = kit.pbest(run, order, p)
            r1 = kit.partner(run, size, i)
            r2 = kit.partner(run, size + len(archive), i, r1)
            y = x[r2] if r2 < size else archive[r2 - size]
            kit.mutate(donors[i], x[i], (F[i], x[pbest], x[i]), (F[i], x[r1], y))
            if not kit.is_inside(run, donors[i]):
                kit.repair(run, donors[i], x[i])
        if kit.uniform(run) < eigen_rate:
            axes = neighbourhood_axes(x, fitness)
            B = kit.transposed(axes)
            turned_x = kit.product(x, B)
            turned_donors = kit.product(donors[:size], B)
            for i in range(size):
                kit.crossover(run, trials[i], turned_x[i], turned_donors[i], CR[i], repaired=False)
            trials = kit.product(trials[:size], axes)
            for i in range(size):
                if not (outside_box or kit.is_inside(run, trials[i])):
                    kit.repair(run, trials[i], x[i])
        else:
            for i in range(size):
                kit.crossover(run, trials[i], x[i], donors[i], CR[i], repaired=False)
        values = kit.evaluate(run, trials[:size], fitness, outside_box)
        gains, successes = kit.improvements(fitness, values)
        archive = kit.add_to_archive(run, archive, len(archive) + size, x, gains)
        kit.select(x, fitness, trials[:size], values, ties=False)

        wins[scheme, g % window] = successes
        tries[scheme, g % window] = size
        wins[1 - scheme, g % window] = 1
        tries[1 - scheme, g % window] = 2
        if successes:
            M_F[oldest] = kit.lehmer_mean(F, gains)
            M_q[oldest] = kit.lehmer_mean(q, gains)
            if M_CR[oldest] >= 0.0:  # the terminal mark stays
                M_CR[oldest] = kit.lehmer_mean(CR, gains)
            oldest = (oldest + 1) % H
        planned = planned_size(first_size, final_population, run.evaluations, run.budget)
        x, fitness = kit.shrink_in_place(x, fitness, planned)
        archive = kit.random_subset(run, archive, kit.rounded(archive_rate * len(x)))
        kit.log_parameters(run, F, CR)
        kit.end_generation(run, x, fitness)
