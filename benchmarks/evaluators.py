"""One trial of a model whose calls take 0.1 s, with one evaluator and with two."""

import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import pandas as pd
from timing import print_table, print_versions

MODEL = """
import time

def waits(x):
    time.sleep(0.1)
    return x @ x

def computes(x):
    end = time.process_time() + 0.1
    while time.process_time() < end:
        sum(range(10_000))
    return x @ x
"""
JOB = """
algorithms = "de"
seeds = 1
population = 20
budget = {budget}
[[problems]]
functions = "model.py:{function}"
bounds = [[-1, 1], [-1, 1]]
evaluators = {evaluators}
"""


def run(function, evaluators, budget=400):
    Path("job.toml").write_text(JOB.format(function=function, evaluators=evaluators, budget=budget))
    out, start = f"{function}-{evaluators}-{budget}", time.perf_counter()
    words = [sys.executable, "-m", "defarm", "submit", "job.toml", "--out", out]
    subprocess.run(words, capture_output=True, check=True)
    whole = time.perf_counter() - start
    return pd.read_parquet(f"{out}/trials")["seconds"][0], whole


if __name__ == "__main__":
    print_versions("ray")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("model.py").write_text(MODEL)
        run("waits", 2, 20)  # compiles
        rows = []
        for function in ("waits", "computes"):
            times = zip(run(function, 1), run(function, 2), strict=True)
            rows.append([function, *(f"{a:.1f} / {b:.1f} = {a / b:.2f}" for a, b in times)])
        print_table(["400 calls: seconds with 1 and 2", "the trial", "the whole command"], rows)
