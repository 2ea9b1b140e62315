"""`defarm tune` beside random search and Optuna's TPE, and how busy it keeps two workers.

Each tuner has 2,000 runs of DE on the problems of jobs/tuning.toml. Its choice is then judged on
instances and seeds that it has not seen. With the argument `busy`, only the workers are measured.
"""

import io
import random
import sys
import tempfile
import tomllib
from contextlib import chdir, redirect_stderr
from pathlib import Path

import numpy as np
import optuna
from scipy import stats
from timing import cell_of, print_table, print_versions

import defarm
from defarm.trial.cell import Trial
from defarm.trial.running import run_trial

JOB = tomllib.loads((Path(__file__).parent.parent / "jobs/tuning.toml").read_text())
RANGES, RUNS = JOB["algorithms"]["DE"], JOB["tune"]["runs"]
(SEEN,), (UNSEEN,) = JOB["problems"], JOB["tune"]["check"]
TUNER_SEEDS = range(10)


def log_errors(values, block, seeds):
    """A row for each function, and a column for each seed."""
    rows = []
    for function in block["functions"]:
        problem = (function, block["dimensions"], JOB["budget"])
        cell = cell_of({"use": "de"} | values, *problem, instances=block["instances"])
        rows.append([run_trial(Trial(cell, seed)).best_error for seed in seeds])
    return np.log10(np.maximum(rows, 1e-8))


def racing(seed):
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        job = JOB | {"tune": JOB["tune"] | {"seed": seed}}
        return defarm.tune(job, folder, in_process=True).elites["parameters"][0]


def by_optuna(sampler, seed, repeats):
    """Each candidate runs `repeats` times on every function, and counts its mean log error."""

    def objective(trial):
        values = {key: trial.suggest_float(key, *RANGES[key]["bounds"]) for key in ("F", "CR")}
        sizes = RANGES["population"]["bounds"]
        values["population"] = trial.suggest_int("population", *sizes, log=True)
        values["strategy"] = trial.suggest_categorical("strategy", RANGES["strategy"]["choices"])
        return log_errors(
            values, SEEN, [draws.randrange(100, 10**6) for _ in range(repeats)]
        ).mean()

    draws, study = random.Random(seed), optuna.create_study(sampler=sampler(seed=seed))
    study.optimize(objective, n_trials=RUNS // (repeats * len(SEEN["functions"])))
    return study.best_params


def compare_tuners():
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    tpe, at_random = optuna.samplers.TPESampler, optuna.samplers.RandomSampler
    tuners = {
        "defarm tune": racing,
        "DE's defaults": lambda seed: {},
        "random search, 250 x 8 runs": lambda seed: by_optuna(at_random, seed, 1),
        "random search, 83 x 24 runs": lambda seed: by_optuna(at_random, seed, 3),
        "TPE, 250 x 8 runs": lambda seed: by_optuna(tpe, seed, 1),
        "TPE, 83 x 24 runs": lambda seed: by_optuna(tpe, seed, 3),
    }
    judged = np.array(
        [
            [log_errors(tuner(k), UNSEEN, range(30)) for k in TUNER_SEEDS]
            for tuner in tuners.values()
        ]
    )
    means = judged.mean(axis=(2, 3))
    # On each run, the share of all the choices that did better, with ties as a half.
    ranks = stats.rankdata(judged.reshape(-1, *judged.shape[2:]), axis=0).mean(axis=(1, 2))
    shares = ((ranks - 1) / (len(ranks) - 1)).reshape(means.shape)
    rows = []
    for name, *figures in zip(tuners, means, shares, strict=True):
        rows.append([name])
        for own, ours in zip(figures, (means[0], shares[0]), strict=True):
            p = "" if name == "defarm tune" else f"{stats.mannwhitneyu(own, ours).pvalue:.2g}"
            rows[-1] += [f"{own.mean():.2f} ± {own.std(ddof=1):.2f}", p]
    print_table(["Tuner", "Mean log10 error", "p", "Beaten by", "p"], rows)


_WAITING = """
import time

def wait(run, population, rng, a=0.5, b=0.5, c=0.5, d=0.5):
    start = time.time()
    scale = (a - 0.3) ** 2 + (b - 0.6) ** 2 + c * d + rng.random() / 9
    run.evaluate(scale * population[:1])
    while time.time() < start + 0.05:
        pass
    with open("times.txt", "a") as file:
        file.write(f"{start} {time.time()}\\n")
"""


def measure_workers():
    """From the first trial's start to the last one's end, the share of the time in trials."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("waiting.py").write_text(_WAITING)
        ranges = {name: {"bounds": [0, 1]} for name in "abcd"}
        job = {"tune": {"runs": RUNS}, "problems": {"functions": "sphere", "dimensions": 2}}
        job["algorithms"] = {"wait": {"use": "waiting.py:wait"} | ranges}
        defarm.tune(job, "out", workers=2)
        starts, ends = np.loadtxt("times.txt").T
    busy = (ends - starts).sum() / (2 * (ends.max() - starts.min()))
    print(f"Two workers spent {busy:.0%} of the time in {len(starts):,} trials of 50 ms.")


if __name__ == "__main__":
    print_versions("optuna")
    measure_workers() if sys.argv[1:] == ["busy"] else compare_tuners()
