"""A reviewer's archive repeats its study by its README's commands, or says what it lacks."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import zipfile
from importlib import metadata
from pathlib import Path

import pandas as pd
import pytest
from helpers import command, dataset, needs_a_shell, own_job, submit_here, write

import defarm

BOWL = "def loss(x):\n    return float(((x - 1) ** 2).sum())\n"


@pytest.fixture(autouse=True)
def project(here, monkeypatch):
    """Leaves out the plots and the report, which take most of an export's time."""
    monkeypatch.setattr("defarm.analysis.export.archive.report_of", lambda study: "")
    monkeypatch.setattr("defarm.analysis.export.archive.Plotter.write", lambda *_, **__: [])
    write("author/project/model.py", BOWL)
    monkeypatch.chdir("author/project")


@pytest.fixture
def exported(here):
    """Exports and unpacks a folder, and removes the author's files. Gives the export's warnings."""

    def export(folder="results/job"):
        ended = command("export", folder, "--format", "archive", "--out", here / "a.zip")
        assert ended.code == 0, ended.err
        with zipfile.ZipFile(here / "a.zip") as archive:
            archive.extractall(here / "reviewer")
        os.chdir(here / "reviewer")
        shutil.rmtree(here / "author")
        return ended.err

    return export


def readme():
    return Path("README.md").read_text(encoding="utf-8")


def assert_repeats():
    """Runs the README's commands in a shell, as they stand but for --in-process."""
    (commands,) = re.findall(r"```shell\n(.*)```", readme(), re.DOTALL)
    defarm_command = f'defarm() {{ {shlex.quote(sys.executable)} -m defarm "$@"; }}\n'
    script = defarm_command + commands.replace("defarm submit", "defarm submit --in-process")
    ended = subprocess.run(["sh", "-ec", script], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert "run again: no difference" in ended.stdout
    columns = ["trial_id", "settings", "best_value", "best_x"]
    again, stored = dataset("again", "trials")[columns], dataset("results", "trials")[columns]
    pd.testing.assert_frame_equal(again, stored, check_exact=True)


@needs_a_shell
@pytest.mark.slow
def test_a_program_stays_executable(exported, here):
    write("a solver.sh", "#!/bin/sh\necho $1 > work/out\ncat work/out\n").chmod(0o755)
    Path("work").mkdir()
    call = "subprocess.check_output(['./a solver.sh', repr(float(x[0]))])"
    write("model.py", f"import subprocess\ndef loss(x): return float({call}) ** 2")
    assert (
        submit_here(job=own_job(block="files = ['a solver.sh', 'work']\nscratch = true")).code == 0
    )
    assert "lacks" not in exported()
    with zipfile.ZipFile(here / "a.zip") as archive:
        assert archive.getinfo("code/a solver.sh").external_attr >> 16 == 0o100755
        assert archive.getinfo("code/model.py").external_attr >> 16 == 0o100644
    assert_repeats()


VARIABLES = """
    [problems.variables]
    width = {bounds = [0.01, 9], log = true}
    count = {bounds = [1, 9], integer = true}
    kind = {choices = ["flat", "ribbed"]}
"""


@needs_a_shell
@pytest.mark.slow
def test_the_points_of_another_study_stand_in_for_it(exported):
    write("parts.py", "def cost(width, count, kind): return width * count + len(kind)")
    job = """
        algorithms = "de"
        seeds = 2
        budget = 20
        population = 5
        [[problems]]
        functions = ["model.py:loss", "sphere"]
        dimensions = [2, 4]
        bounds = [-2, 2]
        {x0}
        [[problems]]
        functions = "parts.py:cost"
        {x0}
    """
    assert submit_here(job=write("first.toml", job.format(x0="") + VARIABLES)).code == 0
    write("job.toml", job.format(x0="x0 = 'results/first'") + VARIABLES)
    assert submit_here().code == 0
    shutil.rmtree("results/first")
    assert "lacks" not in exported()
    assert_repeats()


@needs_a_shell
@pytest.mark.slow
def test_the_working_folder_the_search_path_and_the_seeds_are_as_they_were(exported, monkeypatch):
    write("../lib/tools/shift.py", "SHIFT = 0.25")
    write("../inputs/level.txt", "3")
    Path("../logs").mkdir()
    source = """
        from tools.shift import SHIFT
        def loss(x):
            print(x, file=open("logs/calls.log", "a"))
            return float(open("inputs/level.txt").read()) + (x[0] - SHIFT) ** 2
    """
    write("model.py", source)
    job = own_job(top="code_folder = '../project'", path="../jobs/job.toml").resolve()
    os.chdir("..")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(Path("lib").resolve())
        defarm.submit(job, seeds=[1, 4], in_process=True)
    assert "lacks" not in exported()
    assert_repeats()


@needs_a_shell
@pytest.mark.slow
def test_a_job_that_was_a_dict_is_written_out_and_not_an_earlier_file(exported):
    assert submit_here(job=own_job()).code == 0
    block = {"functions": "model.py:loss", "dimensions": [2, 3], "bounds": [-2, 2]}
    job = {"algorithms": "de", "seeds": 2, "population": 5, "budget": 20, "timeout": None}
    defarm.submit(job | {"problems": block}, "results/job", in_process=True)
    assert "lacks" not in exported()
    assert_repeats()


@needs_a_shell
@pytest.mark.slow
def test_the_check_of_a_tuning_repeats(exported):
    job = """
        budget = 20
        population = 5
        tune = {runs = 100}
        algorithms.DE = {use = "de", F = {bounds = [0.1, 1.2]}}
        problems = {functions = "model.py:loss", dimensions = 2, bounds = [-2, 2]}
    """
    write("job.toml", job)
    ended = command("tune", "job.toml", "--in-process")
    assert ended.code == 0, ended.err
    assert submit_here("--out", "check", "--seeds", 2, job="results/job/tuned.toml").code == 0
    assert "lacks" not in exported("check")
    assert_repeats()


def pretend_version(monkeypatch, version):
    monkeypatch.setattr("defarm.usercode.provenance.packages.metadata.version", lambda _: version)


def test_a_package_is_pinned_as_it_was_at_submit(exported, monkeypatch):
    write("helper.py", "def later():\n    import yaml")
    write("model.py", f"import helper, json\n{BOWL}")
    assert submit_here(job=own_job()).code == 0
    version = metadata.version("pyyaml")
    pretend_version(monkeypatch, "99")
    assert submit_here().code == 0  # it runs nothing
    assert "lacks" not in exported()
    assert f"pyyaml=={version}" in Path("requirements.txt").read_text().lower().split()


@pytest.mark.slow
def test_a_version_that_has_changed_or_was_not_recorded_is_named(exported, monkeypatch):
    write("model.py", f"import yaml, jinja2\n{BOWL}")
    assert submit_here(job=own_job()).code == 0
    pretend_version(monkeypatch, "99")
    assert submit_here("--seeds", 3).code == 0
    manifest = json.loads(Path("results/job/study.json").read_text())
    del manifest["packages"]["jinja2"]
    write("results/job/study.json", json.dumps(manifest))
    warnings = exported()
    assert "lacks one version of yaml for all trials" in warnings
    assert "lacks the version of jinja2 with which the trials ran" in warnings


@pytest.mark.slow
def test_what_is_not_packed_is_named_by_the_export_and_the_readme(exported):
    source = f"""
        import glob
        FIRST = open(sorted(glob.glob("data/*.txt"))[0]).read()
        SAME = open({str(Path("data/a.txt").resolve())!r}).read()
    """
    write("model.py", textwrap.dedent(source) + BOWL)
    write("data/a.txt", "1")
    write("data/b.txt", "2")
    assert submit_here(job=own_job("sphere")).code == 0
    assert submit_here(job=own_job()).code == 0
    write("runs.csv", "function,dimension,error\nsphere,2,1.5\n")
    defarm.import_runs("runs.csv", "results/job", "Rival", budget=20)
    warnings = exported()
    for words in (
        "data/b.txt, which was not read",
        "the folder that code/model.py names by its absolute path",
        "the code behind 1 imported run of Rival",
        "a job for 2 trials of de",
    ):
        assert f"lacks {words}" in warnings
        assert f"- {words}" in readme()


def test_imported_runs_alone_are_only_checked(exported):
    write("runs.csv", "function,dimension,error\nsphere,2,1.5\n")
    defarm.import_runs("runs.csv", "results/job", "Rival", budget=20)
    exported()
    (words,) = re.findall(r"^defarm (.*?) +#", readme(), re.MULTILINE)
    assert command(*words.split()).code == 0
