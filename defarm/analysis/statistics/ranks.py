"""Algorithms ranked across problems: Friedman's test and post-hoc tests, after Demsar (2006).

These tests are approximations, which claim too much on few problems. Where one calls a result
significant at a usual level and the exact distribution does not, the exact figure is given.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import scipy  # it loads `stats` on first use, which takes longer than a plain table does

from defarm.analysis.data.checkpoints import At
from defarm.analysis.data.digits import have_near_ties, rounded, rounding_caveat
from defarm.analysis.data.study import FLOOR, Case, Folder, Study, check_floor, open_study, rank_key
from defarm.analysis.render.grid import ABSENT, Grid, marked
from defarm.analysis.render.html_tables import with_notebook_view
from defarm.analysis.statistics import exact
from defarm.analysis.statistics.significance import ALPHA, check_alpha, find_baseline, prepare_tests
from defarm.job.selection import Only

_MOST_RANKS_TO_SHUFFLE = 1000  # past this the approximations hold


def _shared_cases(cases: list[Case], labels: list[str], floor: float) -> Iterator[tuple[Case, Any]]:
    """Yields the cases that all have run, with each algorithm's losses on the seeds they share."""
    for case in cases:
        if len(case.runs) == len(labels) and (runs := case.comparable_runs()):
            yield case, [case.losses(runs[label]["score"].to_numpy(), floor) for label in labels]


def _ranks(losses: Any) -> Any:
    rank_keys = list(map(rank_key, losses))
    in_order = sorted(rank_keys)
    return scipy.stats.rankdata([in_order.index(each) for each in rank_keys])


def ranked_by_rounding(cases: list[Case], labels: list[str], floor: float) -> Iterator[str]:
    """Yields the titles of the cases whose ranks would change without the last digits."""
    close = [case for case in cases if have_near_ties(*(r["score"] for r in case.runs.values()))]
    for case, losses in _shared_cases(close, labels, floor):
        if (_ranks(losses) != _ranks(map(rounded, losses))).any():
            yield case.title


def ranks_by_problem(cases: list[Case], labels: list[str], floor: float) -> tuple[Any, bool]:
    """Returns a row of ranks for each problem that all have run, and whether any is swept.

    Algorithms are ranked by their mean over the seeds that all have. Where populations are swept,
    the row is the mean of the ranks at each.
    """
    problems: dict[tuple[str, int], list[Any]] = {}
    for case, losses in _shared_cases(cases, labels, floor):
        problems.setdefault((case.function, case.dimension), []).append(_ranks(losses))
    rows = np.reshape([np.mean(each, axis=0) for each in problems.values()], (-1, len(labels)))
    return rows, any(len(each) > 1 for each in problems.values())


def _friedman(ranks: Any, is_swept: bool, alpha: float) -> float:
    problems, k = ranks.shape
    if problems < 2 or k < 2:
        return np.nan
    centred = ranks - (k + 1) / 2
    if not centred.any():
        return 1.0
    if k == 2 and not is_swept:  # Friedman's test of two is the sign test
        wins = int((centred[:, 0] < 0).sum())
        untied = int((centred[:, 0] != 0).sum())
        return float(scipy.stats.binomtest(wins, untied).pvalue)
    # Mean ranks look like ties but are none, so they get no correction for them.
    variance = problems * k * (k + 1) / 12 if is_swept else (centred**2).sum() / (k - 1)
    squares = (centred.sum(axis=0) ** 2).sum()
    p = float(scipy.stats.chi2.sf(squares / variance, k - 1))
    if 1e-9 < p < exact.loosest_level(alpha) and ranks.size <= _MOST_RANKS_TO_SHUFFLE:
        has_ties = not is_swept and variance != problems * k * (k + 1) / 12
        sums = exact.shuffled_rank_sums(ranks) if has_ties else exact.untied_rank_sums(k, problems)
        shuffled = ((sums - problems * (k + 1) / 2) ** 2).sum(axis=1)
        exact_p = exact.share_as_extreme(shuffled, squares)
        if exact.overclaims(p, exact_p, alpha):
            return exact_p
    return p


def _post_hoc(differences: Any, k: int, problems: int, alpha: float) -> tuple[Any, Any]:
    """Returns p and Holm's p for differences of mean ranks. NaN is no test."""
    p = 2 * scipy.stats.norm.sf(np.abs(differences) / np.sqrt(k * (k + 1) / (6 * problems)))
    exact_p = np.full(len(p), np.nan)
    for place in np.flatnonzero(p < exact.loosest_level(alpha)):
        exact_p[place] = exact.rank_difference_p(differences[place] * problems, k, problems)
    return exact.checked(p, exact_p, alpha)


def _critical_difference(k: int, problems: int, alpha: float) -> float:
    """Returns Nemenyi's critical difference."""
    error = np.sqrt(k * (k + 1) / (6 * problems))
    difference = _studentized_range(k, alpha) / np.sqrt(2) * error
    if k * problems <= _MOST_RANKS_TO_SHUFFLE:
        ranges = np.ptp(exact.untied_rank_sums(k, problems), axis=1)
        if (ranges >= difference * problems).mean() > alpha:
            return float(np.quantile(ranges, 1 - alpha, method="higher") + 0.5) / problems
    return float(difference)


@lru_cache(maxsize=32)
def _studentized_range(k: int, alpha: float) -> float:
    return float(scipy.stats.studentized_range.ppf(1 - alpha, k, np.inf))


def mean_ranks(
    study: Study, baseline: str, alpha: float = ALPHA, floor: float = FLOOR
) -> pd.DataFrame:
    check_alpha(alpha)
    check_floor(floor)
    labels = [label for label in study.algorithms if any(label in c.runs for c in study.cases)]
    ranks, is_swept = ranks_by_problem(study.cases, labels, floor)
    study.warn(*rounding_caveat("ranks", ranked_by_rounding(study.cases, labels, floor)))
    problems, k = ranks.shape
    means = pd.DataFrame(ranks, columns=labels).mean()
    p = p_holm = difference = np.nan
    if problems > 1 and k > 1:
        differences = (means - means.get(baseline, np.nan)).mask(means.index == baseline)
        p, p_holm = _post_hoc(differences.to_numpy(), k, problems, alpha)
        difference = _critical_difference(k, problems, alpha)
        widest = np.array([k - 1.0] + [0.0] * (k - 2))
        _, least_p_holm = _post_hoc(widest, k, problems, alpha)
        if least_p_holm[0] >= alpha:
            study.warn(f"with only {problems} problems, no difference in rank can be significant.")
    frame = pd.DataFrame({"algorithm": labels, "mean_rank": means, "baseline": baseline, "p": p})
    friedman_p = _friedman(ranks, is_swept, alpha)
    frame = frame.assign(
        p_holm=p_holm, cases=problems, friedman_p=friedman_p, critical_difference=difference
    )
    frame.attrs["test"] = "Sign" if k == 2 and not is_swept else "Friedman"
    frame.attrs["digits"], frame.attrs["note"] = study.digits, study.note
    return frame.sort_values("mean_rank", kind="stable", ignore_index=True)


def rank(
    folder: Folder,
    baseline: str | None = None,
    *,
    alpha: float = ALPHA,
    floor: float = FLOOR,
    at: At = None,
    only: Only = None,
    digits: int | None = None,
) -> pd.DataFrame:
    """Returns one row per algorithm, best first: its mean rank over the problems, and its tests.

    folder: a results folder.
    baseline: the label that the others are tested against; the job's first by default.
    alpha: the significance level.
    floor: errors below it tie.
    at: for results before the end: 5000 evaluations, or "10%" of the budget.
    only: a part of the study, such as {"dimension": [10, 30]}.
    digits: rounds each run's result to this many significant digits, so that noise ties.
    """
    study = prepare_tests(open_study(folder, only, digits), at, floor)
    frame = study.with_caveats(mean_ranks(study, find_baseline(study, baseline), alpha, floor))
    return with_notebook_view(frame, lambda same: [ranks_grid(same)])


def ranks_grid(frame: pd.DataFrame) -> Grid:
    first = frame.iloc[0]
    header = ["algorithm", "mean rank", f"p against {first.baseline}"]
    if first.cases == 0:
        return Grid(
            "No ranks yet: there is no problem with a seed that all have run.", header, [], 1
        )
    rows = [
        [
            row.algorithm,
            marked(f"{row.mean_rank:.2f}", row.mean_rank == first.mean_rank),
            ABSENT if np.isnan(row.p_holm) else f"{row.p_holm:.2g}",
        ]
        for row in frame.itertuples()
    ]
    caption = f"Ranks by mean result, over the problems that all have run: {first.cases}."
    caption += frame.attrs["note"]
    if np.isnan(first.friedman_p):
        return Grid(f"{caption} A test needs two algorithms and two problems.", header, rows, 1)
    caption += (
        f" {frame.attrs['test']} test: p = {first.friedman_p:.2g}. Post-hoc "
        f"z-tests are Holm-corrected; Nemenyi's critical difference is "
        f"{first.critical_difference:.2f}."
    )
    return Grid(caption, header, rows, 1)
