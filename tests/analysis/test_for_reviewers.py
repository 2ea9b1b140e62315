"""The archive, the complexity table, and one p in every command."""

import os
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import command, own_job, submit_here, write

import defarm
from defarm.analysis.statistics.scoring_rules import rank_sums

MODEL = """
    import sys
    from pathlib import Path
    import numpy as np
    sys.path.append(str(Path(__file__).parent.parent))
    from shared import OFFSET
    CENTRE = np.loadtxt(Path(__file__).with_name("centre.csv"))
    def loss(x):
        return ((x - CENTRE) ** 2).sum() + OFFSET
"""


@pytest.fixture
def project(here, monkeypatch):
    write("project/shared.py", "OFFSET = 1")
    write("project/study/model.py", MODEL)
    write("project/study/centre.csv", "0.5 1")
    write("project/study/private.txt", "not a part of it")
    monkeypatch.chdir("project/study")
    assert submit_here(job=own_job()).code == 0
    return here


def test_an_archive_verifies_where_nothing_else_is_left(project, monkeypatch):
    with zipfile.ZipFile(defarm.export("results/job", format="archive")) as archive:
        archive.extractall(project / "elsewhere")
        names = archive.namelist()
        assert not [name for name in names if str(project).encode() in archive.read(name)]
    assert {"README.md", "report.html", "tables/results.tex", "plots/box.pdf"} <= set(names)
    assert "code/study/centre.csv" in names and not [name for name in names if "private" in name]
    values = defarm.load("results/job").trials["best_value"].tolist()
    monkeypatch.chdir(project / "elsewhere")
    shutil.rmtree(project / "project")
    assert pd.read_csv("final_results.csv")["best_value"].tolist() == pytest.approx(values)
    assert command("verify", "results").out == "2 trials checked, 2 run again: no difference.\n"
    (job,) = re.findall(r"defarm submit (\S+)", Path("README.md").read_text())
    assert defarm.submit(job, "again", in_process=True).trials["best_value"].tolist() == values


def test_stale_results_are_not_archived(project):
    write("centre.csv", "0 0")
    ended = command("export", "results/job", "--format", "archive")
    assert ended.code == 2 and "centre.csv" in ended.err
    assert not os.path.exists("results/job/archive.zip")


@pytest.mark.parametrize("test", ["wilcoxon", "ttest", "welch"])
def test_table_compare_and_report_give_one_p(here, test):
    job = {"algorithms": ["de", "jde"], "seeds": 12, "budget": 900, "population": 20}
    job["problems"] = {"functions": "sphere", "dimensions": 3}
    errors = defarm.submit(job, "out", in_process=True).trials["best_error"]
    options = {"test": test, "correction": "none", "floor": float(errors.median()), "digits": 2}
    (p,) = defarm.compare("out", **options)["p"]
    assert defarm.table("out", baseline="de", **options)["p"].dropna().tolist() == [p]
    assert p != defarm.compare("out", **options | {"floor": 0})["p"][0]
    page = defarm.report("out", **options).read_text("utf-8")
    assert f">{p:.2g}<" in page and "not corrected" in page


def test_the_ranking_of_2026_is_by_the_sum_of_places_and_not_of_points():
    points = np.array([[10, 9, 1], [10, 9, 1], [1, 90, 1]])
    assert rank_sums(points).tolist() == [4.5, 5, 8.5] and points.sum(axis=0).argmax() == 1


@pytest.mark.parametrize(
    ("protocol", "unit", "dimensions"),
    [("cec2022", "T0", [10, 20]), pytest.param("cec2026", "T1", [30], marks=pytest.mark.slow)],
)
def test_the_complexity_table(here, protocol, unit, dimensions):
    write("job.toml", f"protocol = '{protocol}'\nalgorithms = ['de']\nseeds = 1")
    frame = defarm.complexity("job.toml")
    assert frame["dimension"].tolist() == dimensions and (frame[[unit, "T1", "T2"]] > 0).all(
        axis=None
    )
    assert frame["complexity"].tolist() == ((frame["T2"] - frame["T1"]) / frame[unit]).tolist()
    assert f"(T2 - T1) / {unit}" in command("complexity", "job.toml", "--format", "markdown").out


def test_an_algorithm_that_stops_early_is_not_timed(here):
    job = {"algorithms": {"a": lambda run, x, rng: run.evaluate(x)}}
    with pytest.raises(defarm.DefarmError, match="stops after 50 of 200,000"):
        defarm.complexity(job, "cec2022")
