"""The finer points in which `minimize` means what SciPy means."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, differential_evolution

import defarm
from defarm import minimize

BOX = [(0, 5)] * 2


def bowl(x, a=1.0, b=1.0):
    return (x[0] - a) ** 2 + (x[1] - b) ** 2 + 1


@pytest.mark.parametrize(
    "keywords",
    [
        {"args": np.array([2.0, 3.0])},
        {"args": None},
        {"constraints": {LinearConstraint([1, 1], lb=4), LinearConstraint([1, 0], lb=2.5)}},
        {"x0": [1.5, 2], "integrality": [True, False]},
    ],
)
@pytest.mark.filterwarnings("ignore:delta_grad")
def test_arguments(keywords):
    ours = minimize(bowl, BOX, tol=1e-6, polish=True, **keywords)
    theirs = differential_evolution(bowl, BOX, tol=1e-6, rng=0, **keywords)
    np.testing.assert_allclose(ours.x, theirs.x, atol=2e-3)


def test_an_array_that_f_can_take_only_whole_stays_whole():
    found = minimize(lambda x, centre: bowl(x, *centre), BOX, np.array([2.0, 3.0]), budget=2000)
    assert found.x.round(3).tolist() == [2, 3]


@pytest.mark.parametrize(
    "keywords", [{}, {"maximize": True}, {"polish": True}, {"algorithm": "jde", "population": 30}]
)
def test_the_population_comes_with_the_best_first(keywords):
    seen = []
    look = lambda intermediate_result: seen.append(intermediate_result)  # noqa: E731
    watched = minimize(bowl, BOX, budget=200, callback=look, **keywords)
    plain = minimize(bowl, BOX, budget=200, **keywords)
    assert (watched.population == plain.population).all() and plain.population.shape == (30, 2)
    for each in (*seen, plain):
        assert (each.population[0] == each.x).all()
        assert each.population_energies.tolist() == list(map(bowl, each.population))


def test_bad_input_is_both_kinds_of_error():
    for kind in (ValueError, defarm.DefarmError):
        with pytest.raises(kind, match="outside its bounds"):
            minimize(bowl, BOX, x0=[9, 9])


@pytest.mark.parametrize("workers", [1, map])
@pytest.mark.parametrize("last", [7, 100])
def test_stop_iteration_ends_the_run_with_its_best_point(workers, last):
    values = []

    def f(x):
        if len(values) == last:
            raise StopIteration
        values.append(bowl(x))
        return values[-1]

    found = minimize(f, BOX, workers=workers, polish=True)
    assert (found.fun, found.nfev, found.success) == (min(values), last, False)
    assert "StopIteration" in found.message and found.fun == bowl(found.x)


def test_maxcv_is_the_true_violation_and_a_void_equality_is_warned_of():
    total, box = LinearConstraint([1, 1], 1e-5, 1e-5), [(0, 1e-5)] * 2
    with pytest.warns(UserWarning, match="equality_tolerance"):
        found = minimize(np.sum, box, constraints=total, budget=3000)
    assert found.maxcv == pytest.approx(1e-5) and found.violation == 0
    tight = minimize(np.sum, box, constraints=total, budget=3000, equality_tolerance=1e-9)
    assert tight.fun == pytest.approx(1e-5, abs=1.1e-9)
    beyond = minimize(bowl, BOX, constraints=NonlinearConstraint(lambda x: x[0], 7, 7), budget=3000)
    assert beyond.maxcv == pytest.approx(2, abs=1e-6) and "MAXCV = 2" in beyond.message


LOCK, GENERATOR = threading.Lock(), np.random.default_rng(1)


def locked(x):
    with LOCK:
        return bowl(x)


def noisy(x, log):
    draws = np.random.rand(), GENERATOR.random(), np.random.default_rng().random()
    with open(f"{log}-{os.getpid()}", "a") as file:
        print(*draws, file=file)
    return bowl(x) + sum(draws)


def test_workers_draw_independently_and_one_seed_repeats(here):
    first, second = (minimize(noisy, BOX, (n,), budget=90, workers=n) for n in (2, 3))
    draws = [word for path in here.glob("2-*") for word in path.read_text().split()]
    assert first.fun == second.fun and len(set(draws)) == 270
    assert minimize(noisy, BOX, (0,), budget=90, workers=2, seed=1).fun != first.fun


class Heavy:
    sent = 0

    def __reduce__(self):
        Heavy.sent += 1
        return Heavy, ()

    def __call__(self, x):
        return bowl(x)


def test_new_processes_get_f_once_or_a_refusal_at_once():
    expected, lock = minimize(bowl, BOX, budget=150).fun, threading.Lock()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        sizes = []

        def counting(call, tasks):
            sizes.append(len(call.args[1]))
            return pool.map(call, tasks)

        assert minimize(Heavy(), BOX, budget=150, workers=counting).fun == expected
        assert Heavy.sent == 1 == np.count_nonzero(sizes)
        assert minimize(locked, BOX, budget=150, workers=pool.map).fun == expected
        with pytest.raises(defarm.DefarmError, match="cannot be sent"):
            minimize(lambda x: lock.locked(), BOX, workers=pool.map)


class Awkward(Exception):
    def __init__(self, a, b):
        super().__init__(f"{a} and {b}")


def raising(x):
    raise Awkward(1, 2)


def test_all_workers_are_no_more_than_windows_allows_in_a_pool(monkeypatch):
    sizes = []

    def pool_of(size):
        sizes.append(size)
        return ThreadPoolExecutor(1)

    monkeypatch.setattr("defarm.api.scipy_style.ProcessPoolExecutor", pool_of)
    monkeypatch.setattr("defarm.api.scipy_style.cores", lambda: 128)
    monkeypatch.setattr("defarm.api.scipy_style.LARGEST_POOL", 61)
    minimize(np.sum, BOX, budget=30, algorithm="de", workers=-1)
    assert sizes == [61]
    with pytest.raises(defarm.DefarmError, match="at most 61 workers"):
        minimize(np.sum, BOX, workers=62)


def test_workers_pass_errors_on_and_warn_when_they_are_idle():
    with pytest.raises(RuntimeError, match="1 and 2"):
        minimize(raising, BOX, workers=2)
    with pytest.warns(UserWarning, match="one point at a time"):
        minimize(bowl, BOX, budget=90, workers=map, updating="immediate")


@pytest.mark.filterwarnings("error")
def test_a_spell_of_single_calls_is_not_taken_for_idle_workers():
    sizes = []

    def counting_map(function, points):
        sizes.append(len(points))
        return map(function, points)

    def kinked(x):
        return abs(x[0] - 1.3) ** 1.5 + np.sin(9 * x[0])

    minimize(kinked, [(-5, 5)], algorithm="auto", budget=200, seed=0, workers=counting_map)
    single_calls_in_twenty = np.convolve(np.equal(sizes, 1), np.ones(20))
    assert single_calls_in_twenty.max() >= 18
    assert sizes.count(1) < 100
