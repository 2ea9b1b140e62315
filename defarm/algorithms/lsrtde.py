"""L-SRTDE: Stanovov and Semenkin (2024). F and the greediness follow the success rate.

There are two populations: `top` has the best points so far, and `front` the latest winners.
"""

import numpy as np

from defarm import kit


def may_change(slot: int, cursor: int, waiting: int, size: int) -> bool:
    """Whether one of the trials that wait for their values could overwrite this slot."""
    return (slot - cursor if slot >= cursor else slot - cursor + size) < waiting


@kit.compiled_algorithm(
    population="20 * dim",
    repair="redraw",
    fewest_members=lambda final_population: final_population,
)
def lsrtde(
    run: kit.Run,
    x: kit.Matrix,
    local_search: kit.LocalSearch = kit.parameter("none"),
    H: int = kit.parameter(5, least=1, most=10**6),
    final_population: int = kit.parameter(4, least=4, most=10**6),
) -> None:
    first_size, M_CR, oldest, success_rate, cursor = len(x), np.ones(H), 0, 0.5, 0
    trials, winners = np.empty(x.shape), np.empty(x.shape)

    top, top_f = x, kit.evaluate(run, x)
    front, front_f = kit.take(top, top_f, kit.ranked(top_f))
    kit.end_generation(run, top, top_f)
    while kit.running(run):
        kit.refine_best(run, local_search, top, top_f)
        size, top_order, front_order = len(top), kit.ranked(top_f), kit.ranked(front_f)
        elite = max(2, int(0.7 * size * kit.exp(-7.0 * success_rate)))
        weights, weight, decay = np.empty(size), 1.0, kit.exp(-3.0 / size)
        for slot in front_order:  # exp(-3 rank / size)
            weights[slot], weight = weight, weight * decay
        wheel = kit.roulette_wheel(weights)
        mean_F = 0.4 + 0.25 * kit.tanh(5.0 * success_rate)
        F, CR = kit.normals(run, size), kit.normals(run, size)
        drawn = np.empty((size, 4), np.int64)
        for i in range(size):  # as in the authors' code, slots of the two populations must differ
            k = kit.integer(run, size)
            p = kit.partner(run, elite, k)
            r1 = kit.spin(run, wheel, p)
            r2 = kit.partner(run, size, p, r1)
            drawn[i, 0], drawn[i, 1], drawn[i, 2], drawn[i, 3] = k, top_order[p], r1, top_order[r2]
            F[i] = mean_F + 0.02 * F[i]  # too narrow ever to leave [0, 1]
            CR[i] = min(max(M_CR[kit.integer(run, H)] + 0.05 * CR[i], 0.0), 1.0)

        # Each trial must see the winners before it. Those that read no slot of the front which
        # may yet change are evaluated together: that is quicker, and the outcome is the same.
        shares, to_beat, values = np.empty(size), np.empty(size), np.empty(size)
        winners_f, successes, done = np.empty(size), 0, 0
        while done < size:
            end = done
            while end < size:
                k, p, r1, r2 = drawn[end, 0], drawn[end, 1], drawn[end, 2], drawn[end, 3]
                if may_change(k, cursor, end - done, size) or may_change(
                    r1, cursor, end - done, size
                ):
                    break
                pull, difference = (F[end], top[p], front[k]), (F[end], front[r1], top[r2])
                trial = trials[end - done]
                taken = kit.make_trial(run, trial, front[k], front[k], pull, difference, CR[end])
                shares[end], to_beat[end], end = taken / x.shape[1], front_f[k], end + 1
            for j, value in enumerate(kit.evaluate(run, trials[: end - done], to_beat[done:end])):
                if value <= to_beat[done]:
                    kit.replace(front, front_f, cursor, trials[j], value)
                    kit.replace(winners, winners_f, successes, trials[j], value)
                    cursor, successes = (cursor + 1) % size, successes + 1
                values[done], done = value, done + 1

        success_rate = successes / size
        if successes:
            gains, improved = kit.improvements(to_beat, values)
            M_CR[oldest] = 0.5 * (
                M_CR[oldest] + (kit.lehmer_mean(shares, gains) if improved else 1.0)
            )
            oldest = (oldest + 1) % H
        planned = first_size + (final_population - first_size) * run.evaluations / run.budget
        kit.keep_best(top, top_f, winners[:successes], winners_f[:successes])
        top, top_f = kit.shrink_in_place(top, top_f, int(planned))
        front, front_f = kit.shrink_in_place(front, front_f, int(planned), keep_order=True)
        winners, cursor = winners[: len(top)], cursor % len(top)
        kit.log_parameters(run, F, CR)
        kit.end_generation(run, top, top_f)
