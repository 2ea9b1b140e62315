"""A model that passes data through a fixed file never reads another trial's numbers."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from helpers import (
    best_values,
    command,
    finish,
    needs_a_shell,
    own_job,
    start,
    state,
    submit_here,
    wait_for,
    write,
)

import defarm
from defarm.farm.preparation import prepare
from defarm.farm.worker import Order, work
from defarm.system.temporary import holding_shared_folders
from defarm.trial.cell import FailureKind, Trial
from defarm.trial.runner import Runner
from defarm.trial.services import Services
from defarm.usercode.provenance.claims import FileClaim, first_in_use

WRAPPER = """
    import os, shutil, subprocess, tempfile, uuid
    import numpy as np

    def sh(line, **options):
        return subprocess.check_output(line, shell=True, **options)

    def through(path, x):
        np.savetxt(path, [x @ x])
        return float(sh(f"cat {path}"))

    def in_a_temporary_folder(x):
        with tempfile.TemporaryDirectory() as folder:
            return through(f"{folder}/in.txt", x)

    def loss(x):
        %s
"""
SHARING = {
    "in.txt": "return through('in.txt', x)",
    "x.npy": "np.save('x.npy', x @ x); return np.load('x.npy')",
    "out.txt": "sh(f'echo {x @ x} > out.txt'); return np.loadtxt('out.txt')",
    "inner.txt": "return float(sh(f'echo {x @ x} > inner.txt; cat inner.txt'))",
    "sim.log": "return float(sh(f'echo {x @ x} > sim.log; tail -1 sim.log'))",
    ".hidden": "return float(sh(f'echo {x @ x} > .hidden; cat .hidden'))",
    "case/*": "return float(sh(f'cd case; echo {x @ x} > a; sleep 0.01; cat a; rm a'))",
    "../elsewhere/a": "return float(sh(f'sh far.sh {x @ x}'))",
    "n1": "loss.n = getattr(loss, 'n', 0) + 1; return float(sh(f'echo 1 > n{loss.n}; echo 1'))",
    "w.db": "import sqlite3; sqlite3.connect('w.db').execute('create table t (v)'); return 1",
    "*": "return float(sh(f'echo {x @ x} > gone.txt; sleep 0.01; cat gone.txt; rm gone.txt'))",
}
NOT_SHARING = [
    "return in_a_temporary_folder(x)",
    "return through(f'in-{os.getpid()}.txt', x)",
    "return through(f'in-{uuid.uuid4().hex[:8]}.txt', x)",
    "print(x, file=open('calls.txt', 'a')); return float(sh(f'date >> all.txt; echo {x @ x}'))",
    "np.savetxt('latest.txt', x); return x @ x",
]


def on_a_worker(*trials):
    with closing(Runner()) as runner:
        return work(Order(list(trials), 60, False, {}), Services(), runner)


def beside_others(line, block=""):
    write("model.py", WRAPPER % line)
    (cell,) = prepare(own_job(block=block), None, None, None).chosen
    return on_a_worker(Trial(cell, 0))


@pytest.mark.parametrize("file", SHARING)
@needs_a_shell
def test_a_fixed_file_is_found_before_any_value_is_kept(here, file):
    os.mkdir("case")
    (here.parent / "elsewhere").mkdir(exist_ok=True)
    write("far.sh", f"W={here.parent}/elsewhere\necho $1 > $W/a; cat $W/a")
    report = beside_others(SHARING[file])
    assert report.chunk is None
    assert report.failures[0].kind is FailureKind.SHARED_FILE
    assert report.failures[0].error == os.path.normpath(here / file)


@pytest.mark.parametrize("line", NOT_SHARING)
@needs_a_shell
def test_logs_and_private_files_do_not_hold_trials_up(here, line):
    assert not beside_others(line).failures


@needs_a_shell
def test_scratch_gives_each_trial_a_folder_with_the_files(here):
    write("solver/run", "#!/bin/sh\ntest ! -e used && cat in.txt\n").chmod(0o755)
    write(
        "model.py",
        """
        import os, pathlib, subprocess
        START = os.getcwd()
        def loss(x):
            print(START, file=open(pathlib.Path(__file__).parent / "folders.txt", "a"))
            pathlib.Path(START, "in.txt").write_text(str(x @ x))
            return float(subprocess.check_output("solver/run"))
        """,
    )
    (cell,) = prepare(own_job(block="files = 'solver'\nscratch = true"), None, None, None).chosen
    assert not on_a_worker(Trial(cell, 0), Trial(cell, 1)).failures
    folders = set(Path("folders.txt").read_text().split())
    assert len(folders) == 2
    assert not any(map(os.path.exists, [*folders, "in.txt"]))
    assert submit_here().code == 0
    assert command("verify", "results/job").code == 0


def assert_true_values(folder):
    trials = defarm.load(folder).trials
    assert trials["best_value"].tolist() == [x @ x for x in trials["best_x"]]
    return len(trials)


SLOW = "np.savetxt('in.txt', [x @ x]); return float(sh('sleep 0.02; cat in.txt'))"


@pytest.mark.slow
@needs_a_shell
def test_on_ray_a_fixed_file_gives_right_values_and_a_hint(here):
    write("model.py", WRAPPER % SLOW)
    ended = finish(start("submit", own_job(top="seeds = 4"), "--workers", 2))
    assert ended.code == 0
    assert assert_true_values("results/job") == 4
    assert f"passes data through {here}/in.txt" in ended.err
    assert "scratch = true" in ended.err


@pytest.mark.slow
@needs_a_shell
def test_two_commands_that_begin_together_store_no_wrong_value(here):
    """Each waits within its first call, when it has written the file, until the other has too."""
    write(
        "model.py",
        """
        import glob, os, pathlib, time
        def loss(x):
            pathlib.Path("in.txt").write_text(str(x @ x))
            pathlib.Path(f"here-{os.getpid()}").touch()
            while len(glob.glob("here-*")) < 2:
                time.sleep(0.01)
            return float(pathlib.Path("in.txt").read_text())
        """,
    )
    both = [start("submit", own_job(top="seeds = 1"), "--in-process", "--out", n) for n in "ab"]
    assert [finish(process).code for process in both] == [1, 1]
    for folder in "ab":
        assert assert_true_values(folder) == 0
        assert "in.txt at the same time" in command("status", folder).out


@pytest.mark.slow
@needs_a_shell
def test_a_running_study_outlasts_a_second_command(here):
    pause = "sh('touch waiting; until [ -e go ]; do sleep 0.01; done'); "
    write("model.py", WRAPPER % ("np.savetxt('in.txt', [x @ x]); " + pause + SLOW))
    job = own_job(top="seeds = 1")
    first = start("submit", job, "--in-process", "--out", "a")
    wait_for(Path("waiting").exists)
    assert finish(start("submit", job, "--in-process", "--out", "b")).code == 1
    Path("go").touch()
    assert finish(first).code == 0
    assert assert_true_values("a") == 1


def test_overlapping_claims_both_learn_of_it_and_a_later_one_is_free():
    with holding_shared_folders():
        first = FileClaim("/overlapping/in.txt")
        assert not first.is_contested()
        second = FileClaim("/overlapping/in.txt")
        assert first.is_contested()
        assert second.is_contested()
        first.release()
        third = FileClaim("/overlapping/in.txt")
        assert third.is_contested()  # the second trial still writes the file
        second.release()
        third.release()
        fourth = FileClaim("/overlapping/in.txt")
        assert not fourth.is_contested()
        fourth.release()


def test_claims_that_are_made_at_the_same_moment_are_all_contested(here):
    barrier = threading.Barrier(2)

    def claim(path):
        barrier.wait()
        mine = FileClaim(path)
        barrier.wait()
        is_contested = mine.is_contested()
        barrier.wait()
        mine.release()
        return is_contested

    paths = [f"{here}/{number}.txt" for number in range(20) for _ in range(2)]
    with holding_shared_folders(), ThreadPoolExecutor(2) as pool:
        assert all(list(pool.map(claim, paths)))


def test_a_claim_comes_before_the_file_is_overwritten(here):
    """This model only writes the file, and so goes on. One that reads it too would have to stop."""
    write(
        "model.py",
        """
        import os
        from defarm.usercode.provenance.claims import FileClaim
        from defarm.usercode.provenance.audit_hook import not_tracked
        def loss(x):
            with not_tracked():
                other = FileClaim(os.path.abspath("in.txt"))
            with open("in.txt", "w") as file:
                with not_tracked():
                    has_learnt = other.is_contested()
                    other.release()
                file.write(str(x))
            return float(has_learnt)
        """,
    )
    own_job(top="seeds = 1")
    assert submit_here().code == 0
    assert list(best_values()) == [1]  # so the other has learnt of it in every call


@pytest.mark.parametrize("block", ["", "on_error = 'worst'", "evaluation_timeout = 60"])
def test_no_call_of_a_contested_trial_is_used_again(here, block):
    """The other command's program spoils call 4, and that command notices only at call 8."""
    write(
        "model.py",
        """
        import os, pathlib, time
        from defarm.usercode.provenance.claims import FileClaim
        from defarm.usercode.provenance.audit_hook import not_tracked
        calls = 0
        def loss(x):
            global calls
            calls += 1
            time.sleep(0.005)
            is_disturbed = "DISTURBED" in os.environ
            pathlib.Path("in.txt").write_text("99" if is_disturbed and calls == 4 else str(x @ x))
            if is_disturbed and calls == 8:
                with not_tracked():
                    FileClaim(os.path.abspath("in.txt")).release()
            return float(pathlib.Path("in.txt").read_text())
        """,
    )
    own_job(block=f"keep_calls = true\n{block}", top="seeds = 1")
    with mock.patch.dict(os.environ, DISTURBED="1"):
        assert submit_here().code == 1
    assert "in.txt at the same time" in state()["failures"][0]["error"]
    assert 99 in pd.read_parquet("results/job/earlier/void")["value"].tolist()

    assert command("rerun", "results/job", "--in-process").code == 0
    calls = defarm.load("results/job").calls()
    assert calls["value"].tolist() == [x @ x for x in calls["x"]]


@contextmanager
def in_use_by_another_command(name):
    Path(name).write_text("theirs")
    with holding_shared_folders():
        claim = FileClaim(os.path.abspath(name))
        claim.mark_in_use()
        try:
            yield claim
        finally:
            claim.release()


BY_PYTHON = "np.savetxt('in.txt', [x @ x]); return np.loadtxt('in.txt')"
BY_A_PROGRAM = "return float(sh(f'echo {x @ x} > in.txt; cat in.txt'))"


@pytest.mark.parametrize(
    ("line", "block"),
    [
        (BY_PYTHON, ""),
        (BY_A_PROGRAM, ""),
        (BY_A_PROGRAM, "scratch = true"),
        (BY_A_PROGRAM, "on_error = 'worst'\nevaluation_timeout = 60"),
    ],
)
@needs_a_shell
def test_a_second_command_stops_before_it_can_disturb_the_first(here, line, block):
    write("model.py", WRAPPER % line)
    own_job(block=block, top="seeds = 1")
    with in_use_by_another_command("in.txt") as other:
        assert submit_here().code == 1
        assert not other.is_contested()
    assert Path("in.txt").read_text() == "theirs"
    assert "in.txt, which this model might disturb" in state()["failures"][0]["error"]


@pytest.mark.parametrize("caught", ["KeyError", "Exception"])
def test_an_import_does_not_overwrite_a_file_in_use(here, caught):
    write(
        "model.py",
        f"""
        import contextlib, pathlib
        with contextlib.suppress({caught}):
            pathlib.Path("in.txt").write_text("the reference design")
        loss = lambda x: x @ x
        """,
    )
    with in_use_by_another_command("in.txt"):
        ended = command("submit", own_job(), "--dry-run")
    assert "in.txt, which this model might disturb" in ended.err
    assert Path("in.txt").read_text() == "theirs"


@pytest.mark.parametrize(
    "line",
    [
        "reference = solve()",
        "import reference",
        "concurrent.futures.ThreadPoolExecutor().submit(solve).result()",
    ],
)
@needs_a_shell
def test_an_import_starts_no_program_near_a_file_in_use(here, line):
    write("solver.py", "import os\nsolve = lambda: os.system('echo ours > in.txt')")
    write("reference.py", "import solver\nvalue = solver.solve()")
    write(
        "model.py",
        f"""
        import concurrent.futures
        from solver import solve
        {line}
        loss = lambda x: x @ x
        """,
    )
    with in_use_by_another_command("in.txt"):
        ended = command("submit", own_job(), "--dry-run")
    assert "in.txt, which this model might disturb" in ended.err
    assert Path("in.txt").read_text() == "theirs"


@needs_a_shell
def test_a_library_may_start_a_program_while_it_is_imported(here, tmp_path_factory):
    libraries = tmp_path_factory.mktemp("environment") / "site-packages"
    libraries.mkdir()
    (libraries / "probing.py").write_text("import os\nos.system('echo 1 > probed.txt')")
    write(
        "model.py",
        f"""
        import sys
        sys.path.append({str(libraries)!r})
        import probing
        loss = lambda x: x @ x
        """,
    )
    with in_use_by_another_command("in.txt"):
        assert command("submit", own_job(), "--dry-run").code == 0
    assert Path("probed.txt").exists()


@needs_a_shell
def test_a_file_in_use_out_of_the_models_reach_stops_nothing(here, tmp_path_factory):
    write("model.py", WRAPPER % "return float(sh(f'echo {x @ x}'))")
    own_job(top="seeds = 1")
    with in_use_by_another_command(tmp_path_factory.mktemp("other") / "in.txt"):
        assert submit_here().code == 0


def test_a_trial_that_passes_data_through_a_file_keeps_others_away(here):
    write(
        "model.py",
        """
        import os, pathlib
        from defarm.usercode.provenance.audit_hook import not_tracked
        from defarm.usercode.provenance.claims import first_in_use
        def loss(x):
            pathlib.Path("in.txt").write_text("1")
            pathlib.Path("in.txt").read_text()
            with not_tracked():
                return float(first_in_use([os.path.abspath("in.txt")]) is not None)
        """,
    )
    own_job(top="seeds = 2")
    with holding_shared_folders():
        assert submit_here().code == 0
        assert first_in_use([os.path.abspath("in.txt")]) is None
    assert best_values() == [1, 1]


@needs_a_shell
def test_a_command_that_came_and_went_within_the_first_call_is_noticed(here):
    write(
        "model.py",
        """
        import os, subprocess
        from defarm.usercode.provenance.audit_hook import not_tracked
        from defarm.usercode.provenance.claims import FileClaim
        calls = 0
        def loss(x):
            global calls
            calls += 1
            subprocess.run(f"echo {x @ x} > in.txt; sleep 0.02", shell=True)
            if calls == 1:
                with not_tracked():
                    FileClaim(os.path.abspath("in.txt")).release()
            return float(subprocess.check_output("cat in.txt", shell=True))
        """,
    )
    own_job(top="seeds = 1")
    assert submit_here().code == 1
    assert "in.txt at the same time" in state()["failures"][0]["error"]


def test_a_file_that_scratch_lacks_is_explained(here):
    write("y.txt", "1")
    write("model.py", "loss = lambda x: float(open('y.txt').read())")
    own_job(block="scratch = true")
    assert submit_here().code == 1
    assert "scratch folder holds only what `files` lists" in state()["failures"][0]["error"]
