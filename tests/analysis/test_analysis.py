import numpy as np
import pytest
from helpers import command
from made_up import study
from scipy import stats

import defarm
from defarm.analysis.statistics.exact import holm

TRACES = {
    ("A", "f"): [{10: 50, 40: 1, 100: 0.5}, {10: 20, 30: 0.001}, {10: 9, 60: 0.01, 100: 0}],
    ("B", "f"): [{20: 4, 80: 2}, {20: 8, 80: 4}, None],
}


@pytest.fixture
def traced(here):
    return study("traced", TRACES)


def test_errors_by_hand(traced):
    a, b = defarm.table(traced).to_dict("records")
    assert [a[key] for key in ("runs", "successes", "median", "best", "worst")] == [
        3,
        2,
        0.001,
        0,
        0.5,
    ]
    assert (a["mean"], b["mean"], b["sd"], b["runs"]) == pytest.approx((0.167, 3, 2**0.5, 2))
    assert a["is_best_mean"] and not b["is_best_mean"]
    assert "1.67e-01 ± 2.88e-01 (2/3) *" in command("table", traced).out


def test_at_never_looks_ahead_and_carries_the_last_value_on(traced):
    assert defarm.table(traced, at=39)["mean"].tolist() == pytest.approx([59.001 / 3, 6])
    assert defarm.table(traced, at=40)["mean"].tolist() == pytest.approx([10.001 / 3, 6])
    assert defarm.table(traced, at=15)["algorithm"].tolist() == ["A"]
    assert command("table", traced, "--at", 5).code == 2


@pytest.mark.parametrize(
    ("average", "target", "expected"),
    [
        ("successes", None, [45, np.nan]),
        ("budget", None, [190 / 3, 100]),
        ("ert", None, [95, np.inf]),
        ("successes", 2, [130 / 3, 80]),
        ("ert", 2, [130 / 3, 160]),
        ("budget", 2, [130 / 3, 90]),
    ],
)
def test_evaluations_by_hand(traced, average, target, expected):
    frame = defarm.table(traced, "evaluations", average=average, target=target)
    np.testing.assert_allclose(frame["mean"], expected)


def test_local_searches_per_success(traced):
    assert defarm.table(traced, "local-searches")["mean"].tolist() == [9 / 2, np.inf]


def value_at(line, x):
    return line.get_ydata()[np.searchsorted(line.get_xdata(), x, side="right") - 1]


def curves(figure):
    return [line for line in figure.axes[0].lines if line.get_drawstyle() == "steps-post"]


def test_convergence_is_aligned_by_evaluations(traced):
    a, b = curves(defarm.plot(traced))
    assert [value_at(a, x) for x in (29, 30, 59, 60, 100)] == [20, 9, 1, 0.01, 0.001]
    assert np.isnan(value_at(b, 19)) and [value_at(b, x) for x in (79, 100)] == [6, 3]
    assert value_at(curves(defarm.plot(traced, statistic="mean"))[0], 10) == pytest.approx(79 / 3)
    (alone,) = curves(defarm.plot(traced, only={"algorithm": "B"}))
    assert alone.get_color() == b.get_color() != a.get_color()


def test_exact_zeros_are_drawn_and_labelled(traced):
    figure = defarm.plot(traced, only={"algorithm": "A", "seed": 2})
    bottom = value_at(curves(figure)[0], 100)
    assert figure.axes[0].get_ylim()[0] < bottom < 0.01
    assert figure.axes[0].yaxis.get_major_formatter()(bottom) == "0"


def test_ecdf_by_hand(traced):
    a, _ = curves(defarm.plot(traced, "ecdf"))
    # Of the 51 targets, the three runs have reached 2, 4 and 6 at first, and 12, 26 and 51 at last.
    assert [value_at(a, 10 / 2), value_at(a, 100 / 2)] == pytest.approx([12 / 153, 89 / 153])


@pytest.fixture
def noisy(here):
    rng = np.random.default_rng(0)
    errors = {
        (a, f): rng.lognormal(k, 0.5, 15)
        for f in "fghij"
        for k, a in zip((0, -2, 0.1), "ABC", strict=True)
    }
    study("noisy", errors | {("B", "f"): [None, *errors["B", "f"][1:]]})
    return errors


@pytest.mark.parametrize(
    ("test", "direct", "paired"),
    [
        ("wilcoxon", stats.wilcoxon, True),
        ("ttest", stats.ttest_rel, True),
        ("ranksum", stats.mannwhitneyu, False),
        ("welch", lambda a, b: stats.ttest_ind(a, b, equal_var=False), False),
    ],
)
def test_p_values_are_scipys_on_the_shared_seeds(noisy, test, direct, paired):
    frame = defarm.compare("noisy", "A", test=test)
    for row in frame.itertuples():
        skip = (row.algorithm, row.function) == ("B", "f")
        base, rival = (
            noisy["A", row.function][skip and paired :],
            noisy[row.algorithm, row.function][skip:],
        )
        assert row.p == pytest.approx(direct(base, rival).pvalue) and row.runs == 15 - skip
    assert frame["verdict"].tolist() == ["+", "="] * 5
    assert frame["p_holm"].min() == pytest.approx(10 * frame["p"].min())
    assert "0/0/5" in command("compare", "noisy", "--baseline", "b", "--test", test).out


def test_holm_and_effect_sizes_by_hand(here):
    np.testing.assert_allclose(
        holm([0.04, np.nan, 0.01, 0.03, 0.6]), [0.09, np.nan, 0.04, 0.09, 0.6]
    )
    study("s", {("A", "f"): [5, 5, 5], ("B", "f"): [2, 3, 6]})
    effects = [
        defarm.compare("s", test=test)["effect"][0] for test in ("wilcoxon", "ranksum", "ttest")
    ]
    assert effects == pytest.approx([(3 + 2 - 1) / 6, (6 - 3) / 9, 4 / 3 / np.sqrt(13 / 3)])


def test_an_effect_that_rounds_to_zero_has_no_minus(here):
    study("s", {("A", "f"): [1, 2000, 3000], ("B", "f"): [2000, 1, 3001]})
    assert -0.001 < defarm.compare("s", test="ttest")["effect"][0] < 0
    assert "+0.00" in command("compare", "s", "--test", "ttest").out


def test_a_table_that_nothing_holds_still_displays(noisy):
    html = defarm.table("noisy")._repr_html_()
    assert 'class="defarm"' in html


def test_ranks(noisy):
    means = np.array([[noisy[a, f][f == "f" :].mean() for a in "ABC"] for f in "fghij"])
    frame = defarm.rank("noisy", "A").set_index("algorithm").loc[list("ABC")]
    np.testing.assert_allclose(frame["mean_rank"], stats.rankdata(means, axis=1).mean(axis=0))
    assert frame["friedman_p"].iloc[0] == pytest.approx(stats.friedmanchisquare(*means.T).pvalue)
    # Demsar (2006), table 5: q = 2.343 for three algorithms.
    assert frame["critical_difference"].iloc[0] == pytest.approx(2.343 * np.sqrt(12 / 30), rel=1e-3)


def test_errors_below_the_floor_tie(here):
    study("s", {("A", "f"): np.arange(1, 11) * 1e-10, ("B", "f"): [0] * 10})
    assert defarm.compare("s")["p"][0] == 1 and defarm.table("s")["is_best_mean"].all()
    assert defarm.compare("s", floor=0)["verdict"][0] == "+"


def test_larger_values_win_when_maximising(here):
    study("s", {("A", "f"): range(10), ("B", "f"): range(20, 30)}, optimum=None, maximize=True)
    assert defarm.table("s")[["best", "is_best_mean"]].to_numpy().tolist() == [
        [9, False],
        [29, True],
    ]
    assert defarm.compare("s")["verdict"][0] == "+" and defarm.rank("s")["algorithm"][0] == "B"


def test_own_populations_share_a_row_and_swept_ones_do_not(here):
    study(
        "s",
        {
            ("A", "f", 2, 10): [1],
            ("A", "f", 2, 20): [2],
            ("B", "f", 2, 36): [3],
            ("A", "g", 2, 10): [4],
            ("B", "g", 2, 36): [5],
        },
    )
    rows = defarm.table("s")[["function", "population", "mean"]].fillna(0).to_numpy().tolist()
    assert rows == [
        ["f", 10, 1],
        ["f", 10, 3],
        ["f", 20, 2],
        ["f", 20, 3],
        ["g", 0, 4],
        ["g", 0, 5],
    ]


ODD_STUDIES = {
    "one seed": ({("A", "f"): [1], ("B", "f"): [2], ("A", "f", 3): [1], ("B", "f", 3): [0]}, {}),
    "one algorithm": (
        {("A", "f"): [1, 2], ("A", "f", 2, 20): [{20: np.inf, 90: 1e-320}, 1e300]},
        {},
    ),
    "all ties": ({(a, f): [0, 0] for a in "ABC" for f in "fg"}, {}),
    "unfinished": (
        {("A", "f"): [1, None], ("B", "f"): [None, 2], ("C", "f"): [None], ("B", "g"): [1]},
        {},
    ),
    "unknown optimum": ({("A", "f"): [-1, -2], ("B", "f"): [3, -4]}, {"optimum": None}),
}
COMMANDS = ("table", "compare", "plot", "report", "export")


@pytest.mark.slow
@pytest.mark.parametrize("name", ODD_STUDIES)
def test_everything_works_on_an_odd_study(here, name):
    runs, options = ODD_STUDIES[name]
    study("s", runs, **options)
    variants = [
        ["table", "--measure", m, "--statistic", "all"] for m in ("evaluations", "local-searches")
    ]
    variants += [["compare", "--test", test] for test in ("ttest", "welch", "ranksum")]
    for words in [*([word] for word in COMMANDS), *variants, ["table", "--format", "json"]]:
        ended = command(*words, "s")
        assert ended.code == 0 and ended.out and "nan" not in ended.out.lower(), words


@pytest.mark.parametrize("word", [*COMMANDS, "audit", "verify"])
def test_a_folder_without_results_is_refused(here, word):
    study("empty", {("A", "f"): [None]})
    for folder, message in {
        "absent": "no such folder",
        ".": "not a defarm",
        "empty": "no finished",
    }.items():
        ended = command(word, folder)
        assert ended.code == 2 and message in ended.err


def test_missing_runs_and_negative_errors_are_pointed_out(here):
    study("s", {("A", "f"): [1, None, 2], ("A", "g"): [-5]})
    warnings = command("table", "s").err
    assert "of 4 trials, 0 failed and 1 has not run" in warnings and "g has negative" in warnings
    assert not command("table", "s", "--only", "function=f", "--only", "seed=0,2").err


@pytest.mark.parametrize("unit", [1e-200, 1e300])
def test_t_tests_hold_at_any_scale(here, unit):
    study("s", {("A", "f"): np.array([5, 5, 5]) * unit, ("B", "f"): np.array([2, 3, 6]) * unit})
    p = defarm.compare("s", test="ttest", floor=0)["p"][0]
    assert p == pytest.approx(stats.ttest_rel([5, 5, 5], [2, 3, 6]).pvalue)
