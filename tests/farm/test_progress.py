"""What `submit` says while it runs."""

import math
import re

import pytest
from helpers import own_job, submit_here

from defarm.words import counted


@pytest.fixture
def every_line(here, monkeypatch, small_batches):
    monkeypatch.setattr("defarm.farm.progress._LINE_SECONDS", 0)
    monkeypatch.setattr("defarm.farm.scheduling.dispatch._SHOW_SECONDS", 0)
    monkeypatch.setattr("defarm.farm.scheduling.dispatch._SHOW_SHARE", math.inf)
    own_job("sphere", top="seeds = 4")


def test_it_counts_the_trials_of_earlier_runs(every_line):
    assert "1 trial: 0 done already" in submit_here("--seeds", 1).err
    counts = re.findall(r"^(\d)/4 trials", submit_here().err, re.MULTILINE)
    assert list(dict.fromkeys(counts)) == ["2", "3", "4"]


@pytest.mark.parametrize("is_compiling", [False, True])
def test_it_gives_no_time_left_while_kernels_compile(every_line, monkeypatch, is_compiling):
    files = iter(range(1000))
    monkeypatch.setattr("defarm.farm.scheduling.compiling._LOOK_SECONDS", 0)
    monkeypatch.setattr(
        "defarm.farm.scheduling.compiling.cached_files", lambda: next(files) if is_compiling else 0
    )
    assert (" left" in submit_here().err) != is_compiling


def test_plurals():
    said = [counted(n, "CPU") for n in (0, 0.5, 1, 1.0, 2000)]
    assert said == ["0 CPUs", "0.5 CPUs", "1 CPU", "1 CPU", "2,000 CPUs"]
    assert counted(2, "run is", "runs are") == "2 runs are"
