"""The compiled suites beside Minion's all-C++ benchmark, and beside minionpy and ioh: one core."""

import os
import sys
import time
from contextlib import contextmanager
from statistics import geometric_mean

import ioh
import minionpy
import numpy as np
from timing import defarm_trial, one_core, print_table, print_versions, race

from defarm.core.objective import values_at
from defarm.problems.problem import Instance
from defarm.problems.registry import find_problem, function_names

BUDGET = 300_000
SUITES = {"cec2014": (10, 30, 100), "cec2017": (10, 30, 100), "cec2022": (10, 20)}
SUITES |= {"bbob": (2, 10, 40)}


@contextmanager
def silenced():
    """Minion prints its results from C++."""
    sys.stdout.flush()
    kept, sink = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(sink, 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
        os.close(sink)


def whole_suite(use, name, population):
    """One run on each function of CEC 2017 at D = 30. Ours run before and after Minion's."""
    trials = [defarm_trial(use, function, 30, BUDGET) for function in function_names("cec2017")]

    def ours():
        return race(lambda seed: sum(trial(seed) for trial in trials), rounds=1)[0]

    before, start = ours(), time.perf_counter()
    with silenced():
        minionpy.benchmark("cec", 1, 30, name, population, 2017, BUDGET, dump_results=False)
    theirs = (time.perf_counter() - start) / (len(trials) * BUDGET) * 1e9
    mine = (before + ours()) / 2
    return [use, mine, theirs, f"{theirs / mine:.1f}"]


def ratio(function, n):
    """The function alone. The package gets its points as ready lists, which is its quickest way."""
    suite, number = function.split("_f")
    if suite == "bbob":
        package = ioh.get_problem(int(number), 1, n)
    else:
        package = getattr(minionpy, f"{suite.upper()}Functions")(int(number), n)
    problem = find_problem(function)
    points = np.random.default_rng(0).uniform(*problem.bounds, (40_000 // n, n))
    lists = points[: len(points) // 4].tolist()
    with problem.open(Instance(n, 0, None, None)) as objective:
        ours, theirs = race(
            lambda _: len(values_at(objective, points)), lambda _: len(package(lists))
        )
    return theirs / ours


def each_function(suite, n):
    ratios = {function: ratio(function, n) for function in function_names(suite)}
    least = min(ratios, key=ratios.get)
    mean = geometric_mean(ratios.values())
    return [f"{suite}, D = {n}", f"{mean:.1f}", f"{ratios[least]:.1f} (F{least.split('_f')[1]})"]


if __name__ == "__main__":
    one_core()
    print_versions("minionpy", "ioh")
    rows = (each_function(suite, n) for suite, dimensions in SUITES.items() for n in dimensions)
    print_table(["Times faster than the package", "geometric mean", "least"], rows)
    rows = (whole_suite(*each) for each in (("jso", "jSO", 466), ("lsrtde", "LSRTDE", 600)))
    print_table(["CEC 2017, D = 30", "defarm", "Minion", "ratio"], rows)
