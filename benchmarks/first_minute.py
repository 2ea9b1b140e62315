"""How long a new user waits: on an empty cache, after an edit, and for a list of mistakes."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path
from statistics import median

from timing import print_table, print_versions

from defarm.job.variants import variant_files

MINIMIZE = ["-c", "import defarm; defarm.minimize(lambda x: x @ x, [(-5, 5)] * 3, budget=1000)"]
WINNERS = ("lshade", "jso", "lshade-cnepsin", "nl-shade-lbc", "lsrtde", "rdex")


def seconds(words, cache, status=0):
    start, variables = time.perf_counter(), os.environ | {"DEFARM_CACHE_DIR": cache}
    ended = subprocess.run([sys.executable, *words], env=variables, capture_output=True)
    assert ended.returncode == status, ended.stderr
    return time.perf_counter() - start


def one_trial(algorithm, function):
    Path("job.toml").write_text(
        f'algorithms = "{algorithm}"\nseeds = 1\nbudget = 1000\n'
        f'[[problems]]\nfunctions = "{function}"\ndimensions = 10\n'
    )
    return ["-m", "defarm", "submit", "job.toml", "--out", tempfile.mkdtemp(dir=".")]


def cold_and_warm(name, words):
    caches = [tempfile.mkdtemp(dir=".") for _ in range(3)]
    return [name, *(f"{median(seconds(words(), c) for c in caches):.1f}" for _ in range(2))]


def edits(name, cache):
    """Other line numbers make each a new edit."""
    source, times = variant_files(name)["variant.py"], []
    for edit in range(4):
        Path("variant.py").write_text("\n" * edit + source)
        function = source.rpartition("\ndef ")[2].partition("(")[0]
        times.append(seconds(one_trial(f"variant.py:{function}", "sphere"), cache))
    return [name, f"{median(times[1:]):.1f}"]


def refusal(cache):
    source = variant_files("lshade")["variant.py"].replace("kit.ranked(", "np.apply_along_axis(")
    Path("variant.py").write_text(source)
    return median(seconds(one_trial("variant.py:lshade", "sphere"), cache, 2) for _ in range(3))


if __name__ == "__main__":
    print_versions()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        first = {
            "minimize": lambda: MINIMIZE,
            "one trial": lambda: one_trial("deahcspx", "cec2005_f10"),
        }
        print_table(["", "empty cache, s", "cached, s"], (cold_and_warm(*e) for e in first.items()))
        print_table(["an edit of", "until its trial has run, s"], (edits(n, "k") for n in WINNERS))
        print(f"Mistakes that the source shows are listed after {refusal('k'):.1f} s.")
