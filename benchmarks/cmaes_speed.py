"""Nanoseconds per evaluation of the active CMA-ES, beside modcma's C++.

Both draw 4 + 3 ln D samples, and decompose C after 1 / (10 D (c1 + cmu)) generations. Both run on
an ellipsoid. defarm's figure includes its function, and modcma's has the Python function taken off.
"""

import numpy as np
from modcma import c_maes
from timing import defarm_trial, one_core, print_table, print_versions, race

BUDGETS = {10: 3000, 30: 10_000, 100: 10_000}  # neither converges within these


def contestants(n, budget):
    weights = np.logspace(0, 6, n)

    def ellipsoid(x):
        return weights.dot(x * x)

    def modcma(seed):
        c_maes.utils.set_seed(seed)
        modules = c_maes.Modules()
        modules.active = True
        settings = c_maes.Settings(n, modules, budget=budget, x0=np.full(n, 2.0))
        search = c_maes.ModularCMAES(c_maes.Parameters(settings))
        search.run(ellipsoid)
        return search.p.stats.evaluations

    def function_alone(seed):
        x = np.ones(n)
        for _ in range(budget):
            ellipsoid(x)
        return budget

    return defarm_trial("cmaes", "bbob_f2", n, budget), modcma, function_alone


def row(n, budget):
    ours, theirs, function = race(*contestants(n, budget), rounds=11)
    return [n, ours, theirs - function, f"{ours / (theirs - function):.2f}"]


if __name__ == "__main__":
    one_core()
    print_versions("modcma")
    print_table(["D", "defarm", "modcma", "share"], (row(*each) for each in BUDGETS.items()))
