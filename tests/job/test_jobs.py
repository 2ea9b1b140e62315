import subprocess
import sys

import pandas as pd
import pytest
from helpers import ROOT, cells, command, needs_data, write

import defarm
from defarm.errors import unknown
from defarm.job.expressions import whole_number
from defarm.job.planning import plan_job
from defarm.job.reading import read_job
from defarm.papers import PAPERS, figures_file
from defarm.trial.cell import count_trials


def job(top="", algorithm="", problem="", functions='["sphere"]', dimensions="[10]", use='"de"'):
    return (
        f"{top}\n[algorithms.A]\nuse = {use}\n{algorithm}\n"
        f"[[problems]]\nfunctions = {functions}\ndimensions = {dimensions}\n{problem}\n"
    )


BAD = [
    (job("seed = 3"), "did you mean 'seeds'"),
    (job(use='"deahcsp"'), "did you mean 'deahcspx'"),
    (job(functions='"rastrign"'), "did you mean 'rastrigin'"),
    (job(functions='"ackley+rotate"'), "did you mean 'rotated'"),
    (job(algorithm='strategy = "rand/3/bin"'), "did you mean 'rand/"),
    (job(problem='repair = "reflekt"'), "did you mean 'reflect'"),
    (job(algorithm="seeds = 3"), "belongs at the top"),
    (job('functions = ["sphere"]'), "belongs in a [[problems]] block"),
    (job(algorithm='F = "high"'), "F: must be a valid number"),
    (job(algorithm="F = true"), "F: must be a valid number"),
    (job(algorithm="F = nan"), "F: must be a finite number"),
    (job(algorithm="F = 0.5\nf = 0.6"), "F is given twice"),
    (job(algorithm="F = []"), "the list is empty"),
    (job(algorithm="F = [0.5, 0.5]"), "occurs twice"),
    (job(algorithm="CR = 1.5"), "algorithms.A: CR: must be less than or equal to 1"),
    (job(algorithm="L = 10"), "L has no effect"),
    (job("seeds = 2.5"), "seeds: must be a count"),
    (job("seeds = [-1]"), "seeds: must be a count"),
    (job("stop_at_target = 1"), "must be a valid boolean"),
    (job("memory = 4"), "with its unit"),
    (job("population = 5", 'strategy = "rand/2/bin"'), "too small: these settings need 6"),
    (job("population = 9", "parents = 10", use='"deahcspx"'), "need 10"),
    (job("population = 50\nbudget = 40"), "above the budget"),
    (job(functions='"cec2005_f3"', dimensions=20), "only 2, 10, 30, 50"),
    (job(dimensions=0), "dimensions: must be greater"),
    (job(problem="bounds = [5, -5]"), "lower bound must be below"),
    (job(problem="bounds = [-inf, 5]"), "must be finite"),
    (job(problem="bounds = [[0, 1], [0, 2]]"), "2 pairs, but the dimension is 10"),
    (job(problem="init_bounds = [0, 101]"), "must lie within the bounds"),
    (job(functions='"schwefel"', problem='repair = "none"'), "needs a bound rule"),
    (job(functions='"schwefel"', problem="bounds = [-900, 900]"), "must lie within"),
    (job("stop_at_target = true", functions='"radar"'), "needs a known optimum"),
    (job("""budget = "__import__('os').getpid()" """), "not plain arithmetic"),
    (job('budget = "dim.real"'), "not plain arithmetic"),
    (job('budget = "10 * din"'), "did you mean 'dim'"),
    (job('budget = "9**9**9"'), "too large"),
    (job('budget = "1 / (dim - 10)"'), "has no value at dim = 10"),
    (job("budget = 1e13"), "budget: must be from 1"),
    (job("seeds = 1e12"), "at most 10,000,000 trials"),
    (job("seeds = 6e6", dimensions=[2, 3]), "past the limit"),
    (job("population = 2e6\nbudget = 1e9"), "past the limit"),
    (job(algorithm=f"F = {[0.5] * 200}\nCR = {[0.5] * 200}"), "at most 10,000 combinations"),
    (job() + '[[problems]]\nfunctions = "sphere"\ndimensions = 10\nbudget = 99', "twice"),
    (job('reproduces = { paper = "noman2008", tables = 16 }'), "no results table 16"),
    (job(functions='"absent.py:f"'), "there is no file"),
    (job(functions='"absent.module:f"'), "No module named 'absent'"),
    (job(functions='"broken.py:f"'), "does not import: ZeroDivisionError"),
    (job(functions='"leaves.py:f"'), "does not import: SystemExit"),
    (job(functions='"model.py:los"'), "did you mean 'loss'"),
    (job(functions='"model.py:loss"'), "needs bounds"),
    (job(problem='files = "absent.csv"', functions='"model.py:loss"'), "files: there is no"),
    (job(problem="files = 3", functions='"model.py:loss"'), "files: must be a valid string"),
    (job(problem="scratch = true"), "scratch is for your own functions"),
    (job(use='"model.py:loss"'), "f(run, population, rng"),
    (job(use='"model.py:search"', algorithm="stepp = 1"), "did you mean 'step'"),
    ("algorithms = 'de'", "no [[problems]] block"),
    ("", "no algorithms"),
    ("seeds = ", "not valid TOML"),
]


@pytest.mark.parametrize(("text", "message"), BAD, ids=[message for _, message in BAD])
def test_a_bad_job_is_refused_with_its_cause(here, text, message):
    write("job.toml", text)
    write("model.py", "def loss(x): return 0\ndef search(run, x, rng, step=1): pass")
    write("broken.py", "1 / 0")
    write("leaves.py", "raise SystemExit(0)")
    before = sorted(here.rglob("*"))
    ended = command("submit", "job.toml")
    assert ended.code == 2 and ended.err.startswith("error: job.toml: ")
    assert message in ended.err and ended.err.count("\n") == 1
    assert sorted(here.rglob("*")) == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--only", "dim=10"], "unknown --only key 'dim'"),
        (["--only", "dimension=20"], "there is no dimension 20"),
        (["--only", "function=spher"], "did you mean 'sphere'"),
        (["--only", "sphere"], "KEY=VALUE"),
        (["--seeds", "0"], "seeds: must be a count"),
        (["--workers", "0"], "from 1 up"),
        (["--in-process", "--address", "auto"], "cannot go with"),
        (["--out", "job.toml"], "is a file"),
        (["--out", "."], "in the way"),
    ],
)
def test_bad_options_are_refused(here, words, message):
    ended = command("submit", write("job.toml", job()), *words)
    assert ended.code == 2 and message in ended.err
    assert [path.name for path in here.iterdir()] == ["job.toml"]


@pytest.mark.parametrize(
    ("words", "unwanted"), [(["--help"], "numba"), (["submit", "bad.toml"], "ray")]
)
def test_quick_answers_import_little(here, words, unwanted):
    write("bad.toml", job("seed = 1"))
    arguments = [sys.executable, "-X", "importtime", "-m", "defarm", *words]
    lines = subprocess.run(arguments, capture_output=True, text=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "typer" in imported and not imported & {unwanted, "pandas"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_job_as_people_save_it(here, encoding):
    text = """Seeds = 2.0\nbudget = 3e2\n[algorithms."évolution 1"]\nuse = "DE"\nf = 0.7\ncr = 1
        strategy = "DE/Best/1"\n[problems]\nfunctions = "Sphere"
        dimensions = 3\nrepair = "Clip"\n"""
    path = here / "mes études" / "un job.toml"
    path.parent.mkdir()
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert command("submit", path, "--in-process").code == 0
    trials = pd.read_parquet(here / "results" / "un job" / "trials")
    assert (
        trials[["algorithm", "function", "budget"]].to_numpy().tolist()
        == [["évolution 1", "sphere", 300]] * 2
    )
    assert '"strategy": "best/1/bin", "F": 0.7, "CR": 1.0' in trials["params"][0]


def test_windows_1252_is_read_and_damaged_utf_8_is_not(here):
    text = "\n# é\n" + job().replace("algorithms.A", 'algorithms."Müller \u2013 2"')
    (here / "job.toml").write_bytes(text.encode("cp1252"))
    assert "Müller \u2013 2" in command("submit", "job.toml", "--dry-run").out
    (here / "job.toml").write_bytes(text.encode().replace(b"# ", b"# \xe9"))
    assert "line 2 is not utf-8" in command("submit", "job.toml").err


def test_expressions():
    texts = (
        "10000 * dim",
        "max(dim, 30)",
        "dim / 2",
        "0.29 * 100",
        "2 ** dim - -1",
        "round(sqrt(dim))",
        "10000*D",
        "2 * 10^4",
        "-2^2 + 2^3^2",
    )
    assert [whole_number(text, 7) for text in texts] == [
        70000,
        30,
        3,
        29,
        129,
        3,
        70000,
        20000,
        508,
    ]


def test_the_nearer_setting_wins():
    own = {"use": "de", "population": 7, "repair": "clip"}
    blocks = [
        {"functions": "sphere", "dimensions": 10},
        {"functions": "ackley", "dimensions": 10, "population": 9, "repair": "none"},
    ]
    planned = cells({"algorithms": {"own": own, "lshade": {}}, "problems": blocks})
    found = [(cell.population, cell.settings.repair) for cell in planned]
    assert found == [(7, "clip"), (180, "midpoint"), (7, "clip"), (9, "none")]


def test_sweeps_name_their_values_and_only_selects_them(here):
    write("job.toml", job('seeds = 9\npopulation = ["dim", "2 * dim"]', "F = [0.5, 0.9]\nCR = [1]"))
    ended = command("submit", "job.toml", "--dry-run")
    assert "A F=0.9 CR=1 " in ended.out and "36 trials" in ended.out
    only = ["--only", "algorithm=a", "--only", "population=20", "--only", "seed=0-2,8"]
    assert "\n8 trials" in command("submit", "job.toml", "--dry-run", *only).out
    assert not (here / "results").exists()


def test_the_jobs_cover_every_printed_figure_at_its_settings(made_up_cec2017c):
    needs_data("cec2013", "lsgo2013")
    planned = {}
    for path in (ROOT / "jobs").rglob("*.toml"):
        if path.stem == "tuning":
            continue
        found = plan_job(read_job(path))
        for table in found.reproduces["tables"] if found.reproduces else ():
            planned[found.reproduces["paper"], table] = found.plan
    assert count_trials(planned["noman2008", 4]) == 6000
    for paper in PAPERS:
        for row in pd.read_csv(figures_file(paper)).fillna({"note": ""}).itertuples():
            if "quoted" not in row.note:
                ((cell, seeds),) = [
                    (cell, seeds)
                    for cell, seeds in planned[paper, row.table].items()
                    if cell.key[:3] == (row.algorithm, row.function, row.dimension)
                    and (pd.isna(row.population) or cell.population == row.population)
                ]
                assert len(seeds) == row.runs
                assert pd.isna(row.budget) or cell.settings.budget == row.budget


def test_new_writes_every_template_and_overwrites_none(here):
    names = [line.split()[0] for line in command("list", "templates").out.splitlines()[1:] if line]
    assert len(names) == len(list((ROOT / "jobs").rglob("*.toml")))
    for name in names:
        assert command("new", name).code == 0
    assert (here / "scalability.toml").read_text() == (ROOT / "jobs/scalability.toml").read_text()
    write("custom.py", "mine")
    (here / "custom.toml").unlink()
    assert command("new", "custom").code == 2 and (here / "custom.py").read_text() == "mine"


SWEEP = (
    f"use = 'de'\nF = {[k / 100 for k in range(1, 101)]}\nCR = {[k / 100 for k in range(100)]}\n"
)
PROBLEM = "[[problems]]\nfunctions = 'sphere'\ndimensions = 2\n"
PAST_A_LIMIT = {
    "100,000 combinations": "".join(f"[algorithms.A{k}]\n{SWEEP}" for k in range(300)) + PROBLEM,
    "past the limit": f"[algorithms.A]\n{SWEEP}{PROBLEM}seeds = 5e6\n{PROBLEM}seeds = [7e6]",
    "nested more than 50": ".".join("a" * 100_000) + " = 1",
    "more than 50 deep": "a = " + "[" * 5000 + "]" * 5000,
}


@pytest.mark.parametrize("message", PAST_A_LIMIT)
def test_a_job_past_a_limit_is_refused_before_anything_is_built(here, monkeypatch, message):
    monkeypatch.setattr("defarm.job.planning.read_labels", None)
    ended = command("submit", write("job.toml", PAST_A_LIMIT[message]))
    assert ended.code == 2 and message in ended.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "algorithm", "function", "dimension"),
    [
        ("memetic-ten-dimensions", "G-MDE", "ackley+rotated", 10),
        ("g3-spx", "G3+SPX", "sphere", 30),
        ("other-spx-parents", "DEahcSPX np=12", "sphere", 30),
        ("ea-populations", "EA2", "sphere", 30),
        ("smaller-applications", "DELG", "radar", 2),
    ],
)
def test_an_unprinted_experiment_runs(here, name, algorithm, function, dimension):
    assert command("new", name).code == 0
    only = {"algorithm": algorithm, "function": function, "dimension": dimension}
    results = defarm.submit(f"{name}.toml", seeds=1, only=only, in_process=True)
    assert results.failures.empty
    assert (results.trials["best_value"] < results.trials["first_value"]).all()


def test_a_swept_labels_name_suggests_its_labels_and_not_a_rival():
    error = unknown("baseline", "O_jSO", ["jSO", "O_jSO orient=0", "O_jSO orient=1"])
    assert str(error).endswith("did you mean 'O_jSO orient=0' or 'O_jSO orient=1'?")
