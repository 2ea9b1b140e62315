"""SaDE: Qin, Huang and Suganthan (2009). It learns which of four strategies to use, and CR."""

import numpy as np

from defarm import kit


def shuffle(run: kit.Run, items: kit.Indices) -> kit.Indices:
    for i in range(len(items) - 1, 0, -1):
        j = kit.integer(run, i + 1)
        items[i], items[j] = items[j], items[i]
    return items


def assign(run: kit.Run, weights: kit.Vector, size: int) -> kit.Indices:
    """A strategy for each member, by stochastic universal sampling."""
    chosen = np.empty(size, np.int64)
    spacing = weights.sum() / size
    offset = kit.uniform(run)
    k = 0
    reach = weights[0]
    for i in range(size):
        while (i + offset) * spacing >= reach and k < len(weights) - 1:
            k += 1
            reach += weights[k]
        chosen[i] = k
    return shuffle(run, chosen)


def drop_oldest(stored: kit.Vector, born: kit.Vector, count: int) -> int:
    """Removes the first generation's values, and returns how many are left."""
    gone = 1
    while gone < count and born[gone] == born[0]:
        gone += 1
    for i in range(count - gone):
        stored[i] = stored[gone + i]
        born[i] = born[gone + i]
    return count - gone


@kit.compiled_algorithm(population=50, repair="redraw", fewest_members=11)
def sade(
    run: kit.Run,
    x: kit.Matrix,
    local_search: kit.LocalSearch = kit.parameter("none"),
    window: int = kit.parameter(50, least=1, most=1000),  # the learning period, in generations
) -> None:
    size = len(x)
    g = 0
    weights = np.ones(4)
    mean_CR = np.full(4, 0.5)
    wins = np.zeros((4, window))
    tries = np.zeros((4, window))
    # Each strategy's successful CRs, oldest first, and their generations.
    stored = np.empty((4, window * size))
    born = np.empty((4, window * size))
    counts = np.zeros(4, np.int64)
    trials = np.empty(x.shape)
    base = np.empty(x.shape[1])

    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        kit.refine_best(run, local_search, x, fitness)
        g += 1
        has_learnt = g >= window
        if has_learnt:
            for k in range(4):
                if counts[k]:
                    mean_CR[k] = np.median(stored[k][: counts[k]])
                    counts[k] = drop_oldest(stored[k], born[k], counts[k])
                else:
                    mean_CR[k] = kit.uniform(run)
        strategies = assign(run, weights, size)
        best = x[kit.best_of(fitness)]
        K = kit.uniform(run)
        # Partners are one permutation, rotated four times. A member may be its own partner.
        members = shuffle(run, np.arange(size))
        turns = np.cumsum(shuffle(run, np.arange(1, 5)))
        F = kit.normals(run, size)
        CR = kit.normals(run, size)
        for i in range(size):
            k = strategies[i]
            F[i] = 0.5 + 0.3 * F[i]
            CR[i] = mean_CR[k] + 0.1 * CR[i]
            while not 0.0 <= CR[i] <= 1.0:
                CR[i] = mean_CR[k] + 0.1 * kit.normal(run)
            a = x[members[i]]
            b = x[members[i - turns[0]]]
            c = x[members[i - turns[1]]]
            d = x[members[i - turns[2]]]
            e = x[members[i - turns[3]]]
            if k == 0:  # rand/1/bin
                kit.make_trial(run, trials[i], x[i], c, (F[i], a, b), (0.0, a, a), CR[i])
            elif k == 1:  # current-to-best/2/bin
                kit.mutate(base, x[i], (F[i], best, x[i]), (0.0, a, a))
                kit.make_trial(run, trials[i], x[i], base, (F[i], a, b), (F[i], c, d), CR[i])
            elif k == 2:  # rand/2/bin
                kit.make_trial(run, trials[i], x[i], e, (F[i], a, b), (F[i], c, d), CR[i])
            else:  # current-to-rand/1
                kit.make_trial(run, trials[i], x[i], x[i], (K, e, x[i]), (F[i], a, b), 1.0)
        values = kit.evaluate(run, trials, fitness)
        now = g % window
        for k in range(4):
            wins[k, now] = tries[k, now] = 0
        for i in range(size):
            k = strategies[i]
            tries[k, now] += 1
            if values[i] <= fitness[i]:
                stored[k, counts[k]] = CR[i]
                born[k, counts[k]] = g
                wins[k, now] += 1
                counts[k] += 1
        kit.select(x, fitness, trials, values)
        if has_learnt:
            for k in range(4):
                weights[k] = 0.01 + wins[k].sum() / max(tries[k].sum(), 1.0)
        kit.log_parameters(run, F, CR)
        kit.end_generation(run, x, fitness)
