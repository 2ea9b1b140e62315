"""A reader can tell which test gave each p."""

import numpy as np
import pytest
from helpers import command
from made_up import study
from scipy import stats

import defarm
from defarm.analysis.statistics import exact

SPREAD = np.array([1.0, 2.3, 3.1, 4.7, 5.2])
RUNS = {
    ("A", "tied"): [10, 10, 11, 12, 13],
    ("B", "tied"): [0, 0, 0, 0, 0],
    ("A", "apart"): 20 + 2 * SPREAD,
    ("B", "apart"): SPREAD,
}


@pytest.mark.parametrize(
    ("test", "direct", "arrangements", "runs"),
    [
        ("ttest", stats.ttest_rel, 2**5, 5),
        ("welch", lambda a, b: stats.ttest_ind(a, b, equal_var=False), 20, 3),
    ],
)
def test_the_frame_names_the_test_of_each_p(here, test, direct, arrangements, runs):
    study("s", {key: errors[:runs] for key, errors in RUNS.items()})
    usual = direct(RUNS["A", "apart"][:runs], RUNS["B", "apart"][:runs]).pvalue
    for frame in (defarm.compare("s", test=test), defarm.table("s", test=test).dropna(subset="p")):
        assert frame["test"].tolist() == [f"{test}-permutation", test]
        assert frame["p"].tolist() == pytest.approx([2 / arrangements, usual])


def test_a_rank_sum_test_by_permutation_is_named(here):
    study("s", {("A", "f"): [1, 1, 1], ("B", "f"): [0, 0, 0]})
    (row,) = defarm.compare("s", test="ranksum").itertuples()
    assert (row.test, row.p) == ("ranksum-permutation", 2 / 20)


@pytest.mark.parametrize("word", ["table", "compare"])
@pytest.mark.parametrize(("form", "mark"), [("text", "†"), ("markdown", "†"), ("latex", "dagger")])
def test_only_the_rows_of_another_test_are_marked(here, word, form, mark):
    study("s", RUNS)
    words = [word, "s", "--test", "ttest", "--format", form]
    lines = [line for line in command(*words).out.splitlines() if mark in line]
    assert len(lines) == 2
    assert sum("permutation form of the test" in line for line in lines) == 1
    assert mark not in command(*words, "--only", "function=apart").out


def test_the_tests_of_ranks_are_named(here):
    study("s", {(label, f): [k] for f in "fg" for k, label in enumerate("ABC", 1)})
    ranks = defarm.rank("s").set_index("algorithm")
    assert ranks["test"][["B", "C"]].tolist() == ["z", "z-permutation"]
    # On a problem, one order in six has A first and C last, and one has them the other way round.
    assert ranks["p"][["B", "C"]].tolist() == pytest.approx([2 * stats.norm.sf(1), 2 / 6**2])
    assert "0.11†" in command("compare", "s", "--ranks").out


def test_friedmans_test_by_permutation_is_named(here):
    orders = {"f": [1, 2, 3], "g": [1, 2, 3], "h": [1, 2, 3], "i": [2, 1, 3]}
    study("s", {(a, f): [order[k]] for f, order in orders.items() for k, a in enumerate("ABC")})
    usual = defarm.rank("s").iloc[0]
    assert usual["friedman_test"] == "friedman"
    expected = stats.friedmanchisquare(*np.transpose(list(orders.values()))).pvalue
    assert usual["friedman_p"] == pytest.approx(expected)
    # At this level the approximation, 0.039, is significant, and the exact p, 0.042, is not.
    assert "Friedman test, by permutation: p = 0.04" in command("compare", "s", "--alpha", 0.04).out


def test_holms_p_is_that_of_the_p_values_shown():
    random = np.random.default_rng(0)
    for _ in range(300):
        approximate = random.uniform(0, 0.02, 5)
        permuted = approximate * random.uniform(0.5, 4, 5)
        p, p_holm = exact.checked(approximate, permuted, 0.05)
        np.testing.assert_array_equal(p_holm, exact.holm(p))
        assert not exact.overclaims(p_holm, exact.holm(np.fmax(approximate, permuted)), 0.05).any()
