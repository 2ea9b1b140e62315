"""Results over time are exact to the evaluation, however an algorithm groups its evaluations."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import command, trial

import defarm
from defarm.core.logs import MOST_ROWS


def sampler(run, population, rng, size):
    while True:
        run.evaluate(rng.uniform(-1, 1, (size, 2)))


def holed(x):
    return np.nan if x[0] < 0.5 else x @ x


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two labels that evaluate the same points, in other batches and generations."""
    algorithms = {
        "A": {"use": sampler, "size": 1, "population": 7},
        "B": {"use": sampler, "size": 64, "population": 180},
    }
    problems = {"functions": {"f": holed}, "bounds": [(-1, 1)] * 2, "optimum": 0.25}
    job = {"algorithms": algorithms, "problems": problems, "seeds": 6, "budget": 400}
    return defarm.submit(job, tmp_path_factory.mktemp("anytime"), in_process=True)


@pytest.fixture(scope="module")
def errors():
    """Each seed's best error after each evaluation, from the objective's own calls."""
    calls = []
    for seed in range(6):
        calls.append(values := [])
        logged = lambda x, values=values: values.append(holed(x)) or values[-1]  # noqa: E731
        trial({"use": sampler, "size": 1}, logged, 2, seed, bounds=(-1, 1), budget=400)
    return np.minimum.accumulate(np.nan_to_num(calls, nan=np.inf), axis=1) - 0.25


@pytest.mark.parametrize("at", [1, 30, 179, 181, 399])
def test_at(study, errors, at):
    frame = defarm.table(study, at=at)
    assert frame["worst"].tolist() == [errors[:, at - 1].max()] * 2
    assert frame["best"].tolist() == [errors[:, at - 1].min()] * 2
    assert defarm.compare(study, at=at)["p"].tolist() == [1]


@pytest.mark.parametrize("target", [0.5, 0.02])
def test_any_target_and_ert(study, errors, target):
    solved = errors[:, -1] <= target
    spent = np.where(solved, (errors <= target).argmax(axis=1) + 1, 400)
    frame = defarm.table(study, "evaluations", target=target, average="ert")
    assert frame["mean"].tolist() == [spent.sum() / solved.sum()] * 2


def test_curves_and_the_ecdf(study, errors):
    targets = 10.0 ** np.linspace(2, -8, 51)
    for line in defarm.plot(study, statistic="mean").axes[0].lines:
        counts = line.get_xdata().astype(int)
        np.testing.assert_allclose(line.get_ydata(), errors[:, counts - 1].mean(axis=0))
    for line in defarm.plot(study, "ecdf").axes[0].lines:
        counts = (line.get_xdata() * 2).astype(int)
        shares = (errors[:, counts - 1, np.newaxis] <= targets).mean(axis=(0, 2))
        np.testing.assert_allclose(line.get_ydata(), shares)


def test_the_export(study, errors, tmp_path):
    for description in defarm.export(study, tmp_path).glob("*/*.json"):
        (scenario,) = json.loads(description.read_text())["scenarios"]
        texts = Path(description.parent, scenario["path"]).read_text().split("evaluations raw_y\n")
        for run, text in zip(scenario["runs"], texts[1:], strict=True):
            counts, values = np.loadtxt(text.splitlines()).T
            course = errors[run["seed"]]
            changes = np.flatnonzero(course[1:] != course[:-1]) + 2
            assert counts.tolist() == sorted({1, *changes, 400})
            assert values.tolist() == course[counts.astype(int) - 1].tolist()
    assert len(list(tmp_path.glob("*/*.json"))) == 2


@pytest.mark.slow
def test_a_very_long_trace_is_thinned_and_stays_true(here):
    generations = 2 * MOST_ROWS + 2
    problems = {"functions": "cec2005_f4", "dimensions": 2, "budget": 4 * (generations + 1)}
    job = {"algorithms": "de", "population": 4, "seeds": 1, "problems": problems}
    results = defarm.submit(job, "out", in_process=True)
    trace = results.traces()
    assert trace["generation"].tolist() == [*range(0, generations, 4), generations]
    assert (trace["evaluations"] == 4 * trace["generation"] + 4).all()
    assert results.trials["generations"][0] == generations and command("verify", "out").code == 0
    short = trial("de", "cec2005_f4", 2, population=4, budget=400).trace["best_error"]
    assert trace["best_error"][:25].tolist() == short[::4].tolist()


def test_very_many_improvements_are_thinned_and_that_is_said(here, capsys):
    def creep(run, population, rng):
        run.evaluate(np.linspace(1, 0, run.budget)[:, np.newaxis])

    problems = {"functions": "sphere", "dimensions": 1, "budget": MOST_ROWS + 10}
    job = {"algorithms": [creep], "population": 1000, "seeds": 1, "problems": problems}
    results = defarm.submit(job, "out", in_process=True)
    assert len(results.improvements()) == MOST_ROWS // 2 + 6
    assert "are thinned" in defarm.table(results, at=5).attrs["warnings"][0]
