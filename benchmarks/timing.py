"""What the benchmarks share."""

import os
import platform
import time
from importlib import metadata
from pathlib import Path

from numba.core.registry import cpu_target

from defarm.job.planning import plan_job
from defarm.job.reading import JobSource
from defarm.trial.cell import Trial
from defarm.trial.running import run_trial
from defarm.usercode.process.hosting import Host


def one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def print_versions(*libraries):
    versions = (f"{name} {metadata.version(name)}" for name in ("defarm", "numba", *libraries))
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    vectors = next((name for name in ("avx512f", "avx2") if f"+{name}" in features), "")
    machine = f"{platform.machine()} {vectors}"
    print(f"Python {platform.python_version()}, {', '.join(versions)}; {machine}\n")


def cell_of(algorithm, function, dimension, budget, **settings):
    block = {"functions": [function], "dimensions": dimension, "budget": budget} | settings
    source = JobSource({"algorithms": {"a": algorithm}, "problems": block}, "job", Path.cwd())
    (cell,) = plan_job(source).plan
    return cell


def defarm_trial(*arguments, **settings):
    """A contestant: one whole trial, from its initial population to its trace."""
    cell, host = cell_of(*arguments, **settings), Host()  # a worker keeps its host too
    return lambda seed: run_trial(Trial(cell, seed), host=host).evaluations


def race(*contestants, rounds=5):
    """The median nanoseconds per evaluation of each. They take turns, after a round to warm up.

    A contestant takes a seed, and returns how many evaluations it made.
    """
    times = [[] for _ in contestants]
    for seed in range(rounds + 1):
        for contestant, own in zip(contestants, times, strict=True):
            start = time.perf_counter()
            evaluations = contestant(seed)
            own.append((time.perf_counter() - start) / evaluations * 1e9)
    return [sorted(own[1:])[rounds // 2] for own in times]


def print_table(header, rows):
    print(f"| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        cells = (f"{cell:,.0f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
