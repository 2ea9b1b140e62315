"""One trial of a model whose calls compute for 0.1 s, with one evaluator and with two."""

import tempfile
from contextlib import chdir
from pathlib import Path

import pandas as pd
from farm import timed
from timing import print_table, print_versions

MODEL = """
import time

def loss(x):
    end = time.process_time() + 0.1
    while time.process_time() < end:
        pass
    return x @ x
"""
JOB = """
algorithms = "de"
seeds = 1
population = 20
budget = {budget}
[[problems]]
functions = "model.py:loss"
bounds = [[-1, 1], [-1, 1]]
evaluators = {evaluators}
"""


def run(evaluators, budget):
    Path("job.toml").write_text(JOB.format(evaluators=evaluators, budget=budget))
    whole, _ = timed("submit", "job.toml", "--out", out := f"{evaluators}-{budget}")
    return pd.read_parquet(f"{out}/trials")["seconds"][0], whole


if __name__ == "__main__":
    print_versions("ray")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("model.py").write_text(MODEL)
        run(2, 20)  # compiles
        times = zip(("the trial", "the command"), run(1, 600), run(2, 600), strict=True)
        rows = [[name, f"{a:.1f}", f"{b:.1f}", f"{a / b:.2f}"] for name, a, b in times]
        print_table(["600 calls, seconds", "one evaluator", "two", "ratio"], rows)
