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
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    assert_same_results,
    best_values,
    command,
    not_on_windows,
    own_job,
    state,
    submit_here,
    write,
)

import defarm
from defarm.farm import submission
from defarm.farm.placement import Placement
from defarm.farm.preparation import prepare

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


def test_a_callable_whose_trials_share_its_state_is_pointed_out(here, capsys):
    noise = np.random.default_rng(1)
    problems = {"functions": lambda x: noise.random(), "bounds": [(0, 1)], "budget": 50}
    job = {"algorithms": "de", "seeds": 2, "problems": problems}
    apart = defarm.submit(job | {"timeout": 60}, "apart", in_process=True).trials["best_value"]
    assert apart[0] == apart[1]
    assert "has changed while it ran" not in capsys.readouterr().err
    defarm.submit(job, "together", in_process=True)
    assert "has changed while it ran" in capsys.readouterr().err
