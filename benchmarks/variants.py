"""An unchanged copy of each DE beside its original."""

import os
import runpy
import sys
import tempfile
from pathlib import Path

from timing import defarm_trial, one_core, print_table, print_versions, race

from defarm.algorithms.registry import ALGORITHMS
from defarm.job.variants import variant_files

# The cheapest functions leave the most to the algorithm.
PROBLEMS = [("sphere", 10), ("rastrigin", 30), ("cec2005_f10", 30)]


def row(name, entry, folder):
    path = Path(folder, f"{name}.py")
    path.write_text(variant_files(name)["variant.py"])
    copy = runpy.run_path(os.fspath(path))[entry.module]
    cells = [name]
    for function, dimension in PROBLEMS:
        trials = [
            defarm_trial(use, function, dimension, 10_000 * dimension) for use in (name, copy)
        ]
        original, copied = race(*trials, rounds=15)
        cells.append(f"{copied / original:.2f}")
    return cells


if __name__ == "__main__":
    one_core()
    print_versions()
    with tempfile.TemporaryDirectory() as folder:
        names = sys.argv[1:] or [n for n, e in ALGORITHMS.items() if e.is_de and not e.preset]
        header = ["copy of", *(f"{name}, D = {n}" for name, n in PROBLEMS)]
        print_table(header, (row(name, ALGORITHMS[name], folder) for name in names))
