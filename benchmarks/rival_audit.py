"""CMA-ES and PSO beside COCO's published figures, pycma and pygmo. No figure here is a time.

coco_ert.csv has the expected evaluations to 1e-7, with their credits, wherever all 15 published
runs succeeded and they needed at most 100,000 on average. lq-CMA-ES, whose model makes long runs
slow, has only those up to 20,000 at D = 5, and up to 3,100 at D = 20.
"""

from pathlib import Path

import cma
import numpy as np
import pandas as pd
import pygmo
from scipy.stats import mannwhitneyu
from timing import cell_of, print_table, print_versions

import defarm
from defarm.trial.cell import Trial
from defarm.trial.running import run_trial

INSTANCES, TARGET = list(range(1, 16)), 1e-7
UNIMODAL = {1, 2, *range(5, 15)}
# All searched without bounds. The entries of 2009 and 2010 are passive.
ENTRIES = {
    "CMA-ES-2019": {"use": "ipop-cmaes", "centre": True},
    "IPOP-CMA-ES": {"use": "ipop-cmaes", "active": False},
    "BIPOP-CMA-ES": {"use": "bipop-cmaes", "active": False},
    "lq-CMA-ES": {"use": "lq-cmaes"},
}


def ert(spent, successes):
    return sum(spent) / sum(successes) if any(successes) else np.inf


def our_ert(algorithm, function, n, budget, **settings):
    settings |= {"instances": INSTANCES, "target": TARGET, "stop_at_target": True}
    cell = cell_of(algorithm, f"bbob_f{function}", n, budget, **settings)
    runs = [run_trial(Trial(cell, seed)) for seed in range(len(INSTANCES))]
    hits = [run.evaluations_to_target for run in runs]
    return ert(
        [hit or run.evaluations for hit, run in zip(hits, runs, strict=True)], [*map(bool, hits)]
    )


def against_coco():
    """A cell agrees within 25% on a unimodal function, and within a factor of 3 on the others."""
    published = pd.read_csv(Path(__file__).with_name("coco_ert.csv"))
    for (name, n), cells in published.groupby(["algorithm", "dimension"], sort=False):
        algorithm, ratios, misses = ENTRIES[name], [], []
        for function, theirs in zip(cells["function"], cells["ert"], strict=True):
            budget = max(10 * theirs, 10_000)
            ratios.append(our_ert(algorithm, function, n, budget, repair="none") / theirs)
            low, high = (0.75, 1.25) if function in UNIMODAL else (1 / 3, 3)
            if not low <= ratios[-1] <= high:
                misses.append(f"F{function} {ratios[-1]:.2f}")
        agreeing = f"{len(ratios) - len(misses)} of {len(ratios)}"
        yield [name, n, agreeing, f"{np.median(ratios):.2f}", ", ".join(misses)]


def pycmas_ert(function, n, budget, active):
    spent, successes = [], []
    for instance in INSTANCES:
        f = defarm.function(f"bbob_f{function}", n, instance=instance)
        rng, target = np.random.default_rng(instance), f.optimum + TARGET
        options = {"bounds": [-5, 5], "ftarget": target, "maxfevals": budget, "seed": instance}
        options |= {"CMA_active": active, "verbose": -9}
        _, search = cma.fmin2(
            None,
            lambda rng=rng: rng.uniform(-4, 4, n),
            2.0,
            options,
            restarts=9,
            parallel_objective=lambda x, f=f: f(x).tolist(),
        )
        spent.append(search.countevals)
        successes.append(search.best.f <= target)
    return ert(spent, successes)


def against_pycma():
    """IPOP at D = 5, both within the box."""
    for function in (1, 2, 8, 10, 13):
        row = [f"F{function}"]
        for active in (True, False):
            ours = our_ert({"use": "ipop-cmaes", "active": active}, function, 5, 50_000)
            row.append(f"{ours:,.0f} / {pycmas_ert(function, 5, 50_000, active):,.0f}")
        yield row


class ForPygmo:
    def __init__(self, name):
        self.f = defarm.function(name, 10)

    def fitness(self, x):
        return [self.f(x) - self.f.optimum]

    def get_bounds(self):
        return self.f.lower, self.f.upper


def against_pygmo():
    """The errors of 31 runs, with 50 particles and 200 generations at D = 10."""
    for name in ("bbob_f1", "bbob_f3", "bbob_f8", "bbob_f15"):
        cell, ours, theirs = cell_of("pso", name, 10, 10_050), [], []
        for seed in range(31):
            ours.append(run_trial(Trial(cell, seed)).best_error)
            swarm = pygmo.population(ForPygmo(name), 50, seed=seed)
            search = pygmo.algorithm(pygmo.pso_gen(gen=200, seed=1000 + seed))
            theirs.append(search.evolve(swarm).champion_f[0])
        p = mannwhitneyu(ours, theirs).pvalue
        yield [name, f"{np.median(ours):.2g}", f"{np.median(theirs):.2g}", f"{p:.2f}"]


if __name__ == "__main__":
    print_versions("cma", "pygmo")
    print_table(["Published entry", "D", "Agree", "Median ratio", "Misses"], against_coco())
    print_table(["defarm / pycma", "Active", "Passive"], against_pycma())
    print_table(["PSO, median error", "defarm", "pygmo", "p"], against_pygmo())
