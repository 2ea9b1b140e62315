import functools
import json
import random
import runpy
import sys
import types

import numba
import numpy as np
import pytest
from helpers import ROOT, bits, command, dataset, trial, write

import defarm
from defarm.own.callables import from_callable

BOX = {"bounds": [-5, 5], "budget": 1500, "population": 20}


def sphere(x):
    return x[0] * x[0] + x[1] * x[1] + x[2] * x[2]


@pytest.mark.parametrize("algorithm", ["de", "deahcspx", "g-mde", "lshade"])
def test_scalar_batch_and_compiled_objectives_give_one_trace(algorithm):
    batch = defarm.objective(batch=True)(lambda points: sphere(points.T))
    scalar = bits(trial(algorithm, sphere, 3, **BOX))
    assert bits(trial(algorithm, batch, 3, **BOX)) == scalar
    assert bits(trial(algorithm, COMPILED, 3, **BOX)) == scalar


COMPILED = numba.njit(sphere)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_partly_undefined_objective_is_optimised(bad):
    result = defarm.minimize(
        lambda x: bad if x[0] < 0 else sphere(x - 1), [(-5, 5)] * 3, budget=5000
    )
    assert 0 <= result.fun < 1e-8 and result.x == pytest.approx([1, 1, 1], abs=1e-3)


def test_the_argument_may_be_changed_or_kept():
    kept = []

    def vandal(x):
        value = sphere(x)
        x[:] = 99
        return value

    def hoarder(x):
        kept.append((x, x.copy()))
        return sphere(x)

    plain = bits(trial("de", sphere, 3, **BOX))
    assert bits(trial("de", vandal, 3, **BOX)) == bits(trial("de", hoarder, 3, **BOX)) == plain
    assert len(kept) == 1500 and all((x == copy).all() for x, copy in kept)


@pytest.mark.parametrize(
    "noisy",
    [
        lambda x: np.random.rand(),
        lambda x: random.random(),
        numba.njit(lambda x: np.random.rand()),
        defarm.objective(rng=True)(lambda x, rng: rng.random()),
    ],
)
def test_noise_repeats_per_trial(noisy):
    state = random.getstate()
    first, other, again = (trial("de", noisy, 3, seed, **BOX).best_value for seed in (0, 1, 0))
    assert first == again != other and random.getstate() == state


def test_maximising_with_a_counted_gradient():
    calls = []

    def slopes(x):
        calls.append("gradient")
        return -2 * x

    @defarm.objective(bounds=[(-5, 4)] * 3, optimum=7, maximize=True, gradient=slopes)
    def hill(x):
        calls.append("value")
        return 7 - sphere(x)

    result = defarm.minimize(hill, algorithm="mde", target=1e-9)
    assert result.success and result.fun == pytest.approx(7) and result.nfev == len(calls) < 60
    assert "gradient" in calls and (result.trace["best_error"] >= 0).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: None, "one number, not the NoneType"),
        (lambda x: "1.0", "not the str"),
        (lambda x: 1j, "not the complex"),
        (lambda x: x, r"shape \(3,\)"),
        (defarm.objective(batch=True)(lambda x: 1.0), "one number per row"),
        (lambda x: np.nan, "none of 100 evaluations gave a finite value"),
        (lambda x: {}["absent"], "absent"),
    ],
)
def test_wrong_answers_are_errors(function, message):
    with pytest.raises((TypeError, ValueError, ArithmeticError, KeyError), match=message):
        defarm.minimize(function, [(0, 1)] * 3, budget=100)


def test_an_own_algorithm_cannot_overspend_or_misreport():
    seen, given = [], []

    def greedy(run, population, rng, reach):
        given.append(population.copy())
        while True:
            try:
                values = run.evaluate(rng.uniform(-reach, reach, (7, 3)))
            except Exception:
                continue
            values[:] = -1

    def f(x):
        seen.append(x)
        return sphere(x)

    result = trial({"use": greedy, "reach": 9}, f, 3, **BOX | {"budget": 50})
    assert result.evaluations == len(seen) == 50 and np.abs(seen).max() <= 5
    assert result.best_value == min(map(sphere, seen))
    assert result.trace["evaluations"].tolist() == [20, 40, 50]
    seen.clear()
    assert trial("de", f, 3, **BOX).init_digest == result.init_digest
    assert (given[0] == seen[:20]).all()


def test_an_own_algorithm_may_return_early():
    result = trial(lambda run, x, rng: run.evaluate(x[0]), "cec2005_f7", 10)
    assert (result.evaluations, result.stop_reason) == (1, "returned")


@pytest.mark.parametrize("name", ["scipy_de", "cma_es"])
def test_the_wrapped_optimisers_work(name):
    algorithm = runpy.run_path(ROOT / "jobs/outside.py")[name]
    result = defarm.minimize(sphere, [(-5, 5)] * 3, algorithm=algorithm, budget=1500)
    assert result.fun < 1e-6 and result.nfev == 1500


JOB = """
    algorithms = "de"
    seeds = %d
    budget = 60
    [[problems]]
    functions = ["%s", "sphere"]
    dimensions = 2
    bounds = [-1, 1]
"""


def state(folder="results/job"):
    return json.loads(command("status", folder, "--json").out)


def test_an_edit_is_rerun_flagged_and_replaced(here):
    write("job.toml", JOB % (6, "code/model.py:loss"))
    write("code/model.py", "def loss(x):\n    from parts import helper\n    return helper.cost(x)")
    write(
        "code/parts/helper.py", "def cost(x):\n    assert x[0] > -0.98, 'too far'\n    return 1.0"
    )
    assert command("submit", "job.toml", "--in-process").code == 1
    first = state()
    assert 0 < first["failed"] < 6 and "helper.py" in first["failures"][0]["traceback"]
    assert "AssertionError: too far" in command("status", "results/job").out

    write("code/parts/helper.py", "def cost(x):\n    return 2.0")
    assert (
        f"{first['failed']} trials to run again"
        in command("rerun", "results/job", "--in-process").err
    )
    own = dataset("results/job", "trials").query("function != 'sphere'")
    assert (own["best_value"] == 2).sum() == first["failed"] and own["source_hash"].nunique() == 2
    assert "mixed versions of function code/model.py:loss" in command("status", "results/job").out

    assert "mixed versions" in command("table", "results/job").err

    only = ["--only", "function=code/model.py:loss"]
    assert command("submit", "job.toml", "--in-process", "--replace", *only).code == 0
    assert (dataset("results/job", "trials")["best_value"] == 2).sum() == 6
    assert not state()["mixed_versions"] and "parts" not in sys.modules


def test_a_package_with_relative_imports_and_a_data_file(here):
    write("job.toml", JOB % (1, "lab.model:loss"))
    write("lab/__init__.py", "")
    write("lab/level.txt", "4")
    write(
        "lab/data.py",
        "import pathlib\nLEVEL = float(pathlib.Path(__file__).with_name('level.txt').read_text())",
    )
    write("lab/model.py", "from .data import LEVEL\nloss = lambda x: LEVEL")
    trials = defarm.submit("job.toml", in_process=True).trials
    assert trials.set_index("function").loc["lab.model:loss", "best_value"] == 4


def test_what_always_fails_is_held_back_and_rerun_after_the_fix(here):
    write("job.toml", JOB % (50, "model.py:loss"))
    write("model.py", "def loss(x):\n    raise ValueError(f'no good at {x[0]}')")
    ended = command("submit", "job.toml", "--in-process")
    assert ended.code == 1 and ended.err.count("held back") == 1
    assert [state()[key] for key in ("done", "failed", "pending")] == [50, 20, 30]
    write("model.py", "def loss(x):\n    return 0")
    assert command("rerun", "results/job", "--in-process").code == 0 and state()["done"] == 100


def test_a_changed_callable_is_noticed_and_an_unchanged_one_is_not(here, capsys):
    def submit(weight):
        problems = {"functions": {"f": lambda x: weight * x[0]}, "bounds": np.array([[0, 1]])}
        defarm.submit(
            {"algorithms": "de", "problems": problems, "seeds": 1, "budget": 60},
            "out",
            in_process=True,
        )
        return "earlier version" in capsys.readouterr().err

    assert [submit(1), submit(1), submit(2)] == [False, False, True]
    assert "call defarm.submit again" in command("rerun", "out").err


EDITED = """
import functools, pathlib, helper, pandas
A, B, C = 1, pandas.Series([1.0]), pathlib.Path("1")
class Model:
    weight = 1
    def part(self): return 1
    def __call__(self, x, *, c=1): return helper.h(x) + sum(A for _ in x) + B[0] + len(C.name)
"""


@pytest.mark.parametrize(
    "edit",
    ["A, B, C = 1", "[1.0]", '("1")', "weight = 1", "return 1", "c=1", "lambda x: 1"],
)
def test_the_hash_of_a_callable_follows_what_it_uses(here, monkeypatch, edit):
    def digest(old, new):
        helper = types.ModuleType("helper")
        helper.__file__ = str(here / "helper.py")
        exec("h = lambda x: 1".replace(old, new), vars(helper))
        monkeypatch.setitem(sys.modules, "helper", helper)
        exec(EDITED.replace(old, new), names := {"__name__": "notebook"})
        return from_callable(names["Model"](), "f").digest

    assert (
        digest("import f", "\nimport f") == digest("", "") != digest(edit, edit.replace("1", "2"))
    )


def test_the_declaration_survives_partial_and_methods():
    declare = defarm.objective(maximize=True, bounds=[(-5, 5)] * 3)

    class Hill:
        @declare
        def __call__(self, x):
            return -sphere(x - 1)

    shifted = functools.partial(declare(lambda x, top: -sphere(x - top)), top=1)
    for f in (shifted, Hill(), Hill().__call__):
        assert defarm.minimize(f, budget=3000).x == pytest.approx([1, 1, 1], abs=1e-3)


def test_a_helper_on_a_path_that_the_file_adds_is_part_of_it(here):
    write("job.toml", JOB % (1, "model.py:loss"))
    write("model.py", "import sys\nsys.path.append('lib')\nfrom common import loss")
    for value in (1, 2):
        write("lib/common.py", f"loss = lambda x: {value}")
        trials = defarm.submit("job.toml", in_process=True, replace=True).trials
        assert trials["best_value"][0] == value
