"""Feasible runs rank by value and the others after them by violation, wherever runs compare."""

import numpy as np
import pytest
from helpers import command, write
from made_up import Infeasible, study
from scipy import stats

import defarm

SMALL = np.array([3, 1, 4, 1.5, 5, 9, 2, 6]) / 100
LARGE = np.array([27, 18, 28, 17, 29, 45, 90, 4.5]) / 100


def infeasible(violations):
    return list(map(Infeasible, violations))


@pytest.fixture
def never_feasible(here):
    return study("s", {("A", "f"): infeasible(LARGE), ("B", "f"): infeasible(SMALL)})


@pytest.mark.parametrize(
    ("test", "direct"), [("ranksum", stats.mannwhitneyu), ("wilcoxon", stats.wilcoxon)]
)
def test_a_rank_test_of_infeasible_runs_is_that_of_their_violations(never_feasible, test, direct):
    (row,) = defarm.compare("s", test=test).itertuples()
    assert row.p == pytest.approx(direct(LARGE, SMALL).pvalue)
    assert row.verdict == "+"
    assert defarm.table("s", test=test)["p"][1] == row.p


@pytest.mark.parametrize("test", ["ttest", "welch"])
def test_a_t_test_of_infeasible_runs_gives_no_p(never_feasible, test):
    assert defarm.compare("s", test=test)["p"].isna().all()


def test_the_least_violation_ranks_first_and_is_marked(never_feasible):
    assert defarm.rank("s")[["algorithm", "mean_rank"]].to_numpy().tolist() == [["B", 1], ["A", 2]]
    assert defarm.table("s")["is_best_mean"].tolist() == [False, True]


@pytest.mark.parametrize("words", [["table"], ["table", "--baseline", "A"], ["compare"]])
@pytest.mark.parametrize("form", ["text", "markdown", "latex"])
def test_a_printed_table_shows_the_mean_violation(never_feasible, words, form):
    printed = command(*words, "s", "--format", form).out
    assert "3.94e-02" in printed
    assert "3.23e-01" in printed


def test_the_boxes_of_infeasible_runs_show_their_violation(never_feasible):
    (axes,) = defarm.plot("s", "box").axes
    assert axes.get_ylabel() == "final violation"
    assert max(max(line.get_ydata(), default=0) for line in axes.lines) == LARGE.max()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_rank_sum_test_puts_any_value_before_any_violation(here, sign):
    a = [sign * 700, sign * 900, *infeasible([0.3, 0.4, 0.5])]
    b = [sign * 500, sign * 600, sign * 800, *infeasible([0.1, 0.2])]
    study("s", {("A", "f"): a, ("B", "f"): b}, optimum=None, maximize=sign < 0)
    (row,) = defarm.compare("s", test="ranksum").itertuples()
    assert row.p == pytest.approx(stats.mannwhitneyu([3, 5, 8, 9, 10], [1, 2, 4, 6, 7]).pvalue)
    assert row.effect == pytest.approx((20 - 5) / 25)


def test_the_signed_rank_test_orders_gaps_by_value_then_violation_then_feasibility(here):
    a = [100, 900, Infeasible(0.5), Infeasible(0.1), Infeasible(1e-9), Infeasible(2)]
    b = [200, 300, Infeasible(0.4), Infeasible(0.9), 5, Infeasible(2)]
    study("s", {("A", "f"): a, ("B", "f"): b})
    (row,) = defarm.compare("s").itertuples()
    assert row.p == pytest.approx(stats.wilcoxon([-1, 2, 3, -4, 5]).pvalue)
    assert row.effect == pytest.approx(5 / 15)


def test_cells_rank_by_feasible_rate_then_violation_then_value(here):
    runs = {
        ("low rate", "f"): [1, *infeasible([0.01, 0.01])],
        ("high violation", "f"): [2, 2, Infeasible(0.9)],
        ("high value", "f"): [8, 8, Infeasible(0.5)],
        ("best", "f"): [7, 7, Infeasible(0.5)],
    }
    study("s", runs)
    assert defarm.rank("s")["algorithm"].tolist() == [label for label, _ in reversed(runs)]
    assert defarm.table("s")["is_best_mean"].tolist() == [False, False, False, True]


def test_digits_round_the_violations_too(here):
    noise = 1 + np.arange(1, 9) * 1e-13
    study("s", {("A", "f"): infeasible([1.0] * 8), ("B", "f"): infeasible(noise)})
    assert "depend on differences beyond 10 digits" in command("compare", "s").err
    assert defarm.compare("s", digits=10)["p"].tolist() == [1]


@pytest.fixture
def overtaken(here):
    """A has the lower violation at first, and B finds a feasible point in the end."""
    a = {10: Infeasible(5), 50: Infeasible(2), 100: Infeasible(1)}
    b = {20: Infeasible(9), 40: Infeasible(4), 80: 3.0, 100: 2.0}
    return study("s", {("A", "f"): [a] * 6, ("B", "f"): [b] * 6})


@pytest.mark.parametrize(
    ("at", "violations", "verdict"),
    [(20, [5, 9], "-"), (49, [5, 4], "+"), (50, [2, 4], "-"), (100, [1, np.nan], "+")],
)
def test_a_checkpoint_has_the_violations_of_its_own_time(overtaken, at, violations, verdict):
    np.testing.assert_array_equal(defarm.table("s", at=at)["violation"], violations)
    assert defarm.compare("s", at=at)["verdict"].tolist() == [verdict]


def test_infeasible_runs_tie_where_one_has_no_record_yet(overtaken):
    tests = defarm.compare("s", at=15)
    assert tests["p"].tolist() == [1]
    assert "no record of their violation after 15 evaluations" in str(tests.attrs["warnings"])
    assert not defarm.table("s", at=15)["is_best_mean"].any()


def test_real_runs_show_the_violations_that_they_stored(here):
    write("m.py", "def f(x):\n    return x @ x\n\ndef g(x):\n    return [1 + x @ x]")
    block = {"functions": "m.py:f", "constraints": "m.py:g", "bounds": [[-1, 1]] * 2}
    job = {"algorithms": "de", "problems": block, "seeds": 2, "population": 5, "budget": 40}
    results = defarm.submit(job, "s", in_process=True)
    early = results.traces().query("evaluations == 10")["least_violation"]
    assert defarm.table("s", at=12)["violation"][0] == pytest.approx(early.mean())
    assert f"{results.trials['violation'].min():.4g}" in command("best", "s", "--each").out
