"""What it costs that a model has a process to itself."""

import subprocess
import sys
import tempfile
import time
from contextlib import chdir, redirect_stderr
from io import StringIO
from pathlib import Path
from statistics import median

from timing import print_table, print_versions

import defarm

IMPORT = "import json\nimport numpy as np\nY = np.ones(2)\n"
MODELS = {
    "stateless": IMPORT + "def loss(x):\n    return x @ Y",
    "stateful": IMPORT + "seen = []\ndef loss(x):\n    seen.append(1)\n    return x @ Y",
}


def job(model, seeds, budget, **settings):
    block = {"functions": f"{model}.py:loss", "bounds": [[-1, 1]] * 2, "budget": budget}
    return {"algorithms": "de", "seeds": seeds, "population": 10, "problems": block | settings}


def submit(document):
    """Returns the seconds of the whole submission, and its trials."""
    start = time.perf_counter()
    with redirect_stderr(StringIO()):
        results = defarm.submit(document, tempfile.mkdtemp(dir="."), in_process=True)
    return time.perf_counter() - start, results.trials


def per_trial(model, seeds):
    """Returns the milliseconds that a further trial takes, with its ten calls of a microsecond."""
    few, many = (submit(job(model, count, 10))[0] for count in (5, 5 + seeds))
    return (many - few) / seeds * 1e3


def per_call(budget, **settings):
    trials = submit(job("stateless", 3, budget, **settings))[1]
    return trials["seconds"].median() / budget * 1e6


def one_trial():
    Path("job.toml").write_text(
        "algorithms = 'de'\nseeds = 1\nbudget = 1000\n"
        "[[problems]]\nfunctions = 'stateless.py:loss'\nbounds = [[-1, 1], [-1, 1]]"
    )
    start, out = time.perf_counter(), tempfile.mkdtemp(dir=".")
    words = [sys.executable, "-m", "defarm", "submit", "job.toml", "--out", out]
    subprocess.run(words, capture_output=True, check=True)
    return time.perf_counter() - start


MEASURES = {
    "A trial of a model that keeps no state, ms": lambda: per_trial("stateless", 1000),
    "A trial that needs a new process, ms": lambda: per_trial("stateful", 100),
    "A call, µs": lambda: per_call(200_000),
    "A call with keep_calls, µs": lambda: per_call(200_000, keep_calls=True),
    "A call with on_error, µs": lambda: per_call(200_000, on_error="worst"),
    "A call with evaluation_timeout, µs": lambda: per_call(3000, evaluation_timeout=60),
    "A whole command of one trial, s": one_trial,
}

if __name__ == "__main__":
    print_versions()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name, source in MODELS.items():
            Path(f"{name}.py").write_text(source)
        one_trial()  # compiles
        per_call(10)
        medians = (median(measure() for _ in range(3)) for measure in MEASURES.values())
        print_table(
            ["", "Median"], ([n, f"{m:.2f}"] for n, m in zip(MEASURES, medians, strict=True))
        )
