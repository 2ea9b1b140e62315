"""A folder of 10,000 trials in 20,000 files, as format version 1 left long studies."""

import tempfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

from farm import timed
from timing import print_table, print_versions

import defarm
from defarm.farm.scheduling import dispatch
from defarm.store import compaction
from defarm.trial.setup import Setup

JOB = """
algorithms = ["de", "jde"]
seeds = 2500
budget = 20000
[[problems]]
functions = ["sphere", "rastrigin"]
dimensions = [10]
"""
COMMANDS = (["status", "results/job"], ["table", "results/job"], ["submit", "job.toml"])


def count_files():
    return sum(path.is_file() for path in Path("results").rglob("*"))


if __name__ == "__main__":
    print_versions("pyarrow", "pandas")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("job.toml").write_text(JOB)
        with (
            mock.patch.multiple(dispatch, COMMIT_SECONDS=0, GROUP_SECONDS=0),
            mock.patch.object(compaction, "MOST_FILES", 10**9),
            mock.patch.object(Setup, "_improvements", lambda *_: None),
        ):
            defarm.submit("job.toml", in_process=True)
        rows = []
        for words in COMMANDS * 2:  # the first submit joins the files
            files, (seconds, memory) = count_files(), timed(*words)
            rows.append([words[0], files, f"{seconds:.1f}", memory])
        print_table(["command", "files", "seconds", "MB"], rows)
