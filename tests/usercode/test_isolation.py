"""Own code disturbs neither defarm nor other trials, and runs as it was submitted."""

import decimal
import itertools
import logging
import os
import signal
import socket
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_same_results,
    best_values,
    command,
    finish,
    needs_a_shell,
    not_on_windows,
    own_job,
    start,
    state,
    submit_here,
    write,
)

import defarm
from defarm.farm import submission
from defarm.farm.placement import Placement
from defarm.farm.preparation import prepare
from defarm.farm.worker import Order, work
from defarm.system.temporary import holding_shared_folders
from defarm.trial.cell import FailureKind, Trial
from defarm.trial.runner import Runner
from defarm.trial.services import Services
from defarm.usercode.provenance.shared_files import FileClaim

SCRIPT = """
    import argparse, decimal, logging, multiprocessing, os, random, signal, sys, warnings
    import numpy as np

    parser = argparse.ArgumentParser()
    parser.add_argument("--centre", type=float, default=0.5)
    centre = parser.parse_args().centre
    os.chdir(os.path.dirname(os.path.abspath(__file__)))
    os.environ["FITTING"] = "1"
    warnings.simplefilter("error")
    np.seterr(all="raise")
    decimal.getcontext().rounding = decimal.ROUND_DOWN
    logging.basicConfig(filename="fit.log", level=logging.INFO)
    multiprocessing.set_start_method(multiprocessing.get_all_start_methods()[0])
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    noise = np.random.normal(size=3) + np.random.default_rng().random() + random.Random().random()

    def loss(x):
        logging.info("called")
        assert np.geterr()["under"] == "raise" and warnings.filters[0][0] == "error"
        assert os.environ["FITTING"] and os.path.exists("model.py")
        return ((x - centre) ** 2).sum() + noise.sum() + random.random()
"""


def settings():
    logs = (logging.root.level, logging.root.handlers[:], signal.getsignal(signal.SIGTERM))
    python = (os.getcwd(), sys.argv[:], sys.path[:], dict(os.environ), warnings.filters[:])
    return (
        logs,
        python,
        decimal.getcontext().rounding,
        np.geterr(),
        np.random.get_state()[1].tolist(),
    )


def test_an_import_has_no_effect_on_defarm_and_the_same_in_every_process(here):
    write("fit/model.py", SCRIPT)
    defarm.submit(own_job("sphere"), "warm", in_process=True)  # libraries add filters of their own
    own_job("fit/model.py:loss", "files = []")
    before = settings()
    defarm.submit("job.toml", in_process=True)
    assert settings() == before
    assert Path("fit/fit.log").read_text().count("called") == 40 + 1  # to ask about its noise
    own_job("fit/model.py:loss", "files = []\ntimeout = 60")
    assert "Warning" not in submit_here("--out", "child").err
    assert_same_results("results/job", "child")


def test_models_and_algorithms_keep_their_own_siblings_and_folders(here):
    late = "import importlib, os\nos.chdir(os.path.dirname(__file__))\n"
    late += "K = lambda: importlib.import_module('physics').K + int(open('k.txt').read())\n"
    for folder, level in {"a": 100, "b": 7, "c": 1}.items():
        write(f"{folder}/physics.py", f"K = {level}")
        write(f"{folder}/k.txt", f"{level}")
        write(f"{folder}/model.py", late + "loss = lambda x: K()")
    search = "def go(run, x, rng):\n    run.evaluate(x)\n    assert K() == 2\n    run.evaluate(x)"
    write("c/model.py", late + search)
    job = own_job(["a/model.py:loss", "b/model.py:loss"])
    write(job, job.read_text().replace("'de'", "['de', 'c/model.py:go']"))
    assert submit_here().code == 0
    assert best_values() == [200, 200, 14, 14] * 2
    write("c/k.txt", "2")
    assert [entry["name"] for entry in state()["stale"]] == ["c/model.py:go"]


@pytest.mark.parametrize(
    "model",
    [
        "n = 0\ndef loss(x):\n    global n\n    n += 1\n    return n",
        "class M:\n    seen = []\n    def __call__(self, x):\n        self.seen.append(1)\n"
        "        return len(self.seen)\nloss = M()",
        "steps = (n for n in range(1, 999))\nloss = lambda x: next(steps)",
        "import numpy as np\nY = np.zeros(1)\nloss = lambda x: np.add(Y, 1, out=Y)[0]",
        "def loss(x):\n    import late\n    late.seen.append(1)\n    return len(late.seen)",
    ],
)
def test_each_trial_finds_the_model_as_new(here, model):
    own_job(top="seeds = 3")
    write("model.py", model)
    write("late.py", "seen = []")
    assert submit_here().code == 0
    assert best_values() == [1, 1, 1]


def test_a_model_that_keeps_no_state_is_imported_once(here):
    own_job(top="seeds = 5")
    write(
        "model.py",
        """\
        import numpy
        Y = numpy.ones(2)
        print('imported')
        loss = lambda x: x @ Y
        """,
    )
    assert submit_here().err.count("imported") == 2  # to check the job, and to run it


def test_a_generator_without_a_seed_repeats_and_differs_between_trials(here):
    own_job(top="seeds = 3")
    write(
        "model.py",
        """\
        import numpy
        rng = numpy.random.default_rng()
        loss = lambda x: rng.random()
        """,
    )
    submit_here()
    assert len(set(best_values())) == 3
    assert command("verify", "results/job").code == 0


READS = """
    import importlib, pathlib
    here = pathlib.Path(__file__).parent
    def loss(x):
        %s
        declared = int((here / "a.txt").read_text()) + int(open("b.txt").read())
        return declared + int((here / "other.txt").read_text()) + importlib.import_module("k").K
"""


@pytest.fixture
def reading(here):
    for name in ("a.txt", "b.txt", "other.txt"):
        write(name, "1")
    write("k.py", "K = 1")
    own_job(block="files = ['a.txt', 'b.txt']")


@pytest.mark.parametrize("timeout", ["", "timeout = 60"])
@pytest.mark.parametrize("edited", ["a.txt", "b.txt", "k.py", "model.py"])
def test_a_run_uses_code_and_declared_files_as_submitted(reading, edited, timeout):
    own_job(block=f"files = ['a.txt', 'b.txt']\n{timeout}")
    write("model.py", READS % "")
    prepared = prepare("job.toml", None, None, None)
    write(edited, "K = 9" if edited.endswith(".py") else "9")
    submission.submit(prepared, Placement(in_process=True))
    assert best_values() == [4, 4]
    assert state()["stale"][0]["reasons"] == [f"{edited} has changed"]


@not_on_windows("its editor listens on a Unix socket")
@pytest.mark.parametrize(("edited", "values"), [("a.txt", [-4, -4]), ("other.txt", [-12, -12])])
def test_an_edit_in_the_middle_of_a_trial(reading, edited, values):
    def editor(listener):
        """Saves the file during the model's eighth call."""
        for call in itertools.count(1):
            with suppress(OSError), listener.accept()[0]:
                if call == 8:
                    Path(edited).write_text("9")
                continue
            return

    waits = "s = socket.socket(socket.AF_UNIX); s.connect('editor'); s.recv(1); s.close()"
    write("model.py", READS % f"import socket; {waits}" + "    f = lambda x: -loss(x)")
    own_job("model.py:f", "files = ['a.txt', 'b.txt']")
    with socket.create_server("editor", family=socket.AF_UNIX) as listener:
        threading.Thread(target=editor, args=[listener], daemon=True).start()
        ended = submit_here()
        listener.shutdown(socket.SHUT_RDWR)
    assert best_values() == values
    assert "stale" in ended.err
    assert edited in ended.err
    assert state()["stale"][0]["trials"] == (2 if edited == "a.txt" else 1)


def test_declared_files_have_a_limit(here):
    write("model.py", "loss = lambda x: 1")
    os.truncate(write("large.bin", ""), 251_000_000)
    own_job(block="files = ['large.bin']")
    assert "large.bin they are past the limit of 250 MB" in submit_here().err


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
def test_two_commands_that_share_a_file_store_no_wrong_value(here):
    # Each waits within its first call, when it has claimed the file, until the other has too.
    meet = "sh('touch here$PPID; until [ $(ls here* | wc -l) = 2 ]; do sleep 0.01; done'); "
    write("model.py", WRAPPER % ("np.savetxt('in.txt', [x @ x]); " + meet + SLOW))
    both = [start("submit", own_job(top="seeds = 1"), "--in-process", "--out", n) for n in "ab"]
    assert [finish(process).code for process in both] == [1, 1]
    for folder in "ab":
        assert assert_true_values(folder) == 0
        assert "in.txt too; set scratch = true" in command("status", folder).out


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
        from defarm.usercode.provenance.shared_files import FileClaim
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
        from defarm.usercode.provenance.shared_files import FileClaim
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
    assert "in.txt too; set scratch = true" in state()["failures"][0]["error"]
    assert 99 in pd.read_parquet("results/job/earlier/void")["value"].tolist()

    assert command("rerun", "results/job", "--in-process").code == 0
    calls = defarm.load("results/job").calls()
    assert calls["value"].tolist() == [x @ x for x in calls["x"]]


def test_a_file_that_scratch_lacks_is_explained(here):
    write("y.txt", "1")
    write("model.py", "loss = lambda x: float(open('y.txt').read())")
    own_job(block="scratch = true")
    assert submit_here().code == 1
    assert "scratch folder holds only what `files` lists" in state()["failures"][0]["error"]


def test_a_callable_whose_trials_share_its_state_is_pointed_out(here, capsys):
    noise = np.random.default_rng(1)
    problems = {"functions": lambda x: noise.random(), "bounds": [(0, 1)], "budget": 50}
    job = {"algorithms": "de", "seeds": 2, "problems": problems}
    apart = defarm.submit(job | {"timeout": 60}, "apart", in_process=True).trials["best_value"]
    assert apart[0] == apart[1]
    assert "has changed while it ran" not in capsys.readouterr().err
    defarm.submit(job, "together", in_process=True)
    assert "has changed while it ran" in capsys.readouterr().err
