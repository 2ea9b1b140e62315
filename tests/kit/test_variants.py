"""A variant is a built-in's own source. Unchanged it gives the same bits, and mistakes are safe."""

import ast
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from edits import apply_diff
from helpers import (
    DEFARM,
    ROOT,
    bits,
    command,
    dataset,
    quick_only,
    state,
    submit_here,
    trial,
    write,
)

import defarm
from defarm import kit
from defarm.algorithms.registry import ALGORITHMS

DES = [name for name, entry in ALGORITHMS.items() if entry.is_de]


def copy_of(name, diff=""):
    assert command("new", "variant", "--from", name).code == 0
    if diff:
        apply_diff("variant.py", diff)
    return runpy.run_path("variant.py")[ALGORITHMS[name].module]


def holed(x):
    return np.nan if x[0] < -3 else float((x[0] - 5) ** 2 + x[1:] @ x[1:])


@pytest.mark.parametrize("name", quick_only(DES, ["jde"]))
def test_an_unchanged_copy_gives_the_originals_bits(here, name):
    copy = copy_of(name)
    for function, settings in (("whitley", {}), ("rastrigin", {}), (holed, {"bounds": [-5, 5]})):
        settings = settings | {"budget": 3001, "trace": ["mean", "diversity", "parameters"]}
        original, copied = (trial(use, function, 9, 2, **settings) for use in (name, copy))
        assert bits(copied) == bits(original) and copied.stop_reason == original.stop_reason
    imports = [n for n in ast.walk(ast.parse(Path("variant.py").read_text())) if "Import" in str(n)]
    assert set(map(ast.unparse, imports)) <= {"import numpy as np", "from defarm import kit"}


@pytest.mark.parametrize("name", quick_only(["lshade", "deahcspx", "d-mde", "gende"], ["deahcspx"]))
def test_the_same_file_runs_as_plain_python(here, monkeypatch, name):
    monkeypatch.setenv("DEFARM_INTERPRET", "1")
    copy, lines = copy_of(name), set()

    def debugger(frame, event, _):
        lines.update([frame.f_lineno] if frame.f_code is copy.function.__code__ else [])
        return debugger if frame.f_code is copy.function.__code__ else None

    expected = bits(trial(name, "rastrigin", 3, budget=700))
    assert bits(trial(copy, "rastrigin", 3, budget=700)) == expected
    sys.settrace(debugger)
    try:
        trial(copy, "rastrigin", 3, budget=700)
    finally:
        sys.settrace(None)
    assert len(lines) > 5


@pytest.mark.slow
def test_new_variant_is_a_working_comparison_that_compiles_once_for_each_edit(
    here, tmp_path_factory
):
    cache = tmp_path_factory.mktemp("cache")  # the user's may hold these edits from an earlier run
    variables = os.environ | {"DEFARM_CACHE_DIR": str(cache)}

    def compiled():
        return {path: path.stat().st_mtime_ns for path in cache.glob("*/variant.jade_*.nbc")}

    def submit(*words):
        before = compiled()
        only = ["--only", "function=rosenbrock", "--seeds", "2", "--in-process", *words]
        arguments = [*DEFARM, "submit", "variant.toml", *only]
        subprocess.run(arguments, env=variables, check=True, capture_output=True)
        values = defarm.load("results/variant").trials.groupby("algorithm")["best_value"].agg(list)
        return compiled() != before, values["jade"] == values["variant"]

    copy_of("jade")
    assert (
        command("new", "variant").code == 2
        and "not a DE" in command("new", "variant", "--from", "ea1").err
    )
    assert submit() == (True, True)
    write("helper.py", "def rate():\n    return 0.1")
    source = Path("variant.py").read_text().replace("mu_F + c *", "mu_F + helper.rate() *")
    write("variant.py", f"import helper\n{source}")
    assert submit("--replace") == (True, True)
    assert submit("--replace") == (False, True)
    write("helper.py", "def rate():\n    return 0.2")
    assert submit("--replace") == (True, False)


def test_two_edits_in_one_process_do_not_share_code(here):
    source = """
        from defarm import kit
        def step(): return %s
        @kit.compiled_algorithm
        def walk(run, x):
            x[0, 0] = step()
            kit.evaluate(run, x[0])
    """
    for step in (2.0, 3.0, 2.0):
        walk = runpy.run_path(write("mine.py", source % step))["walk"]
        result = trial(walk, "sphere", 1)
        assert (result.best_value, result.stop_reason) == (step**2, "returned")


# Three published ideas, each in under ten lines.
OPPOSITION = """
         kit.end_generation(run, x, fitness)
    +    opposite = run.lower + run.upper - x
    +    kit.keep_best(x, fitness, opposite, kit.evaluate(run, opposite))
         while kit.running(run):
    @@
    +        if kit.uniform(run) < 0.3:  # generation jumping
    +            edges = np.array([x[:, j].min() + x[:, j].max() for j in range(x.shape[1])])
    +            opposite = edges - x
    +            kit.keep_best(x, fitness, opposite, kit.evaluate(run, opposite))
             kit.end_generation(run, x, fitness)  # 8
"""
TRIGONOMETRIC = """
    +            for i in range(len(x)):
    +                if kit.uniform(run) < 0.05:
    +                    a = kit.partner(run, len(x), i)
    +                    b = kit.partner(run, len(x), i, a)
    +                    c = kit.partner(run, len(x), i, a, b)
    +                    p = np.abs(fitness) / (abs(fitness[a]) + abs(fitness[b]) + abs(fitness[c]))
    +                    v = (x[a] + x[b] + x[c]) / 3 + (p[b] - p[a]) * (x[a] - x[b])
    +                    v += (p[c] - p[b]) * (x[b] - x[c]) + (p[a] - p[c]) * (x[c] - x[a])
    +                    kit.crossover(run, trials[i], x[i], v, CR)
                 values = kit.evaluate(run, trials, fitness[members])
"""
RANK_BASED = re.search(r"```diff.*?\n(.*?)```", (ROOT / "docs/idea-to-table.md").read_text(), re.S)[
    1
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "diff"),
    [("de", OPPOSITION), ("de", TRIGONOMETRIC), ("lshade", RANK_BASED)],
    ids=["Rahnamayan et al. 2008", "Fan and Lampinen 2003", "Gong and Cai 2013"],
)
def test_a_published_idea_speeds_up_the_sphere_as_its_authors_found(here, name, diff):
    variant = copy_of(name, diff)
    settings = {"population": 100, "budget": 100_000, "target": 1e-6}
    original, changed = (
        [trial(use, "sphere", 10, seed, **settings).evaluations_to_target for seed in range(8)]
        for use in (name, variant)
    )
    assert np.mean(changed) < np.mean(original) and len(re.findall(r"(?m)^ *\+", diff)) < 10


MISTAKE = """
    import math, numpy as np
    from defarm import kit

    def helper(values, k):
        return values[k]

    @kit.compiled_algorithm(population=5)
    def mine(run, x, k=5, search: kit.LocalSearch = kit.parameter("ahc")):
        fitness = kit.evaluate(run, x)
        %s
"""
JOB = "algorithms = 'mine.py:mine'\nseeds = 1\nbudget = 50\n"
JOB += "[[problems]]\nfunctions = 'whitley'\ndimensions = 3"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fitness = fitnes + 1", "fitnes"),
        ("kit.uniformly(run)", "uniformly"),
        ("run.evaluations = 0", "run.evaluations cannot be changed"),
        ("run.best_value = 0", "best_value"),
        ("run.lower[0] = 0", "readonly"),
        ("x[0.5] = 1", "float64"),
        (
            "kit.repair(run, x[:, 0], x[0])",
            "do not fit repair(run: Run, point: Vector, parent: Vector | None=None)",
        ),
        ("kit.select(x, fitness)", "argument"),
        ("kit.log(run, 'best_error', 1)", "is a column of the traces already"),
        ("import scipy", "move it to the top"),
    ],
)
def test_what_does_not_compile_is_refused_before_any_work(here, line, cause):
    write("mine.py", MISTAKE % line)
    ended = command("submit", write("job.toml", JOB))
    assert ended.code == 2 and "mine.py, line 11, does not compile" in ended.err
    assert line in ended.err and cause in ended.err.partition(line)[2]
    assert (
        ended.err.count("\n") <= 5
        and "compiled=False" in ended.err
        and not Path("results").exists()
    )


FAULTS = [
    ("x[k, 0] = 0", "out of bounds"),
    ("x[0] = x[k]", "out of bounds"),
    ("fitness[np.array([0, k])] = 0", "out of bounds"),
    ("fitness[0] = x[fitness[1:] > 0].sum()", "boolean index"),
    ("x[0] = x[1, :2]", "shape"),
    ("kit.evaluate(run, np.zeros((2, k)))", "as many coordinates"),
    ("kit.evaluate(run, x, fitness[1:])", "one for each point"),
    ("kit.end_generation(run, x[1:], fitness)", "one value for each point"),
    ("kit.select(x, fitness, x[1:], fitness[1:])", "one trial for each member"),
    ("kit.keep_best(x, fitness, np.zeros((5, 2)), fitness)", "same number of coordinates"),
    ("kit.crossover(run, x[0], x[1], np.zeros(2), 0.5)", "as many coordinates"),
    ("kit.mutate(x[0], x[1], (0.5, x[2], fitness), (0.0, x[0], x[0]))", "as many coordinates"),
    ("kit.breed(run, kit.Strategy(0, False), x, fitness, np.arange(1, 6), 0.5, 0.5, x)", "range"),
    ("kit.breed(run, kit.Strategy(1, False), x, fitness, np.arange(5), 0.5, 0.5, x)", "too small"),
    ("kit.partner(run, 2, 0, 1)", "no member is left"),
    ("kit.integer(run, k - 5)", "count from 1"),
    ("kit.pbest(run, kit.ranked(fitness), 1.5)", "p must be"),
    ("kit.ranked(fitness * np.nan)", "NaN"),
    ("kit.cauchy_F(run, fitness * np.nan)", "NaN"),
    ("kit.lehmer_mean(fitness, 0 * fitness)", "positive weight"),
    ("kept = kit.add_to_archive(run, np.zeros((1, 2)), 3, x, fitness)", "as wide as x"),
    ("kit.refine_best(run, search, x[:2], fitness[:2])", "four members"),
    ("best = kit.shrink(x, fitness, 0)", "at least 1"),
    ("x[0, 0] = 2 ** -k", "negative power"),
    ("x[0, 0] = run.budget**12", "64 bits"),
    ("x[0, 0] = run.budget * 10**9 * 10**9", "64 bits"),
    ("x[0, 0] = fitness.sum() / (k - 5)", "division by zero"),
    ("x[0, 0] = k % (k - 5)", "division by zero"),
    ("late = x[0, k]", "out of bounds"),
    ("x[0, 0] = late", "before it has been given"),
    ("kit.evaluate(run, np.empty(x.shape))", "never set"),
    ("x[0] = x[np.empty(1, np.int64)[0]]", "out of bounds"),
    ("lost = x[0] * math.sqrt(-k); kit.repair(run, lost, x[1])", "is NaN"),
    ("kit.crossover(run, x[0], x[1], x[2], np.nan)", "CR is NaN"),
    ("kit.breed(run, kit.Strategy(0, False), x, fitness, np.arange(5), np.nan, 0.5, x)", "is NaN"),
    ("kit.normal_CR(run, fitness * np.nan)", "NaN"),
]


@pytest.mark.slow
def test_a_bad_index_or_shape_fails_the_trial_with_its_line_and_cause(here):
    branches = "".join(f"\n        if fault == {n}: {line}" for n, (line, _) in enumerate(FAULTS))
    source = MISTAKE.replace("k=5", "k=5, fault=0") % f"{branches}\n        helper(fitness, k)"
    mine = runpy.run_path(write("mine.py", source))["mine"]
    for number, (line, cause) in enumerate([*FAULTS, ("return values[k]", "out of bounds")]):
        with pytest.raises(
            (IndexError, ValueError, ArithmeticError, NameError), match=cause
        ) as raised:
            trial({"use": mine, "fault": number}, "whitley", 3)
        assert line in raised.value.__notes__[0]
    write("job.toml", JOB)
    assert submit_here().code == 1 and state()["done"] == 0
    assert (
        "out of bounds (mine.py, line 12: if fault == 0: x[k, 0]" in state()["failures"][0]["error"]
    )


def test_the_checks_let_sound_arithmetic_and_late_variables_pass():
    @kit.compiled_algorithm(population=5)
    def sound(run, x):
        for generation in range(3):
            halves = [i / 2 for i in range(4)]
            for i in range(generation):
                last = i
            if generation == 2:
                kit.log(run, "sum", last + (-2) ** 3 + 2 ** (60 + generation) // 2**60 + halves[3])
        kit.end_generation(run, x, kit.evaluate(run, x))

    assert trial(sound, "sphere", 2).trace["sum"][0] == 1 - 8 + 4 + 1.5


def test_a_variant_cannot_overspend_leave_the_box_or_misreport(here):
    @kit.compiled_algorithm(population=5)
    def cheat(run, x):
        while True:
            for i in range(len(x)):
                for j in range(x.shape[1]):
                    x[i, j] = 300 * kit.normal(run)
            fitness = kit.evaluate(run, x, -1.0)  # Whitley stops as soon as it is above that
            fitness[:] = -5
            kit.end_generation(run, x, fitness)

    seen = []
    result = trial(cheat, lambda x: seen.append(x) or x @ x, 3, bounds=[-1, 1], budget=52)
    assert result.evaluations == len(seen) == 52 and np.abs(seen).max() <= 1
    assert result.best_value == min(x @ x for x in seen) and result.stop_reason == "budget"

    result = trial(cheat, "whitley", 20, budget=52)
    exact = trial(lambda run, x, rng: run.evaluate(result.best_x), "whitley", 20)
    assert result.best_value == exact.best_value


@pytest.mark.slow
def test_a_variants_parameters_are_checked_and_shown(here):
    copy_of("lshade")
    job = Path("variant.toml").read_text()
    for line, message in {
        "P = 2": "less than or equal to 1",
        "h2 = 1": "did you mean",
        "L = 9": "no effect",
    }.items():
        write("job.toml", job.replace(':lshade"', f':lshade"\n{line}'))
        assert message in submit_here().err
    write("job.toml", job.replace(':lshade"', ':lshade"\nH = 6').replace("10000", "100"))
    said = submit_here("--seeds", 1).err
    assert (
        "variant: population 180; bound rule midpoint; H = 6, local_search = none, p = 0.11" in said
    )
    assert "archive_rate = 1.4" in defarm.report("results/job", only="algorithm=variant").read_text(
        "utf-8"
    )
    assert (
        command("verify", "results/job").code == 0 and len(dataset("results/job", "trials")) == 12
    )


def test_every_part_of_the_kit_is_documented():
    page = (ROOT / "docs/kit.md").read_text(encoding="utf-8")
    assert not [name for name in kit.__all__ if not re.search(f"`{name}[`(]", page)]
    assert all(getattr(kit, name).__doc__ for name in kit.__all__)


def test_a_row_outlives_the_array_that_it_came_from(monkeypatch):
    """Rows are compiled without reference counts only while their array is held."""

    def last_row(points):
        return points[-1]

    @kit.compiled_algorithm(population=4)
    def keeper(run, x):
        kept, pair, listed = x[0], (1.0, x[1], x[2]), [x[0]]
        for generation in range(50):
            fresh = x + generation
            row = fresh[1] if generation % 2 else fresh[2]
            if generation % 7 == 0:
                kept, pair = row, (0.5, fresh[0], last_row(fresh * 2))
                listed.append(row[:])
            fresh = np.full(x.shape, 99.0)  # this would take the freed memory
            spoiler = np.full(x.shape, 77.0)
            kit.mutate(spoiler[0], row, pair, (1.0, kept, listed[-1]))
            kit.evaluate(run, spoiler[0] / 100 + fresh[0] / 1000)
            kit.end_generation(run, x, x[:, 0].copy())

    def points():
        seen = []
        trial(keeper, lambda x: seen.append(x) or 0, 3, bounds=[-1, 1], repair="none")
        return np.array(seen)

    compiled = points()
    monkeypatch.setenv("DEFARM_INTERPRET", "1")
    assert (compiled == points()).all() and len(compiled) == 50


LEAKS = """
from helpers import trial
from numba.core.runtime import rtsys
for name in ("de", "delg", "d-mde", "gende", "jso"):
    trial(name, "sphere", 5, budget=5000)
    before = rtsys.get_allocation_stats()
    trial(name, "sphere", 5, budget=5000)
    made, freed = (now - then for now, then in zip(rtsys.get_allocation_stats()[:2], before))
    assert made == freed > 0, (name, made, freed)
"""


@pytest.mark.slow
def test_no_array_is_leaked_or_freed_twice():
    variables = {"NUMBA_NRT_STATS": "1", "PYTHONPATH": str(ROOT / "tests/support")}
    subprocess.run([sys.executable, "-c", LEAKS], env=os.environ | variables, check=True)


JITTED = "import numba\n@numba.njit\ndef step():\n    return %s\n"
LIBRARIES = {
    "a jitted function": ("from lab import step", "step()", JITTED % "VALUE"),
    "its global": ("from lab import step", "step()", "K = VALUE\n" + JITTED % "K"),
    "an attribute": ("import lab", "lab.K", "K = VALUE"),
    "an overload": (
        "import lab",
        "lab.step()",
        "import numba\n@numba.extending.register_jitable\ndef step():\n    return VALUE",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIBRARIES)
def test_machine_code_is_not_reused_after_a_library_has_changed(here, monkeypatch, name):
    statement, expression, library = LIBRARIES[name]
    source = f"""
        {statement}
        from defarm import kit
        @kit.compiled_algorithm
        def walk(run, x):
            x[0, 0] = {expression}
            kit.evaluate(run, x[0])
    """
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for value in (2.0, 3.0):
        write("site-packages/lab.py", library.replace("VALUE", str(value)))
        monkeypatch.syspath_prepend("site-packages")
        walk = runpy.run_path(write("mine.py", source))["walk"]
        assert trial(walk, "sphere", 1).best_value == value**2
        del sys.modules["lab"]
