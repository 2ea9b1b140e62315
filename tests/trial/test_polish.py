"""The local solver at the end of a trial, against optima that are known by hand."""

import numpy as np
import pytest
from helpers import command, trial, write
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen
from threadpoolctl import ThreadpoolController, threadpool_limits

import defarm
from defarm import minimize


def test_it_finishes_what_the_search_has_begun_and_every_call_counts():
    seen = []

    def f(x):
        seen.append(x.copy())
        return 1e-9 * rosen(x / [1, 1e4, 1e-4])

    box = [(-2, 2), (-2e4, 2e4), (-2e-4, 2e-4)]
    plain = minimize(f, box, budget=2700)
    del seen[:]
    polished = minimize(f, box, budget=3000, polish=True)
    assert polished.fun < 1e-18 < plain.fun and polished.nit == plain.nit
    assert 2700 < polished.nfev == len(seen) == polished.trace["evaluations"][-1] <= 3000
    assert polished.trace["best_value"][-2:].tolist() == [plain.fun, polished.fun]
    assert (np.abs(seen) <= [2, 2e4, 2e-4]).all()
    assert len(np.unique(seen[2700:], axis=0)) == len(seen[2700:])


@pytest.mark.parametrize("seed", range(5))
def test_it_ends_inside_a_curved_constraint_and_holds_integers(seed):
    seen = []

    def f(x):
        seen.append(x[2])
        return x[0] + x[1] - (x[2] - 2.2) ** 2

    disc = NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, -np.inf, 2)
    options = {"constraints": disc, "integrality": [0, 0, 1], "maximize": True, "seed": seed}
    found = minimize(f, [(-3, 3), (-3, 3), (0, 5)], budget=600, polish=True, **options)
    assert found.fun == pytest.approx(2 - 0.04, abs=1e-8) and found.x[:2] @ found.x[:2] <= 2
    assert set(seen[-20:]) == {2}


@pytest.mark.parametrize("seed", range(3))
def test_it_reaches_a_constraint_that_is_kept_feasible_from_inside(seed):
    def f(x):
        assert x @ x <= 2
        return x.sum()

    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 2, keep_feasible=True)
    found = minimize(f, [(-2, 2)] * 2, constraints=disc, budget=400, polish=True, seed=seed)
    assert found.fun == pytest.approx(-2, abs=1e-6)


def test_the_solver_has_one_thread_and_the_model_its_own():
    counts = set()

    def f(x):
        counts.update(library.num_threads for library in libraries)
        return rosen(x)

    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    found = []
    for threads in (1, 2):
        counts.clear()
        with threadpool_limits(threads):
            found.append(minimize(f, [(-2, 2)] * 37, budget=2500, polish=True))
        assert counts == {threads}
    assert found[0].x.tolist() == found[1].x.tolist()


def test_an_equality_at_a_bound():
    total = LinearConstraint([1, 1], 1e-5, 1e-5)
    options = {"constraints": total, "equality_tolerance": 1e-12, "polish": True, "budget": 1000}
    found = minimize(lambda x: 1e6 * x[0] + 2e6 * x[1], [(0, 1e-5)] * 2, **options)
    assert found.fun == pytest.approx(10, abs=1e-5) and found.success and found.maxcv < 1.1e-12


def test_a_model_that_fails_beyond_its_constraint_or_rounds_its_results():
    def root(x):
        if x[0] < 0.5:
            raise ValueError
        return x[0] + (x[1] - 1) ** 2

    edge = NonlinearConstraint(lambda x: x[0], 0.5, np.inf)
    assert minimize(root, [(0, 2)] * 2, constraints=edge, budget=300, polish=True).fun < 0.51
    rounded = lambda x: round(10 + ((x - 0.3) ** 2).sum(), 3)  # noqa: E731
    assert minimize(rounded, [(-5, 5)] * 4, budget=400, polish=True).fun < 10.002


@pytest.mark.parametrize("design", ["spring", "welded_beam", "three_bar_truss"])
def test_built_in_designs(design):
    result = trial("jde", design, defarm.function(design).dimension, budget=3000, polish=True)
    assert result.violation == 0 and abs(result.best_error) < 1e-6 * result.best_value


MODEL = """
    import os, time
    calls = []

    def cost(x):
        calls.append(1)
        time.sleep(0.001)
        if len(calls) == int(os.environ["FAIL_AT"]):
            raise ValueError
        return (x[0] - 1) ** 4 + x[1] ** 2, 1 - x[0] * x[1]
"""


def test_it_resumes_and_verifies_like_any_other_call(here, monkeypatch):
    write("model.py", MODEL)
    problems = {"functions": "model.py:cost", "constraints": "returned", "bounds": [[0, 3]] * 2}
    job = {"algorithms": "de", "seeds": 1, "budget": 200, "polish": True, "problems": problems}
    monkeypatch.setenv("FAIL_AT", "0")
    whole = defarm.submit(job, "whole", in_process=True)
    assert whole.trials["evaluations"][0] == len(whole.calls()) > 165
    assert command("verify", "whole").code == 0
    monkeypatch.setenv("FAIL_AT", "158")
    assert defarm.submit(job, "broken", in_process=True).trials.empty
    monkeypatch.setenv("FAIL_AT", "60")  # only a trial that starts afresh gets that far
    resumed = defarm.submit(job, "broken", in_process=True)
    assert resumed.calls()["value"].tolist() == whole.calls()["value"].tolist()
