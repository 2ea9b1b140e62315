"""L-SRTDE: Stanovov and Semenkin (2024). F and the greediness follow the success rate.

There are two populations: `top` has the best points so far, and `front` the latest winners.
"""

import numpy as np

from defarm import kit


def may_change(slot: int, cursor: int, waiting: int, size: int) -> bool:
    """Whether one of the trials that wait for their values could overwrite this slot."""
    places_ahead = slot - cursor if slot >= cursor else slot - cursor + size
    return places_ahead < waiting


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
    first_size = len(x)
    M_CR = np.ones(H)
    oldest = 0  # the place in the memory that is written next
    success_rate = 0.5
    cursor = 0  # the slot of the front that the next winner takes
    trials = np.empty(x.shape)
    winners = np.empty(x.shape)

    top = x
    top_f = kit.evaluate(run, x)
    front, front_f = kit.take(top, top_f, kit.ranked(top_f))
    kit.end_generation(run, top, top_f)
    while kit.running(run):
        kit.refine_best(run, local_search, top, top_f)
        size = len(top)
        top_order = kit.ranked(top_f)
        front_order = kit.ranked(front_f)
        elite = max(2, int(0.7 * size * kit.exp(-7.0 * success_rate)))
        weights = np.empty(size)
        weight = 1.0
        decay = kit.exp(-3.0 / size)
        for slot in front_order:  # exp(-3 rank / size)
            weights[slot] = weight
            weight *= decay
        wheel = kit.roulette_wheel(weights)
        mean_F = 0.4 + 0.25 * kit.tanh(5.0 * success_rate)
        F = kit.normals(run, size)
        CR = kit.normals(run, size)
        drawn = np.empty((size, 4), np.int64)
        for i in range(size):  # as in the authors' code, slots of the two populations must differ
            k = kit.integer(run, size)
            p = kit.partner(run, elite, k)
            r1 = kit.spin(run, wheel, p)
            r2 = kit.partner(run, size, p, r1)
            drawn[i, 0] = k
            drawn[i, 1] = top_order[p]
            drawn[i, 2] = r1
            drawn[i, 3] = top_order[r2]
            F[i] = mean_F + 0.02 * F[i]  # too narrow ever to leave [0, 1]
            CR[i] = min(max(M_CR[kit.integer(run, H)] + 0.05 * CR[i], 0.0), 1.0)

        # Each trial must see the winners before it. Those that read no slot of the front which
        # may yet change are evaluated together: that is quicker, and the outcome is the same.
        shares = np.empty(size)
        to_beat = np.empty(size)
        values = np.empty(size)
        winners_f = np.empty(size)
        successes = 0
        done = 0
        while done < size:
            end = done
            while end < size:
                k = drawn[end, 0]
                p = drawn[end, 1]
                r1 = drawn[end, 2]
                r2 = drawn[end, 3]
                waiting = end - done
                if may_change(k, cursor, waiting, size) or may_change(r1, cursor, waiting, size):
                    break
                pull = (F[end], top[p], front[k])
                difference = (F[end], front[r1], top[r2])
                trial = trials[waiting]
                taken = kit.make_trial(run, trial, front[k], front[k], pull, difference, CR[end])
                shares[end] = taken / x.shape[1]
                to_beat[end] = front_f[k]
                end += 1
            for j, value in enumerate(kit.evaluate(run, trials[: end - done], to_beat[done:end])):
                if value <= to_beat[done]:
                    kit.replace(front, front_f, cursor, trials[j], value)
                    kit.replace(winners, winners_f, successes, trials[j], value)
                    cursor = (cursor + 1) % size
                    successes += 1
                values[done] = value
                done += 1

        success_rate = successes / size
        if successes:
            gains, improved = kit.improvements(to_beat, values)
            mean_CR = kit.lehmer_mean(shares, gains) if improved else 1.0
            M_CR[oldest] = 0.5 * (M_CR[oldest] + mean_CR)
            oldest = (oldest + 1) % H
        planned = first_size + (final_population - first_size) * run.evaluations / run.budget
        kit.keep_best(top, top_f, winners[:successes], winners_f[:successes])
        top, top_f = kit.shrink_in_place(top, top_f, int(planned))
        front, front_f = kit.shrink_in_place(front, front_f, int(planned), keep_order=True)
        winners = winners[: len(top)]
        cursor = cursor % len(top)
        kit.log_parameters(run, F, CR)
        kit.end_generation(run, top, top_f)
