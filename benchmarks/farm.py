"""Whole commands on a private Ray with two workers: start-up, many trials, and busy workers."""

import subprocess
import sys
import tempfile
import time
from contextlib import chdir, suppress
from pathlib import Path

import pandas as pd
import psutil
from timing import print_table, print_versions


def timed(*words, expect=0):
    """Seconds from start to exit, and the peak memory of the command's own process in MB."""
    start, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = psutil.Popen([sys.executable, "-m", "defarm", *words], **quiet)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    assert process.returncode == expect, words
    return time.perf_counter() - start, peak / 1e6


def submit(out, seeds, budget, algorithm="de", function="sphere", dimension=10, **options):
    Path("job.toml").write_text(
        f'algorithms = "{algorithm}"\nseeds = {seeds}\nbudget = {budget}\n'
        'population = "max(dim, 30)"\n'
        f'[[problems]]\nfunctions = "{function}"\ndimensions = {dimension}\n'
    )
    return timed("submit", "job.toml", "--out", out, "--workers", "2", **options)


def start_up():
    one = {"seeds": 1, "budget": 1000, "algorithm": "deahcspx", "function": "cec2005_f10"}
    submit("compiled too", **one)
    seconds = {
        "--help": timed("--help"),
        "a bad job": submit("bad", 1, 1000, function="spere", expect=2),
        "two trials, which need Ray": submit("two", **one | {"seeds": 2}),
    }
    print_table(["command", "seconds"], [[name, f"{s:.1f}"] for name, (s, _) in seconds.items()])


def many_trials():
    rows = []
    for name, seeds in (("100,000", 10**5), ("100,000 again", 10**5), ("1,000,000", 10**6)):
        seconds, memory = submit(str(seeds), seeds, 1000)
        files = sum(path.is_file() for path in Path(str(seeds)).rglob("*"))
        rows.append([name, f"{seconds:.1f}", memory, files])
    print_table(["trials of 1,000 evaluations", "seconds", "driver, MB", "files"], rows)


def busy_workers():
    seconds, _ = submit("busy", 3000, 600_000, function="rastrigin", dimension=100)
    inside = pd.read_parquet("busy/trials", columns=["seconds"])["seconds"]
    row = [len(inside), f"{inside.mean():.3f}", seconds, f"{inside.sum() / (2 * seconds):.1%}"]
    print_table(["trials", "seconds each", "seconds in all", "share of two cores in trials"], [row])


if __name__ == "__main__":
    print_versions("ray", "pyarrow")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        submit("compiled", 1, 1000, function="rastrigin")
        submit("compiled", 1, 1000)
        start_up()
        many_trials()
        busy_workers()
