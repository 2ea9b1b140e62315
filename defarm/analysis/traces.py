"""Questions put to the traces, in one pass that holds a single file at a time.

A trace is a step function of evaluations. Nothing looks ahead, and a run that stopped early
keeps its last value.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from defarm.analysis.study import Study
from defarm.errors import DefarmError
from defarm.store.results import stream_traces

TARGETS = 10.0 ** (np.arange(10, -41, -1) / 5)  # COCO's: 1e2 to 1e-8, five to a decade
_MOST_SAMPLES, _MOST_POINTS = 20_000_000, 200


def scores_at(evaluations: Any, scores: Any, when: ArrayLike) -> Any:
    """NaN before the first row."""
    row = np.searchsorted(evaluations, when, side="right") - 1
    return np.where(row >= 0, scores[row], np.nan)


def first_reached(evaluations: Any, errors: Any, targets: ArrayLike) -> Any:
    """The evaluations of the first row at or below each target; inf if there is none."""
    row = np.searchsorted(-errors, -np.asarray(targets), side="left")
    return np.append(evaluations, np.inf)[row]


def each_trace(study: Study) -> Iterator[tuple[str, Any, Any]]:
    """trial_id, evaluations and scores."""
    for column, chosen in (("best_error", True), ("best_value", False)):
        ids = set(study.trials.loc[study.trials["best_error"].notna() == chosen, "trial_id"])
        if ids:
            for trial_id, trace in stream_traces(study.folder, ids, ["evaluations", column]):
                yield trial_id, trace["evaluations"], trace[column]


def stop_at(study: Study, at: int | float | None) -> None:
    """Makes the study's scores those after this many evaluations."""
    if at is None:
        return
    if not 1 <= at < np.inf:
        raise DefarmError(f"--at must be a number of evaluations from 1 up; got {at}")
    scores = {name: float(scores_at(x, y, at)) for name, x, y in each_trace(study)}
    study.rescore(pd.Series(scores, dtype=float))
    if not study.cases:
        raise DefarmError(f"no run had evaluated its initial population after {at:g} evaluations")


def evaluations_to(study: Study, target: float | None) -> pd.Series:
    """By trial_id; NaN where it was missed. Exact for a run's own target, else by generation."""
    trials = study.trials.set_index("trial_id")
    hits = trials["evaluations_to_target"].astype(float)
    if target is not None:
        other = trials["target"].notna() & (trials["target"] != target)
        traces = stream_traces(
            study.folder, set(trials.index[other]), ["evaluations", "best_error"]
        )
        found = {
            name: first_reached(t["evaluations"], t["best_error"], target) for name, t in traces
        }
        hits[other] = pd.Series(found, dtype=float).replace(np.inf, np.nan)
    return hits


class Samples(NamedTuple):
    """Every trace at the grid of its problem, and when it reached each of TARGETS."""

    grids: dict[tuple[str, int], Any]
    rows: dict[str, int]
    scores: Any
    hits: Any

    def _rows(self, runs: pd.DataFrame) -> list[int]:
        return [self.rows[name] for name in runs["trial_id"]]

    def curves(self, runs: pd.DataFrame) -> Any:
        return self.scores[self._rows(runs)]

    def hitting_times(self, runs: pd.DataFrame) -> Any:
        return self.hits[self._rows(runs)]


def sample(study: Study, log_x: bool = False) -> Samples:
    trials = study.trials
    points = int(np.clip(_MOST_SAMPLES // len(trials), 20, _MOST_POINTS))
    spread = np.geomspace if log_x else np.linspace
    grids = {}
    for problem, runs in trials.groupby(["function", "dimension"]):
        starts = np.unique(runs["population"])[: points // 2]  # where each curve begins
        evenly = spread(starts[0], runs["evaluations"].max(), points - len(starts) + 1)
        grids[problem] = np.sort(np.rint([*evenly, *starts[1:]]))
    rows = {name: row for row, name in enumerate(trials["trial_id"])}
    problems = list(zip(trials["function"], trials["dimension"], strict=True))
    scores = np.full((len(rows), points), np.nan)
    hits = np.full((len(rows), len(TARGETS)), np.inf)
    known = trials["best_error"].notna().to_numpy()
    for name, evaluations, trace in each_trace(study):
        row = rows[name]
        scores[row] = scores_at(evaluations, trace, grids[problems[row]])
        if known[row]:
            hits[row] = first_reached(evaluations, trace, TARGETS)
    return Samples(grids, rows, scores, hits)


def ecdf(hitting_times: list[Any], when: Any) -> Any:
    """The share of (run, target) pairs reached by then. Each function weighs the same."""
    shares = [np.searchsorted(np.sort(h, axis=None), when, "right") / h.size for h in hitting_times]
    return np.mean(shares, axis=0)
