"""Any input to one of defarm's own parsers gives a result, or one clear message."""

import json
import random
import shutil
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest
from fuzzing import REPEATS, mutated, noise, with_another_value
from helpers import ROOT, command

from defarm import DefarmError
from defarm.farm.preparation import prepare
from defarm.job.expressions import whole_number


def assert_answers(*words):
    ended = command(*words)
    if ended.code == 2 and not ended.err.startswith("Usage:"):
        *warnings, message = ended.err.rstrip("\n").split("\n")
        assert message.startswith("error: ") and len(message) < 1000, (words, ended.err)
        assert all(line.startswith("Warning: ") for line in warnings), (words, ended.err)
    assert ended.code in (0, 1, 2)


def test_expressions():
    rng = random.Random(0)
    for _ in range(5000 * REPEATS):
        with suppress(DefarmError):
            assert type(whole_number(noise(rng), rng.choice([1, 30]))) is int


JOB = """
seeds = 2
budget = "100 * dim"
target = 1e-6
trace = ["mean"]
memory = "1 GB"
reproduces = { paper = "noman2008", tables = [4] }
[algorithms.DE]
use = "deahcspx"
F = [0.5, 0.9]
strategy = "best/1/exp"
population = [10, "5 * dim"]
[[problems]]
functions = ["sphere", "ackley+rotated", "peaks_3"]
dimensions = [2, 4]
bounds = [-1, 1]
"""


@pytest.mark.slow
def test_job_files(here):
    rng = random.Random(0)
    for _ in range(400 * REPEATS):
        encoding = rng.choice(["utf-8", "utf-8", "cp1252", "utf-16"])
        Path("job.toml").write_bytes(mutated(rng, JOB).encode(encoding, errors="replace"))
        assert_answers("submit", "job.toml", "--dry-run")


def test_job_documents(here):

    rng, document = random.Random(0), tomllib.loads(JOB)
    for _ in range(1500 * REPEATS):
        with suppress(DefarmError):
            changed = with_another_value(rng, document)
            assert not isinstance(changed, dict) or prepare(changed, "out", None, None).chosen


@pytest.fixture
def folder(here):
    return shutil.copytree(ROOT / "tests/data/format-2", here / "study") / "results"


@pytest.mark.slow
def test_only_and_at(folder):
    rng = random.Random(0)
    for _ in range(100 * REPEATS):
        key = rng.choice(["seed=", "algorithm=", "function=", "dimension=", ""])
        assert_answers("table", folder, f"--only={key}{noise(rng, 3)}")
        assert_answers(rng.choice(["table", "compare"]), folder, f"--at={noise(rng, 1)}")


@pytest.mark.slow
def test_study_json(folder):
    rng, text = random.Random(0), (folder / "study.json").read_text()
    for _ in range(200 * REPEATS):
        changed = json.dumps(with_another_value(rng, json.loads(text)))
        (folder / "study.json").write_text(
            rng.choice([changed, changed, mutated(rng, text)]), "utf-8"
        )
        assert_answers(rng.choice(["status", "table", "audit"]), folder)
