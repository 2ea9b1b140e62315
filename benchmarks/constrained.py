"""Constrained problems of CEC 2006: how many runs solve each, and the speed beside SciPy's DE."""

import math
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pygmo
from scipy.optimize import NonlinearConstraint, differential_evolution
from timing import one_core, print_table, print_versions, race

import defarm

RUNS, BUDGET, SOLVED = 25, 500_000, 1e-4


def g06(x):
    return (x[0] - 10) ** 3 + (x[1] - 20) ** 3


def g06_limits(x):
    a, b = x
    return [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]


def g08(x):
    a, b = x
    return -(math.sin(2 * math.pi * a) ** 3) * math.sin(2 * math.pi * b) / (a**3 * (a + b))


def g08_limits(x):
    a, b = x
    return [a**2 - b + 1, 1 - a + (b - 4) ** 2]


def g09(x):
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def g09_limits(x):
    a, b, c, d, e, f, g = x
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def g24(x):
    return -x[0] - x[1]


def g24_limits(x):
    a, b = x
    return [
        -2 * a**4 + 8 * a**3 - 8 * a**2 + b - 2,
        -4 * a**4 + 32 * a**3 - 88 * a**2 + 96 * a + b - 36,
    ]


def box(problem):
    return np.transpose(problem.get_bounds())


def on_floats(function):
    return lambda x: function(x.tolist())


def beside_scipy(number, f, g, form):
    """An evaluation is a point at which the constraints were needed."""
    f, g = form(f), form(g)
    bounds, generations = box(pygmo.problem(pygmo.cec2006(number))), 300
    constraints, size = NonlinearConstraint(g, -np.inf, 0), 15 * len(bounds)

    def ours(seed):
        budget = size * (generations + 1)
        options = {"constraints": constraints, "population": size, "seed": seed}
        return defarm.minimize(f, bounds, budget=budget, **options).nfev

    def theirs(seed):
        same = {"strategy": "rand1bin", "mutation": 0.5, "recombination": 0.9, "init": "random"}
        endless = {"maxiter": generations, "tol": 0, "polish": False, "updating": "deferred"}
        found = differential_evolution(
            f, bounds, constraints=constraints, rng=seed, **same, **endless
        )
        return size * (found.nit + 1)

    mine, scipys = race(ours, theirs, rounds=9)
    return [mine, scipys, f"{scipys / mine:.1f}"]


def solves(case):
    """The evaluations that one run has needed, or None."""
    algorithm, number, seed = case
    named = pygmo.cec2006(number)
    problem = pygmo.problem(named)
    first, best = 1 + problem.get_nec(), problem.fitness(named.best_known())[0]

    @defarm.objective(optimum=best, constraints="returned", equalities="returned")
    def model(x):
        found = problem.fitness(x)
        return found[0], found[first:], found[1:first]

    options = {"algorithm": algorithm, "budget": BUDGET, "seed": seed, "target": SOLVED}
    result = defarm.minimize(model, box(problem), **options)
    return result.nfev if result.success else None


def successes(pool, number):
    cells = []
    for algorithm in ("jde", "lshade", "auto"):
        needed = [n for n in pool.map(solves, [(algorithm, number, s) for s in range(RUNS)]) if n]
        cells.append(f"{len(needed)}/{RUNS}" + (f" ({np.mean(needed):,.0f})" if needed else ""))
    return [f"g{number:02d}", *cells]


if __name__ == "__main__":
    print_versions("pygmo", "scipy")
    if "--speed" not in sys.argv:
        with ProcessPoolExecutor() as pool:
            rows = (successes(pool, number) for number in (1, 4, 6, 7, 8, 9, 24, 11))
            print_table(["Solved (mean evaluations)", "jDE", "L-SHADE", "auto"], rows)
    one_core()
    cases = (
        (6, g06, g06_limits),
        (8, g08, g08_limits),
        (9, g09, g09_limits),
        (24, g24, g24_limits),
    )
    # Arithmetic on NumPy's scalars is slow, and both sides pay for it.
    forms = (on_floats, lambda function: function)
    rows = ([f"g{c[0]:02d}", *(n for form in forms for n in beside_scipy(*c, form))] for c in cases)
    header = ["on floats: defarm", "SciPy", "ratio", "on arrays: defarm", "SciPy", "ratio"]
    print_table(["ns per evaluation", *header], rows)
