"""The elimination rule, the sampling and the tuner, on made-up costs."""

import math
import random

import numpy as np
import pytest
from fuzzing import REPEATS
from scipy import stats

from defarm.analysis.tables.races import has_improved, sign_test
from defarm.errors import DefarmError
from defarm.store.races import Duel, Race, checked_race
from defarm.tuning import sampling
from defarm.tuning.elimination import beaten, friedman_statistic, ranks_of
from defarm.tuning.racing import Tuner
from defarm.tuning.ranges import read_ranges
from defarm.tuning.sampling import Candidate


def as_costs(rows):
    return [[(0, value) for value in row] for row in rows]


def test_a_case_worked_by_hand():
    # Ranks: 1 2 3 4 three times, 2 1 3 4 and 1 3 2 4. R = 6, 10, 14, 20 and A = 150.
    # T = 3 (6.5^2 + 2.5^2 + 1.5^2 + 7.5^2) / (150 - 125) = 12.84, above chi-square's 7.81.
    # The margin is t(0.975, 12) sqrt(2 (5 * 150 - 732) / 12) = 2.179 * 1.732 = 3.77.
    rows = [[1, 2, 3, 4], [5, 6, 7, 8], [0, 1, 2, 9], [2, 1, 3, 4], [1, 3, 2, 4]]
    assert friedman_statistic(ranks_of(as_costs(rows))) == pytest.approx(12.84)
    assert beaten(as_costs(rows)) == [False, True, True, True]
    # With 2 1 3 4 twice, R = 7, 9, 14, 20: the margin is 2.179 * 2 = 4.36, and the second stays.
    rows[0] = [2, 1, 3, 4]
    assert beaten(as_costs(rows)) == [False, False, True, True]


def test_the_statistic_is_scipys_with_ties_too():
    rng = np.random.default_rng(0)
    for _ in range(100):
        rows = rng.integers(0, 5, (rng.integers(5, 12), rng.integers(3, 9)))
        expected = stats.friedmanchisquare(*rows.T)
        assert friedman_statistic(ranks_of(as_costs(rows))) == pytest.approx(expected.statistic)
        assert expected.pvalue < 0.05 or not any(beaten(as_costs(rows)))


def test_a_class_decides_before_a_value():
    assert ranks_of([[(2, 0.1), (0, 1e9), (3, 0.0), (3, 0.0), (1, 5.0)]]).tolist() == [
        [3, 1, 4.5, 4.5, 2]
    ]


def test_nobody_is_dropped_where_all_tie():
    assert not any(beaten(as_costs(np.ones((9, 4))))) and not any(beaten(as_costs(np.ones((9, 2)))))


def test_two_survivors_get_wilcoxons_test():
    rows = [[k, 2 * k] for k in range(1, 7)]  # p = 2 / 2^n
    assert beaten(as_costs(rows[:5])) == [False, False]
    assert beaten(as_costs(rows)) == [False, True]
    assert beaten([[(3, 0.0), (0, float(k))] for k in range(6)]) == [True, False]


def test_the_sign_test_is_scipys():
    race = Race("", "error", [], [], duel=Duel(21, 2, 7))
    assert sign_test(race) == pytest.approx(stats.binomtest(21, 28).pvalue)


def tuned(table, default, cost, runs, seed, accept=lambda values: values):
    """Returns the log, and every run that was asked for."""
    ranges, _ = read_ranges(table)
    tuner = Tuner(ranges, default, accept, runs, seed, Race("", "error", [], list(table)))
    noise, asked = random.Random(f"noise {seed}"), []
    for step in tuner.steps():
        asked += step
        for number, instance in step:
            tuner.costs[number, instance] = 0, cost(tuner.log.values[number], noise)
    checked_race(tuner.log)
    return tuner.log, asked


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "most_lost"), [(1.0, 0.02), (0.5, 0.06), (0.25, 0.3)])
def test_how_often_the_true_best_is_lost(gap, most_lost):
    """Ten candidates, whose means are `gap` standard deviations apart."""
    table, trials = {"k": {"choices": list(range(10))}}, 100 * REPEATS
    cost = lambda values, noise: gap * values["k"] + noise.gauss()  # noqa: E731
    logs = (tuned(table, {"k": 9}, cost, 300, seed)[0] for seed in range(trials))
    lost = sum(log.values[log.elites[0]] != {"k": 0} for log in logs) / trials
    print(f"With a gap of {gap}, the best is lost in {lost:.1%} of {trials} tunings.")
    assert lost <= most_lost


def test_where_nothing_matters_it_seldom_claims_a_gain():
    table, trials = {"a": {"bounds": [0, 1]}, "b": {"bounds": [0, 1]}}, 60 * REPEATS
    cost = lambda _, noise: noise.gauss()  # noqa: E731
    logs = (tuned(table, {"a": 0.5, "b": 0.5}, cost, 300, seed)[0] for seed in range(trials))
    assert sum(map(has_improved, logs)) <= stats.binom.ppf(0.999, trials, 0.025)


MIXED = {
    "rate": {"bounds": [1e-4, 1], "log": True},
    "size": {"bounds": [1, 40], "integer": True},
    "kind": {"choices": ["a", "b", "c"]},
    "extra": {"bounds": [-1, 1], "when": {"kind": "b"}},
}


def bowl(values, noise):
    kind = 1.0 if values["kind"] != "b" else (values["extra"] - 0.5) ** 2
    shape = (math.log10(values["rate"]) + 3) ** 2 + (values["size"] / 10 - 3) ** 2
    return kind + shape + noise.gauss(0, 0.1)


def test_it_finds_the_bottom_of_a_bowl():
    log, _ = tuned(MIXED, {"rate": 0.5, "size": 2, "kind": "a"}, bowl, 2000, 0)
    best = log.values[log.elites[0]]
    assert best["kind"] == "b" and 25 <= best["size"] <= 35 and 3e-4 < best["rate"] < 3e-3
    assert has_improved(log)
    assert all(("extra" in each) == (each["kind"] == "b") for each in log.values)
    # Four parameters plan four iterations: (2000 - 60) / 4 runs, and 6 of them for a candidate.
    assert len(log.iterations[0].candidates) == 485 // 6 and 0 in log.iterations[0].candidates


@pytest.mark.parametrize("runs", [30, 31, 47, 100, 333, 1000])
def test_no_run_is_asked_for_twice_or_beyond_the_limit(runs):
    for seed in range(10):
        log, asked = tuned(MIXED, {"rate": 0.5, "size": 2, "kind": "a"}, bowl, runs, seed)
        assert len(set(asked)) == len(asked) == log.runs <= runs and log.is_finished


def test_an_elite_stays_until_the_others_have_run_its_instances():
    cost = lambda _, noise: noise.gauss()  # noqa: E731
    for seed in range(10):
        log, _ = tuned(MIXED, {"rate": 0.5, "size": 2, "kind": "a"}, cost, 800, seed)
        for before, race in zip(log.iterations, log.iterations[1:], strict=False):
            lasted = dict(zip(race.candidates, race.lasted, strict=True))
            assert all(lasted[n] >= before.lasted[0] for n in before.candidates[: before.elites])


def test_a_refused_combination_is_drawn_again():
    def accept(values):
        if values["a"] > values["b"]:
            raise DefarmError("a is above b")
        return values

    table = {"a": {"bounds": [0, 1]}, "b": {"bounds": [0, 1]}}
    cost = lambda values, _: values["b"] - values["a"]  # noqa: E731
    log, _ = tuned(table, {"a": 0.0, "b": 1.0}, cost, 500, 0, accept)
    assert len(log.values) > 40 and all(each["a"] <= each["b"] for each in log.values)


def test_first_draws_cover_each_range_evenly():
    ranges, generator = read_ranges(MIXED)[0], random.Random(0)
    drawn = [sampling.draw(ranges, None, generator, {}) for _ in range(4000)]
    assert stats.kstest([-math.log10(each["rate"]) / 4 for each in drawn], "uniform").pvalue > 1e-3
    assert stats.chisquare(np.bincount([each["size"] for each in drawn])[1:]).pvalue > 1e-3


def test_children_follow_a_truncated_normal_and_their_parents_choice():
    table = {"x": {"bounds": [0, 10]}, "kind": {"choices": ["a", "b", "c"]}}
    ranges, parent = read_ranges(table)[0], Candidate(1, {"x": 9.0, "kind": "c"})
    sampling.narrow(parent, ranges, children=16, gain=0.5)
    # The deviation is 5 (1/16)^(1/2). The chances 1/6, 1/6, 2/3 are capped at 0.2^(1/2).
    capped = np.array([1 / 6, 1 / 6, 0.2**0.5])
    assert parent.chances["kind"] == pytest.approx(capped / capped.sum())
    generator = random.Random(1)
    drawn = [sampling.draw(ranges, parent, generator, {})["x"] for _ in range(3000)]
    below = stats.norm(9, 1.25).cdf  # truncnorm's needs a C function that Wine lacks
    shares = (below(drawn) - below(0)) / (below(10) - below(0))
    assert stats.kstest(shares, "uniform").pvalue > 1e-3
