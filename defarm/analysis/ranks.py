"""Algorithms ranked across problems: Friedman's test and post-hoc tests, after Demsar (2006)."""

from functools import reduce

import numpy as np
import pandas as pd
from scipy import stats

from defarm.analysis.grid import ABSENT, Best, Grid
from defarm.analysis.significance import ALPHA, check_alpha, find_baseline, holm
from defarm.analysis.study import FLOOR, Folder, Study, check_floor, open_study
from defarm.analysis.traces import stop_at
from defarm.job.selection import Only


def _mean_losses(study: Study, labels: list[str], floor: float) -> pd.DataFrame:
    """A row for each case that all have run, over the seeds that all have."""
    rows = []
    for case in study.cases:
        if len(case.runs) == len(labels):
            seeds = reduce(pd.Index.intersection, (runs.index for runs in case.runs.values()))
            if len(seeds):
                scores = (case.runs[label].loc[seeds, "score"].to_numpy() for label in labels)
                rows.append([case.losses(each, floor).mean() for each in scores])
    return pd.DataFrame(rows, columns=labels, dtype=float)


def _friedman(losses: pd.DataFrame) -> float:
    if len(losses) < 2 or losses.shape[1] < 2:
        return np.nan
    if (losses.nunique(axis=1) == 1).all():
        return 1.0
    columns = losses.to_numpy().T
    if len(columns) == 2:  # Friedman's test of two is the sign test
        wins, decided = (columns[0] < columns[1]).sum(), (columns[0] != columns[1]).sum()
        return float(stats.binomtest(int(wins), int(decided)).pvalue)
    return float(stats.friedmanchisquare(*columns).pvalue)


def mean_ranks(
    study: Study, baseline: str, alpha: float = ALPHA, floor: float = FLOOR
) -> pd.DataFrame:
    check_alpha(alpha)
    check_floor(floor)
    labels = [label for label in study.algorithms if any(label in c.runs for c in study.cases)]
    losses = _mean_losses(study, labels, floor)
    cases, k = losses.shape
    ranks = losses.rank(axis=1).mean()
    p, difference = pd.Series(np.nan, labels), np.nan
    if cases > 1 and k > 1:
        error = np.sqrt(k * (k + 1) / (6 * cases))
        difference = stats.studentized_range.ppf(1 - alpha, k, np.inf) / np.sqrt(2) * error
        p[:] = 2 * stats.norm.sf(np.abs(ranks - ranks.get(baseline, np.nan)) / error)
    p = p.mask(p.index == baseline)
    frame = pd.DataFrame({"algorithm": labels, "mean_rank": ranks, "baseline": baseline, "p": p})
    frame = frame.assign(p_holm=holm(p), cases=cases, friedman_p=_friedman(losses))
    frame = frame.assign(critical_difference=difference)
    return frame.sort_values("mean_rank", kind="stable", ignore_index=True)


def rank(
    folder: Folder,
    baseline: str | None = None,
    *,
    alpha: float = ALPHA,
    floor: float = FLOOR,
    at: float | None = None,
    only: Only = None,
) -> pd.DataFrame:
    """One row per algorithm, best first: its mean rank over the cases, and the tests on it."""
    study = open_study(folder, only)
    stop_at(study, at)
    return mean_ranks(study, find_baseline(study, baseline), alpha, floor)


def ranks_grid(frame: pd.DataFrame) -> Grid:
    first = frame.iloc[0]
    header = ["algorithm", "mean rank", f"p against {first.baseline}"]
    if first.cases == 0:
        return Grid("No ranks yet: there is no case with a seed that all have run.", header, [], 1)
    rows = [
        [
            row.algorithm,
            (Best if row.mean_rank == first.mean_rank else str)(f"{row.mean_rank:.2f}"),
            ABSENT if np.isnan(row.p_holm) else f"{row.p_holm:.2g}",
        ]
        for row in frame.itertuples()
    ]
    caption = f"Ranks by mean result, over the cases that all have run: {first.cases}."
    if np.isnan(first.friedman_p):
        return Grid(f"{caption} A test needs two algorithms and two cases.", header, rows, 1)
    caption += (
        f" {'Sign' if len(frame) == 2 else 'Friedman'} test: p = {first.friedman_p:.2g}. Post-hoc "
        f"z-tests are Holm-corrected; Nemenyi's critical difference is "
        f"{first.critical_difference:.2f}."
    )
    return Grid(caption, header, rows, 1)
