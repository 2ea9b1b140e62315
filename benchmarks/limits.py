"""How near the algorithms come to the limits that memory and arithmetic set at D = 200.

One bare loop makes each trial from four random rows, writes it, and then sums the squares of all
trials. No generational DE that stores its trials can move less. Another does DE's arithmetic for
the sphere, with crossover and mirroring, on four rows that never leave the nearest cache.
"""

import numba
import numpy as np
from timing import defarm_trial, one_core, print_table, print_versions, race

from defarm.compiler.lanes import WIDTH, as_mask, load_whole, splat, store_whole, total, where
from defarm.core.matrices import aligned
from defarm.core.repair import mirrored
from defarm.core.stream import COINS, coins, new_stream

D, BUDGET = 200, 2_000_000
LARGE = {"lshade": 18 * D, "lsrtde": 20 * D, "rdex": 18 * D, "nl-shade-lbc": 23 * D}


@numba.njit
def move_rows(x, trials, partners, generations):
    found, k = 0.0, 0
    for _ in range(generations):
        for i in range(len(x)):
            a, b, c = x[partners[k]], x[partners[k + 1]], x[partners[k + 2]]
            k = k + 3 if k + 6 <= len(partners) else 0
            for j in range(0, D, WIDTH):
                pairs = load_whole(a, j) + load_whole(b, j), load_whole(c, j) + load_whole(x[i], j)
                store_whole(trials[i], j, pairs[0] + pairs[1])
        for i in range(len(x)):
            sums = splat(0.0)
            for j in range(0, D, WIDTH):
                sums += load_whole(trials[i], j) * load_whole(trials[i], j)
            found += total(sums)
    return found


@numba.njit
def compute_rows(x, random, count):
    found, low, high, taken = 0.0, splat(-100.0), splat(100.0), 0
    for i in range(count):
        parent, a, b, c, sums = x[i & 3], x[i + 1 & 3], x[i + 2 & 3], x[i + 3 & 3], splat(0.0)
        for j in range(0, D, WIDTH):
            if j % COINS == 0:
                taken = coins(random, 0.9)
            donor = load_whole(a, j) + 0.9 * (load_whole(b, j) - load_whole(c, j))
            crossed = where(as_mask(taken, j % COINS), donor, load_whole(parent, j))
            trial = mirrored(crossed, low, high)
            sums += trial * trial
        found += total(sums)
    return found


def arithmetic_alone():
    x = aligned(4, D)
    x[:] = np.random.default_rng(0).uniform(-100, 100, x.shape)
    return lambda seed: compute_rows(x, new_stream(seed), BUDGET) and BUDGET


def memory_alone(size):
    x, trials = aligned(size, D), aligned(size, D)
    x[:] = 1.0
    partners = np.random.default_rng(0).integers(size, size=30_000, dtype=np.uint16)
    generations = BUDGET // size
    return lambda seed: move_rows(x, trials, partners, generations) and generations * size


if __name__ == "__main__":
    one_core()
    print_versions()
    de = defarm_trial({"use": "de", "F": 0.9}, "sphere", D, BUDGET, population=D)
    times = race(de, memory_alone(D), arithmetic_alone())
    print_table(["ns per evaluation", "DE", "memory", "arithmetic"], [["sphere, P = 200", *times]])
    rows = []
    for name, size in LARGE.items():
        # Their populations shrink to 4, so half the first size is about the mean.
        trials = (defarm_trial(use, "rastrigin", D, BUDGET) for use in (name, "de"))
        same = defarm_trial("de", "rastrigin", D, BUDGET, population=size // 2)
        ours, plain, large, memory = race(*trials, same, memory_alone(size // 2), rounds=3)
        rows.append([name, ours, f"{ours / plain:.1f}", large, memory])
    header = ["rastrigin", "ns per evaluation", "x DE", "DE with as many members", "memory"]
    print_table(header, rows)
