"""Significance tests between a baseline and each other algorithm, case by case."""

import math
import warnings
from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # it loads `stats` on first use, which takes longer than a plain table does

from defarm.analysis.data import caveats
from defarm.analysis.data.checkpoints import At, at_checkpoint
from defarm.analysis.data.digits import have_near_ties, rounded, rounding_caveat
from defarm.analysis.data.imported import is_imported
from defarm.analysis.data.study import (
    FLOOR,
    Case,
    Folder,
    Study,
    check_floor,
    open_study,
    power_of_two_near,
)
from defarm.analysis.render.grid import ABSENT, Grid, by_case
from defarm.analysis.render.html_tables import with_notebook_view
from defarm.analysis.statistics import exact
from defarm.errors import DefarmError, choose
from defarm.job.selection import Only
from defarm.words import counted

ALPHA = 0.05
CORRECTIONS = ("holm", "none")
_CLUSTERED, _MOST_TO_PERMUTE = 1e-3, 500
_COLUMNS = "function dimension population algorithm baseline test runs baseline_runs".split()


# Each takes the baseline's losses and the rival's. A positive effect favours the rival.
def _signed_rank(base: Any, rival: Any) -> tuple[float, float]:
    gains = (base - rival)[base != rival]
    ranks = scipy.stats.rankdata(np.abs(gains))
    return exact.signed_rank_p(gains), (np.sign(gains) * ranks).sum() / ranks.sum()


def _rank_sum(base: Any, rival: Any) -> tuple[float, float]:
    result = scipy.stats.mannwhitneyu(base, rival)
    return result.pvalue, 2 * result.statistic / (len(base) * len(rival)) - 1


def _paired_t(base: Any, rival: Any) -> tuple[float, float]:
    return scipy.stats.ttest_rel(base, rival).pvalue, np.mean(base - rival) / np.std(
        base - rival, ddof=1
    )


def _welch_t(base: Any, rival: Any) -> tuple[float, float]:
    spread = np.sqrt((np.var(base, ddof=1) + np.var(rival, ddof=1)) / 2)
    p = scipy.stats.ttest_ind(base, rival, equal_var=False).pvalue
    return p, (np.mean(base) - np.mean(rival)) / spread


def _has_ties(base: Any, rival: Any) -> bool:
    both = np.concatenate([base, rival])
    return len(np.unique(both)) < len(both)


def _is_clustered(base: Any, rival: Any) -> bool:
    """Says whether some results nearly tie, as they do at the floor or in one local minimum."""
    both = np.sort(np.concatenate([base, rival]))
    return bool(np.diff(both).min() <= _CLUSTERED * np.ptp(both))


class Test(NamedTuple):
    title: str
    effect: str
    paired: bool
    run: Callable[[Any, Any], tuple[float, float]]
    least_p: Callable[[int, int], float]  # that samples of these sizes can give
    by_moments: bool = False
    # Where SciPy's p can be too small, and the permutation test that then checks it.
    is_unsafe: Callable[[Any, Any], bool] = lambda base, rival: False
    permutation_p: Callable[[Any, Any], float] = exact.paired_p


def _needs_two(n: int, m: int) -> float:
    return float(min(n, m) < 2)


TESTS = {
    "wilcoxon": Test(
        "Wilcoxon signed-rank test",
        "rank-biserial correlation",
        True,
        _signed_rank,
        lambda n, _: 2.0 ** (1 - n),
    ),
    "ttest": Test("Paired t-test", "Cohen's dz", True, _paired_t, _needs_two, True, _is_clustered),
    "welch": Test(
        "Welch's t-test",
        "Cohen's d",
        False,
        _welch_t,
        _needs_two,
        True,
        lambda base, rival: len(base) != len(rival) or _is_clustered(base, rival),
        exact.welch_p,
    ),
    "ranksum": Test(
        "Wilcoxon rank-sum test",
        "Cliff's delta",
        False,
        _rank_sum,
        lambda n, m: 2 / math.comb(n + m, n),
        False,
        _has_ties,
        exact.rank_sum_p,
    ),
}
_UNPAIRED = {"wilcoxon": "ranksum", "ttest": "welch"}  # for imported runs


def run_test(test: Test, base: Any, rival: Any, alpha: float = ALPHA) -> tuple[float, float, float]:
    """Returns p, the effect, and the permutation test's p where the first is in doubt."""
    if len(base) == 0:
        return np.nan, np.nan, np.nan
    both = np.concatenate([base, rival])
    if np.array_equal(base, rival) or (both == both[0]).all():
        return 1.0, 0.0, np.nan
    if test.by_moments and not np.isfinite(both).all():
        return np.nan, np.nan, np.nan
    unit = power_of_two_near(both) if test.by_moments else 1.0
    with warnings.catch_warnings(action="ignore"):  # about samples too small or too alike
        base, rival = base / unit, rival / unit
        p, effect = test.run(base, rival)
        claims_something = p < exact.loosest_level(alpha)
        if claims_something and len(both) <= _MOST_TO_PERMUTE and test.is_unsafe(base, rival):
            return p, effect, test.permutation_p(base, rival)
    return p, effect, np.nan


def find_baseline(study: Study, baseline: str | None) -> str:
    if baseline is None:
        return study.algorithms[0]
    return choose("baseline", baseline, study.algorithms)


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise DefarmError(f"alpha must lie between 0 and 1; got {alpha}")


def prepare_tests(study: Study, at: At, floor: float) -> Study:
    """Checks the floor, and returns the study as it stood at the checkpoint."""
    study.refuse_if_raced()
    check_floor(floor)
    study.warn(*caveats.floor_without_optimum(study.trials, floor))
    return at_checkpoint(study, at, floor)


def _pairs(
    study: Study, baseline: str
) -> Iterator[tuple[Any, str, pd.DataFrame, pd.DataFrame, Case]]:
    """Yields each pair once, though two algorithms may stand beside every population of a third."""
    seen = set()
    for case in study.cases:
        if baseline not in case.runs:
            continue
        for label, runs in case.runs.items():
            problem = (case.function, case.dimension)
            is_swept = (label, *problem) in study.swept or (baseline, *problem) in study.swept
            key = (*problem, case.population if is_swept else None)
            if label != baseline and (key, label) not in seen:
                seen.add((key, label))
                yield key, label, case.runs[baseline], runs, case


def _warn_of_few_seeds(study: Study, frame: pd.DataFrame, alpha: float, is_corrected: bool) -> None:
    sizes = frame[["test", "baseline_runs", "runs"]].itertuples(index=False)
    least = np.array([TESTS[test].least_p(n, m) if n else 1.0 for test, n, m in sizes])
    tests = int(frame["p"].notna().sum()) if is_corrected else 1
    if len(frame) and least.min() * max(tests, 1) >= alpha:
        over = f", once corrected for {tests:,} tests" if tests > 1 else ""
        study.warn(f"with so few seeds, no difference can be significant at {alpha:g}{over}.")
    elif few := int((least >= alpha).sum()):
        study.warn(f"in {few:,} of {len(frame):,} tests, the seeds are too few for significance.")


def _verdicts(
    outcomes: list[tuple[float, float, float]], alpha: float, is_corrected: bool
) -> pd.DataFrame:
    approximate, effect, permuted = np.reshape(np.array(outcomes, float), (-1, 3)).T
    p, p_holm = exact.checked(approximate, permuted, alpha)
    is_significant = (p_holm if is_corrected else p) < alpha
    marks = pd.Series(np.where(is_significant, np.where(effect > 0, "+", "-"), "="), dtype=object)
    verdicts = marks.mask(np.isnan(p))
    return pd.DataFrame({"p": p, "p_holm": p_holm, "effect": effect, "verdict": verdicts})


def against_baseline(
    study: Study,
    baseline: str,
    test: str = "wilcoxon",
    alpha: float = ALPHA,
    floor: float = FLOOR,
    correction: str = "holm",
) -> pd.DataFrame:
    test, correction = choose("test", test, TESTS), choose("correction", correction, CORRECTIONS)
    check_alpha(alpha)
    check_floor(floor)
    rows, titles, outcomes, without_noise = [], [], [], []
    for key, label, base_runs, runs, case in _pairs(study, baseline):
        sides = [base_runs["score"], runs["score"]]
        name = _UNPAIRED.get(test, test) if is_imported(base_runs) or is_imported(runs) else test
        if TESTS[name].paired:
            sides = list(sides[0].align(sides[1], join="inner"))
        base, rival = (case.losses(side.to_numpy(), floor, [base_runs, runs]) for side in sides)
        if TESTS[name].by_moments and not np.isfinite([*base, *rival]).all():
            study.warn("a t-test cannot take runs with no feasible value; use a rank test.")
        rows.append([*key, label, baseline, name, len(rival), len(base)])
        titles.append(case.title)
        outcome = run_test(TESTS[name], base, rival, alpha)
        outcomes.append(outcome)
        if have_near_ties(base, rival):
            outcome = run_test(TESTS[name], rounded(base), rounded(rival), alpha)
        without_noise.append(outcome)
    is_corrected = correction == "holm"
    judged, again = (_verdicts(each, alpha, is_corrected) for each in (outcomes, without_noise))
    is_noise = judged["verdict"].fillna("") != again["verdict"].fillna("")
    study.warn(*rounding_caveat("verdicts", compress(titles, is_noise)))
    frame = pd.DataFrame(rows, columns=_COLUMNS).astype({"population": "Int64"}).join(judged)
    _warn_of_few_seeds(study, frame, alpha, is_corrected)
    frame.attrs["correction"], frame.attrs["digits"] = correction, study.digits
    frame.attrs["note"] = study.note
    frame.attrs["floor"] = floor if any(case.measure == "error" for case in study.cases) else 0
    return frame


def compare(
    folder: Folder,
    baseline: str | None = None,
    *,
    test: str = "wilcoxon",
    alpha: float = ALPHA,
    floor: float = FLOOR,
    at: At = None,
    only: Only = None,
    correction: str = "holm",
    digits: int | None = None,
) -> pd.DataFrame:
    """Returns one row per case and rival: p, Holm's p, effect, and "+" where the rival is better.

    folder: a results folder.
    baseline: a label; the job's first by default.
    test: "wilcoxon" or "ttest", paired by seed; "ranksum" or "welch", unpaired.
    alpha: the significance level.
    floor: errors below it tie.
    at: for results before the end: 5000 evaluations, or "10%" of the budget.
    only: a part of the study, such as {"dimension": [10, 30]}.
    correction: "holm" judges by Holm's p, over all the rows; "none" by each row's own p.
    digits: rounds each run's result to this many significant digits, so that noise ties.
    """
    study = prepare_tests(open_study(folder, only, digits), at, floor)
    tests = against_baseline(study, find_baseline(study, baseline), test, alpha, floor, correction)
    return with_notebook_view(
        study.with_caveats(tests), lambda frame: [comparison_grid(frame, alpha)]
    )


_IN_WORDS = {"+": "+ better", "=": "=", "-": "- worse"}


def tally(verdicts: pd.Series) -> str:
    return "/".join(str((verdicts == verdict).sum()) for verdict in "+=-")


def _tests_in(frame: pd.DataFrame) -> list[Test]:
    """Returns the test, and after it that for imported runs if it is another."""
    return [test for name, test in TESTS.items() if name in set(frame["test"])]


def describe_tests(frame: pd.DataFrame, alpha: float, correction: str) -> str:
    (test, *unpaired), tests = _tests_in(frame), int(frame["p"].notna().sum())
    pairing = ", paired by seed," if test.paired else ""
    if unpaired:
        pairing += f" or for imported runs {unpaired[0].title},"
    corrected = f"p is Holm-corrected over {counted(tests, 'test')}"
    return (
        f"{test.title}{pairing} against {frame['baseline'].iloc[0]}: "
        f"+ better, - worse, = no significant difference at {alpha:g}. "
        f"{corrected if correction == 'holm' else 'p is not corrected for the number of tests'}."
    )


def comparison_grid(frame: pd.DataFrame, alpha: float = ALPHA) -> Grid:
    if frame.empty:
        return Grid("No other algorithm has results beside the baseline's.", ["function"], [], 1)
    rivals, correction = frame["algorithm"].unique().tolist(), frame.attrs["correction"]

    effect = " or ".join(test.effect for test in _tests_in(frame))
    counts = {*frame["runs"], *frame["baseline_runs"]}
    shown = ["verdict", "p", "effect"]
    if len(counts) > 1:
        shown.append("runs")

    def column(row: Any) -> list[str]:
        runs = f"{row.runs}"
        if row.runs != row.baseline_runs:
            runs += f" vs {row.baseline_runs}"
        if np.isnan(row.p):
            return ["no test", ABSENT, ABSENT, runs]
        p = row.p_holm if correction == "holm" else row.p
        return [_IN_WORDS[row.verdict], f"{p:.2g}", f"{row.effect:+z.2f}", runs]

    def cells(case: pd.DataFrame) -> list[list[str]]:
        columns = [column(case.loc[a]) if a in case.index else [ABSENT] * 4 for a in rivals]
        return list(map(list, zip(shown, *columns, strict=False)))

    header, rows = by_case(frame, cells, extra=1)
    for row in rows:
        if row[len(header) - 1] != shown[0]:
            row[: len(header) - 1] = [""] * (len(header) - 1)
    tallies = [tally(frame.loc[frame["algorithm"] == a, "verdict"]) for a in rivals]
    rows.append(["+/=/-", *[""] * (len(header) - 1), *tallies])
    caption = describe_tests(frame, alpha, correction)
    caption += f" The effect is {effect}; above 0 is better."
    if len(counts) == 1:
        caption += f" Each side has {counted(min(counts), 'run')}."
    if floor := frame.attrs["floor"]:
        caption += f" Errors below {floor:g} tie."
    caption += frame.attrs["note"]
    return Grid(caption, [*header, *rivals], rows, len(header), footer=1, depth=len(shown))
