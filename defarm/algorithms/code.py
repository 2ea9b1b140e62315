"""CoDE: Wang, Cai and Zhang (2011). Each member makes three trials, by three strategies."""

import numpy as np

from defarm import kit

SETTINGS = ((1.0, 0.1), (1.0, 0.9), (0.8, 0.2))  # F and CR


@kit.compiled_algorithm(population=30, repair="reflect", fewest_members=6)
def code(
    run: kit.Run, x: kit.Matrix, local_search: kit.LocalSearch = kit.parameter("none")
) -> None:
    size = len(x)
    first = np.empty(x.shape)
    second = np.empty(x.shape)
    third = np.empty(x.shape)

    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        kit.refine_best(run, local_search, x, fitness)
        for i in range(size):
            F, CR = SETTINGS[kit.integer(run, 3)]  # rand/1/bin
            a = kit.partner(run, size, i)
            b = kit.partner(run, size, i, a)
            c = kit.partner(run, size, i, a, b)
            kit.make_trial(run, first[i], x[i], x[a], (F, x[b], x[c]), (0.0, x[i], x[i]), CR)

            F, _ = SETTINGS[kit.integer(run, 3)]  # current-to-rand/1
            K = kit.uniform(run)
            a = kit.integer(run, size)
            b = kit.integer(run, size)
            c = kit.integer(run, size)
            kit.make_trial(run, second[i], x[i], x[i], (K, x[a], x[i]), (F, x[b], x[c]), 1.0)

            F, CR = SETTINGS[kit.integer(run, 3)]  # rand/2/bin
            K = kit.uniform(run)
            a = kit.partner(run, size, i)
            b = kit.partner(run, size, i, a)
            c = kit.partner(run, size, i, a, b)
            d = kit.partner(run, size, i, a, b, c)
            e = kit.partner(run, size, i, a, b, c, d)
            kit.make_trial(run, third[i], x[i], x[a], (K, x[b], x[c]), (F, x[d], x[e]), CR)
        values = kit.evaluate(run, first, fitness)
        for others in (second, third):  # the first keeps the best of the three
            kit.select(first, values, others, kit.evaluate(run, others, fitness), ties=False)
        kit.select(x, fitness, first, values)
        kit.end_generation(run, x, fitness)
