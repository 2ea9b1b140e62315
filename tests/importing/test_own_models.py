"""Imported runs of a user's own model belong to one version of it."""

from pathlib import Path

import pytest
from helpers import command

import defarm
from defarm.importing import command as importing

JOB = """algorithms = ["de"]
seeds = 2
budget = 60
[[problems]]
functions = ["model.py:loss"]
bounds = [[-5, 5], [-5, 5]]
"""
STALE = "2 imported runs of Theirs on model.py:loss are stale"


def write_model(offset):
    Path("model.py").write_text(f"def loss(x):\n    return {offset} + (x**2).sum()\n")


def submit(*flags):
    return command("submit", "job.toml", "--in-process", "--out", "out", *flags)


def said_by(name):
    ended = command(name, "out")
    return ended.out + ended.err


def import_theirs():
    Path("t.csv").write_text("function,dimension,value\nmodel.py:loss,2,5.1\nmodel.py:loss,2,5.2")
    defarm.import_runs("t.csv", "out", "Theirs", budget=60)


@pytest.fixture
def study(here):
    write_model(5)
    Path("job.toml").write_text(JOB)
    submit()


def test_an_import_is_stale_for_as_long_as_its_model_is_another(study):
    import_theirs()
    assert "Theirs on" not in said_by("status")
    write_model(0.25)
    assert STALE in said_by("status")
    assert STALE in submit("--replace").err
    for name in ("status", "table", "compare"):
        assert STALE in said_by(name)
    assert len(defarm.load("out").trials) == 4
    write_model(5)
    assert "Theirs on" not in said_by("status")


def test_an_import_that_kept_no_version_is_in_doubt(study, monkeypatch):
    params_of = importing.params_of
    monkeypatch.setattr(importing, "params_of", lambda *given: params_of(*given[:-1], {}))
    import_theirs()
    assert "cannot tell whether 2 imported runs of Theirs" in said_by("table")
