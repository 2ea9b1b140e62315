"""The share of BBOB's 24 functions times 51 targets that is reached within few calls.

No figure here is a time. `auto` is told each budget in turn. The rivals' course does not depend on
theirs, so they run once, as far as their own arithmetic allows within minutes.
With the argument `auto` or `rivals`, only those run. `auto` takes about twenty minutes at D = 20.
"""

import sys
import warnings
from contextlib import suppress

import cma
import numpy as np
import optuna
from scipy.optimize import differential_evolution
from threadpoolctl import threadpool_limits
from timing import cell_of, print_table, print_versions

import defarm
from defarm.analysis.data.traces import TARGETS, first_reached
from defarm.trial.cell import Trial
from defarm.trial.running import run_trial

FUNCTIONS = [f"bbob_f{number}" for number in range(1, 25)]
CALLS = (20, 100, 300, 1000)  # for each variable
INSTANCES = {5: 15, 20: 3}  # the first so many, by dimension


def shares_of_auto(n):
    instances, longest, shares = list(range(1, INSTANCES[n] + 1)), {}, {}
    for calls in reversed(CALLS):
        times = []
        for function in FUNCTIONS:
            cell = cell_of("auto", function, n, calls * n, instances=instances, stop_at_target=True)
            for seed in range(len(instances)):
                # A shorter run of lq-CMA-ES is the start of a longer one.
                key = (function, seed, cell.settings.method)
                if key not in longest or not cell.settings.method.startswith("lq-"):
                    found = run_trial(Trial(cell, seed)).improvements
                    longest[key] = first_reached(found["evaluations"], found["best_error"], TARGETS)
                times.append(longest[key])
        shares[calls] = np.mean(np.array(times) <= calls * n)
    return [shares[calls] for calls in CALLS]


class Over(Exception):
    pass


def pycmas_lq(f, n, seed):
    options = {"bounds": [-5, 5], "seed": seed, "verbose": -9, "tolfun": 0}
    cma.fmin_lq_surr2(f, np.zeros(n), 2.0, options, restarts=9)


def scipys_de(f, n, seed):
    differential_evolution(f, [(-5, 5)] * n, rng=seed, tol=0, polish=False)


def optunas_tpe(f, n, seed):
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(lambda trial: f([trial.suggest_float(f"x{j}", -5, 5) for j in range(n)]))


def shares_of_rival(search, n, most, instances):
    times = []
    for function in FUNCTIONS:
        for instance in range(1, instances + 1):
            problem, errors = defarm.function(function, n, instance=instance), []

            def f(x, problem=problem, errors=errors):
                errors.append((value := problem(np.array(x))) - problem.optimum)
                if len(errors) == most * n or errors[-1] <= TARGETS[-1]:
                    raise Over
                return value

            with suppress(Over):
                search(f, n, instance)
            numbers = np.arange(1, len(errors) + 1)
            times.append(first_reached(numbers, np.minimum.accumulate(errors), TARGETS))
    return [np.mean(np.array(times) <= calls * n) for calls in CALLS if calls <= most]


# The search, and by dimension its most calls for each variable and its instances.
RIVALS = {
    "pycma's lq-CMA-ES": (pycmas_lq, {5: (300, 2), 20: (20, 1)}),
    "SciPy's DE": (scipys_de, {5: (1000, 3), 20: (1000, 1)}),
    "Optuna's TPE": (optunas_tpe, {5: (100, 1), 20: (20, 1)}),
}


def rows(wanted):
    for n in INSTANCES:
        if "auto" in wanted:
            yield ["auto", n, INSTANCES[n], *(f"{share:.3f}" for share in shares_of_auto(n))]
        for name, (search, limits) in RIVALS.items() if "rivals" in wanted else ():
            shares = [f"{share:.3f}" for share in shares_of_rival(search, n, *limits[n])]
            yield [name, n, limits[n][1], *shares, *[""] * (len(CALLS) - len(shares))]


if __name__ == "__main__":
    print_versions("cma", "optuna", "scipy")
    optuna.logging.set_verbosity(optuna.logging.CRITICAL)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        header = ["Method", "D", "Instances", *(f"{calls:,} D" for calls in CALLS)]
        print_table(header, rows(sys.argv[1:] or ["auto", "rivals"]))
