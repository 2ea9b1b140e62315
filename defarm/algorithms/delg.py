"""DELG, DE with local and global neighbourhoods: Chakraborty, Das and Konar (2006), section III."""

import numpy as np

from defarm import kit


def on_ring(position: int, size: int) -> int:
    if position < 0:
        return position + size
    return position - size if position >= size else position


def ring_best(fitness: kit.Vector, i: int, radius: int, previous: int) -> int:
    """The best of members i - radius to i + radius, given the answer for i - 1, or -1."""
    size = len(fitness)
    if previous >= 0 and previous != on_ring(i - radius - 1, size):
        entering = on_ring(i + radius, size)
        return entering if fitness[entering] < fitness[previous] else previous
    best = i
    for position in range(i - radius, i + radius + 1):
        if fitness[on_ring(position, size)] < fitness[best]:
            best = on_ring(position, size)
    return best


def factor(run: kit.Run, F_min: float, F_max: float) -> float:
    return F_min + (F_max - F_min) * kit.uniform(run)


@kit.compiled_algorithm(
    population="min(max(5 * dim, 30), 100)",
    repair="reflect",
    fewest_members=lambda radius: max(4, 2 * (radius or 1) + 1),
)
def delg(
    run: kit.Run,
    x: kit.Matrix,
    local_search: kit.LocalSearch = kit.parameter("none"),
    radius: int | None = kit.parameter(None, least=1, most=10**6),
    w_min: float = kit.parameter(0.4, least=0, most=1),
    w_max: float = kit.parameter(0.8, least=0, most=1),
    F_min: float = kit.parameter(0.5, above=0, most=2),
    F_max: float = kit.parameter(1.5, above=0, most=2),
    CR: float = kit.parameter(0.9, least=0, most=1),
) -> None:
    size = len(x)
    trials = np.empty(x.shape)
    k = max(1, size // 20) if radius is None else radius  # a tenth of the population in all
    L = np.empty(x.shape[1])
    G = np.empty(x.shape[1])

    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        kit.refine_best(run, local_search, x, fitness)
        w = w_min + (w_max - w_min) * run.evaluations / run.budget  # eq. 11
        best = kit.best_of(fitness)
        nbest = -1
        for i in range(size):
            nbest = ring_best(fitness, i, k, nbest)
            p = kit.partner(run, 2 * k + 1, k)
            q = kit.partner(run, 2 * k + 1, k, p)
            p = on_ring(i - k + p, size)
            q = on_ring(i - k + q, size)
            pull = factor(run, F_min, F_max)
            F = factor(run, F_min, F_max)
            kit.mutate(L, x[i], (pull, x[nbest], x[i]), (F, x[p], x[q]))  # eq. 8
            r = kit.partner(run, size, i)
            s = kit.partner(run, size, i, r)
            pull = factor(run, F_min, F_max)
            F = factor(run, F_min, F_max)
            kit.mutate(G, x[i], (pull, x[best], x[i]), (F, x[r], x[s]))  # eq. 9
            kit.make_trial(run, trials[i], x[i], L, (w, G, L), (0.0, G, L), CR)  # eqs. 10 and 5
        values = kit.evaluate(run, trials, fitness)
        kit.select(x, fitness, trials, values)  # eq. 6
        kit.end_generation(run, x, fitness)
