"""RDEx (Tao and others, 2025), as its code has it; with other settings, RDE26.

It is L-SRTDE with two additions: Cauchy jumps, and late in the run an ordered mutation. There are
two populations: `top` has the best points so far, and `front` the latest winners.
"""

import numpy as np

from defarm import kit


def may_change(slot: int, cursor: int, waiting: int, size: int) -> bool:
    """Whether one of the trials that wait for their values could overwrite this slot."""
    places_ahead = slot - cursor if slot >= cursor else slot - cursor + size
    return places_ahead < waiting


def ordered_share(before: kit.Vector, after: kit.Vector, is_ordered: kit.Vector) -> float:
    """The share of the gains that ordered trials have made, or 0.7 if either kind has none."""
    gains, _ = kit.improvements(before, after)
    ordered = 0.0
    plain = 0.0
    for k in range(len(gains)):
        ordered += is_ordered[k] * gains[k]
        plain += (1 - is_ordered[k]) * gains[k]
    return ordered / (ordered + plain) if ordered > 0.0 and plain > 0.0 else 0.7


@kit.compiled_algorithm(
    population="18 * dim",
    repair="redraw",
    fewest_members=lambda final_population: final_population,
)
def rdex(
    run: kit.Run,
    x: kit.Matrix,
    local_search: kit.LocalSearch = kit.parameter("none"),
    jump_rate: float = kit.parameter(0.4, least=0, most=1),
    jump_scale: float = kit.parameter(0.1, above=0),  # absolute; the authors' box is [-100, 100]
    ordered_from: float = kit.parameter(0.7, least=0, most=1),  # a share of the budget
    ordered_rises: bool = kit.parameter(False),  # its probability is rho / (1 - t), not rho
    outside_box: bool = kit.parameter(False),  # jumps are not repaired, as in the authors' code
    H: int = kit.parameter(5, least=1, most=10**6),
    final_population: int = kit.parameter(4, least=4, most=10**6),
) -> None:
    first_size = len(x)
    M_F = np.ones(H)
    M_CR = np.ones(H)
    oldest = 0  # the place in the memory that is written next
    success_rate = 0.5
    rho = 0.7
    cursor = 0  # the slot of the front that the next winner takes
    trials = np.empty(x.shape)
    winners = np.empty(x.shape)
    donor = np.empty(x.shape[1])
    jumped = np.empty(x.shape[1])
    # For each slot of the front, the last trial that was aimed at it, and whether it was ordered.
    last_value = np.full(len(x), np.inf)
    last_kind = np.zeros(len(x))

    top = x
    top_f = kit.evaluate(run, x)
    front, front_f = kit.take(top, top_f, kit.ranked(top_f))
    kit.end_generation(run, top, top_f)
    while kit.running(run):
        kit.refine_best(run, local_search, top, top_f)
        size = len(top)
        top_order = kit.ranked(top_f)
        front_order = kit.ranked(front_f)
        t = run.evaluations / run.budget
        front_before = front_f.copy()
        elite = max(2, int(0.7 * size * kit.exp(-7.0 * success_rate)))
        steep = np.empty(size)
        linear = np.empty(size)
        front_linear = np.empty(size)
        weight = 1.0
        decay = kit.exp(-3.0 / size)
        for rank in range(size):
            steep[front_order[rank]] = weight  # exp(-3 rank / size)
            weight *= decay
            linear[rank] = front_linear[front_order[rank]] = size - rank
        plain_wheel = kit.roulette_wheel(steep)
        front_wheel = kit.roulette_wheel(front_linear)
        elite_wheel = kit.roulette_wheel(linear[: max(2, int(0.17 * size * (1.0 - 0.5 * t)))])
        top_wheel = kit.roulette_wheel(linear)
        mean_F = 0.4 + 0.25 * kit.tanh(5.0 * success_rate)
        F = kit.normals(run, size)
        CR = kit.normals(run, size)
        drawn = np.empty((size, 4), np.int64)
        is_ordered = np.zeros(size)
        for i in range(size):  # as in the authors' code, slots of the two populations must differ
            k = kit.integer(run, size)
            if t >= ordered_from and kit.uniform(run) * (1.0 - t if ordered_rises else 1.0) < rho:
                p = kit.spin(run, elite_wheel, k)
                r1 = kit.spin(run, front_wheel, p)
                r2 = kit.spin(run, top_wheel, p, r1)
                place = kit.integer(run, H + 1)
                mu_F, mu_CR = (0.9, 0.9) if place == H else (M_F[place], M_CR[place])
                F[i] = kit.draw_F(run, mu_F)
                CR[i] = mu_CR + 0.1 * CR[i]
                is_ordered[i] = 1.0
            else:
                p = kit.partner(run, elite, k)
                r1 = kit.spin(run, plain_wheel, p)
                r2 = kit.partner(run, size, p, r1)
                F[i] = mean_F + 0.02 * F[i]
                CR[i] = M_CR[kit.integer(run, H)] + 0.05 * CR[i]
            drawn[i, 0] = k
            drawn[i, 1] = top_order[p]
            drawn[i, 2] = r1
            drawn[i, 3] = top_order[r2]
            CR[i] = min(max(CR[i], 0.0), 1.0)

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
                best = top[p]
                middle = front[r1]
                worst = top[r2]
                if is_ordered[end]:
                    best_f = top_f[p]
                    middle_f = front_f[r1]
                    if middle_f < best_f:
                        best, middle = middle, best
                        best_f, middle_f = middle_f, best_f
                    if top_f[r2] < middle_f:
                        middle, worst = worst, middle
                    if top_f[r2] < best_f:
                        best, middle = middle, best
                parent = others = front[k]
                kit.mutate(donor, parent, (F[end], best, parent), (F[end], middle, worst))
                if not kit.is_inside(run, donor):
                    kit.repair(run, donor, parent)
                if kit.uniform(run) < jump_rate:  # the coordinates that are not the donor's jump
                    others = jumped
                    kit.cauchy_jump(run, jumped, parent, jump_scale)
                    if not (outside_box or kit.is_inside(run, jumped)):
                        kit.repair(run, jumped, parent)
                trial = trials[waiting]
                taken = kit.crossover(run, trial, others, donor, CR[end], repaired=False)
                shares[end] = taken / x.shape[1]
                to_beat[end] = front_f[k]
                end += 1
            batch = trials[: end - done]
            for j, value in enumerate(kit.evaluate(run, batch, outside_box=outside_box)):
                if value <= to_beat[done]:
                    kit.replace(front, front_f, cursor, trials[j], value)
                    kit.replace(winners, winners_f, successes, trials[j], value)
                    cursor = (cursor + 1) % size
                    successes += 1
                last_value[drawn[done, 0]] = value
                last_kind[drawn[done, 0]] = is_ordered[done]
                values[done] = value
                done += 1

        success_rate = successes / size
        rho = ordered_share(front_before, last_value[:size], last_kind)
        if successes:
            gains, improved = kit.improvements(to_beat, values)
            M_F[oldest] = kit.lehmer_mean(F, gains) if improved else 1.0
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
