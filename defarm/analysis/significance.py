"""Significance tests between a baseline and each other algorithm, case by case."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from defarm.analysis.grid import ABSENT, Grid, by_case
from defarm.analysis.study import FLOOR, Folder, Study, check_floor, open_study, power_of_two_near
from defarm.analysis.traces import stop_at
from defarm.errors import DefarmError, choose
from defarm.job.selection import Only

ALPHA = 0.05
_COLUMNS = (
    "function dimension population algorithm baseline test runs baseline_runs p effect".split()
)


# Each takes the baseline's losses and the rival's. A positive effect favours the rival.
def _signed_rank(base: Any, rival: Any) -> tuple[float, float]:
    gains = (base - rival)[base != rival]
    ranks = stats.rankdata(np.abs(gains))
    p = stats.wilcoxon(base, rival).pvalue if len(base) > 1 else 1.0
    return p, (np.sign(gains) * ranks).sum() / ranks.sum()


def _rank_sum(base: Any, rival: Any) -> tuple[float, float]:
    result = stats.mannwhitneyu(base, rival)
    return result.pvalue, 2 * result.statistic / (len(base) * len(rival)) - 1


def _paired_t(base: Any, rival: Any) -> tuple[float, float]:
    return stats.ttest_rel(base, rival).pvalue, np.mean(base - rival) / np.std(base - rival, ddof=1)


def _welch_t(base: Any, rival: Any) -> tuple[float, float]:
    spread = np.sqrt((np.var(base, ddof=1) + np.var(rival, ddof=1)) / 2)
    p = stats.ttest_ind(base, rival, equal_var=False).pvalue
    return p, (np.mean(base) - np.mean(rival)) / spread


class Test(NamedTuple):
    title: str
    effect: str
    paired: bool
    run: Callable[[Any, Any], tuple[float, float]]
    by_moments: bool = False


TESTS = {
    "wilcoxon": Test("Wilcoxon signed-rank test", "rank-biserial correlation", True, _signed_rank),
    "ttest": Test("Paired t-test", "Cohen's dz", True, _paired_t, by_moments=True),
    "welch": Test("Welch's t-test", "Cohen's d", False, _welch_t, by_moments=True),
    "ranksum": Test("Wilcoxon rank-sum test", "Cliff's delta", False, _rank_sum),
}


def holm(p_values: Any) -> Any:
    """Holm's step-down adjustment. A NaN is no test, and stays NaN."""
    p = np.asarray(p_values, float)
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def _apply(test: Test, base: Any, rival: Any) -> tuple[float, float]:
    if len(base) == 0:
        return np.nan, np.nan
    if np.array_equal(base, rival) or np.ptp(np.concatenate([base, rival])) == 0:
        return 1.0, 0.0
    unit = power_of_two_near(np.concatenate([base, rival])) if test.by_moments else 1.0
    with warnings.catch_warnings(action="ignore"):  # about samples too small or too alike
        return test.run(base / unit, rival / unit)


def find_baseline(study: Study, baseline: str | None) -> str:
    return (
        study.algorithms[0] if baseline is None else choose("baseline", baseline, study.algorithms)
    )


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise DefarmError(f"alpha must lie between 0 and 1; got {alpha}")


def against_baseline(
    study: Study, baseline: str, test: str = "wilcoxon", alpha: float = ALPHA, floor: float = FLOOR
) -> pd.DataFrame:
    test = choose("test", test, TESTS)
    check_alpha(alpha)
    check_floor(floor)
    rows = []
    for case in study.cases:
        for label, runs in case.runs.items():
            if label != baseline and baseline in case.runs:
                sides = [case.runs[baseline]["score"], runs["score"]]
                if TESTS[test].paired:
                    sides = list(sides[0].align(sides[1], join="inner"))
                base, rival = (case.losses(side.to_numpy(), floor) for side in sides)
                outcome = _apply(TESTS[test], base, rival)
                rows.append(
                    [*case.key.values(), label, baseline, test, len(rival), len(base), *outcome]
                )
    frame = pd.DataFrame(rows, columns=_COLUMNS).astype({"population": "Int64", "p": float})
    frame.insert(_COLUMNS.index("p") + 1, "p_holm", holm(frame["p"]))
    direction = np.where(frame["effect"] > 0, "+", "-")
    verdicts = pd.Series(np.where(frame["p_holm"] < alpha, direction, "="), dtype=object)
    return frame.assign(verdict=verdicts.mask(frame["p"].isna()))


def compare(
    folder: Folder,
    baseline: str | None = None,
    *,
    test: str = "wilcoxon",
    alpha: float = ALPHA,
    floor: float = FLOOR,
    at: float | None = None,
    only: Only = None,
) -> pd.DataFrame:
    """One row per case and rival: p, Holm's p, effect, and "+" where the rival is better.

    baseline: a label; the job's first by default.
    test: "wilcoxon" or "ttest", paired by seed; "ranksum" or "welch", unpaired.
    """
    study = open_study(folder, only)
    stop_at(study, at)
    return against_baseline(study, find_baseline(study, baseline), test, alpha, floor)


def tally(verdicts: pd.Series) -> str:
    return "/".join(str((verdicts == verdict).sum()) for verdict in "+=-")


def comparison_grid(frame: pd.DataFrame, alpha: float = ALPHA, floor: float = FLOOR) -> Grid:
    if frame.empty:
        return Grid("No other algorithm has results beside the baseline's.", ["function"], [], 1)
    rivals = frame["algorithm"].unique().tolist()

    def cell(row: Any) -> str:
        runs = f"{row.runs}" + (f" vs {row.baseline_runs}" if row.runs != row.baseline_runs else "")
        if np.isnan(row.p):
            return f"too few runs, n {runs}"
        return f"p {row.p_holm:.2g}, effect {row.effect:+.2f}, n {runs}  {row.verdict}"

    header, rows = by_case(
        frame, lambda case: [[cell(case.loc[a]) if a in case.index else ABSENT for a in rivals]]
    )
    tallies = [tally(frame.loc[frame["algorithm"] == a, "verdict"]) for a in rivals]
    rows.append(["+/=/-", *[""] * (len(header) - 1), *tallies])
    test, tests = TESTS[frame["test"].iloc[0]], int(frame["p"].notna().sum())
    pairing = ", paired by seed," if test.paired else ""
    caption = (
        f"{test.title}{pairing} against {frame['baseline'].iloc[0]}: "
        f"+ better, - worse, = no significant difference at {alpha:g}. p is Holm-corrected over "
        f"{tests} tests; the effect is {test.effect}. Errors below {floor:g} tie."
    )
    if test.run is _signed_rank and tests * 2.0 ** (1 - int(frame["runs"].max())) >= alpha:
        caption += " With so few seeds, no difference can be significant."
    return Grid(caption, [*header, *rivals], rows, len(header))
