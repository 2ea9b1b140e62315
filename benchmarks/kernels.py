"""Nanoseconds per evaluation of every algorithm and of the costly functions, on one core."""

import re

import numba
import numpy as np
from timing import defarm_trial, one_core, print_table, print_versions, race

from defarm import kit
from defarm.algorithms.registry import ALGORITHMS
from defarm.compiler.structs import DATA
from defarm.core.objective import compute
from defarm.core.types import INDICES, MATRIX, VECTOR
from defarm.core.view import VIEW
from defarm.problems import classic, transforms, whitley
from defarm.problems.problem import Instance, at
from defarm.problems.registry import find_problem


def algorithms():
    """On Rastrigin, where no algorithm reaches the slow subnormal numbers."""
    # CMA-ES has a benchmark of its own, and would take most of the time here.
    names = [name for name in ALGORITHMS if name not in ("desp", "auto") and "cmaes" not in name]
    entries = {name: {"use": name} for name in names}
    entries["de, exponential"] = {"use": "de", "strategy": "rand/1/exp"}
    entries["de, immediate"] = {"use": "de", "updating": "immediate"}
    rows = {name: [name] for name in entries}
    for n in (30, 200):
        times = race(*(defarm_trial(entry, "rastrigin", n, 100_000) for entry in entries.values()))
        for row, time in zip(rows.values(), times, strict=True):
            row += [time, f"{time / times[0]:.1f}"]
    print_table(["algorithm", "D = 30", "x DE", "D = 200", "x DE"], rows.values())


@numba.njit
def repeat(objective, points, times):
    for _ in range(times):
        compute(objective, points, np.full(len(points), np.inf))
    return times * len(points)


def function_alone(name, n, times):
    problem = find_problem(name)
    lower, upper = (np.full(n, side, float) for side in at(problem.bounds, n))
    x = np.random.default_rng(0).uniform(lower, upper, (30, n))
    with problem.open(Instance(n, 0, lower, upper)) as objective:
        return lambda seed: repeat(objective, x, times)


def growth():
    """A trial at P = 30, and in brackets the function alone, computed in full."""
    sizes, rows = (30, 198, 1998), []
    exponential = {"use": "de", "strategy": "rand/1/exp"}
    for name in ("sphere", "rastrigin", "rastrigin+rotated", "peaks", "lennard_jones", "whitley"):
        for algorithm in ["de", exponential] if name == "sphere" else ["de"]:
            row = [name + ", exponential" * (algorithm != "de")]
            for n in sizes:
                quadratic = name in ("rastrigin+rotated", "lennard_jones", "whitley")
                budget = 6000 if quadratic and n > 1000 else 30_000
                trial = defarm_trial(algorithm, name, n, budget, population=30)
                whole, alone = race(
                    trial, function_alone(name, n, 3 if budget < 30_000 else 300), rounds=3
                )
                row.append(f"{whole:,.0f} ({alone:,.0f})")
            rows.append(row)
    print_table(["function", *(f"D = {n}" for n in sizes)], rows)


def local_solvers():
    """Per local search, from the same 40 random points of the 50-D Rastrigin."""
    entries = [
        {"use": "mde", "solver": s, "max_local_searches": 40} for s in ("quasi-newton", "L-BFGS-B")
    ]
    trials = [defarm_trial(entry, "rastrigin", 50, 10**7, population=40) for entry in entries]
    ours, theirs = race(*(lambda seed, trial=trial: trial(seed) and 40 for trial in trials))
    row = ["microseconds per search", ours / 1e3, theirs / 1e3, f"{theirs / ours:.0f}"]
    print_table(["local solver", "quasi-newton", "L-BFGS-B", "ratio"], [row])


def assembly():
    """Counts floating-point instructions. Cached code keeps no assembly, so it compiles anew."""
    rows = []
    strategy = numba.typeof(kit.Strategy())
    for kernel, signature in [
        (kit.breed, (VIEW, strategy, MATRIX, VECTOR, INDICES, VECTOR, VECTOR, MATRIX)),
        (classic.rastrigin, (MATRIX, VECTOR, DATA)),
        (whitley.whitley, (MATRIX, VECTOR, DATA)),
        (transforms.multiply, (MATRIX, transforms.PANELS, MATRIX)),
    ]:
        fresh = numba.njit(error_model="numpy", _nrt=False)(kernel.py_func)
        fresh.compile(signature)
        text = fresh.inspect_asm(signature)
        packed = re.findall(r"\bv?(?:add|sub|mul)pd\b.*[yz]mm|\bf(?:add|sub|mul)\b.*\.2d", text)
        scalar = re.findall(r"\bv?(?:add|sub|mul)sd\b|\bf(?:add|sub|mul)\s+d\d", text)
        rows.append([kernel.__name__, len(packed), len(scalar)])
    print_table(["kernel", "vector instructions", "scalar ones"], rows)


if __name__ == "__main__":
    one_core()
    print_versions("scipy")
    algorithms()
    growth()
    local_solvers()
    assembly()
