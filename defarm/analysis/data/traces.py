"""Questions put to the course of the runs, in one pass with little in memory.

A run's best so far is a step function of evaluations. Nothing looks ahead, and a run that stopped
early keeps its last value.
"""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from defarm.analysis.data import caveats
from defarm.analysis.data.study import Study, reachable
from defarm.errors import DefarmError
from defarm.store.batches import logged_names, steadily
from defarm.store.details import held_in, stream, unreadable
from defarm.words import counted

ASKED_FOR = {"mean": "mean_value", "diversity": "diversity"}  # columns, by the job's `trace`
TARGETS = 10.0 ** (np.arange(10, -41, -1) / 5)  # COCO's: 1e2 to 1e-8, five to a decade
_MOST_SAMPLES, _MOST_POINTS = 20_000_000, 200
_PROBLEM = ["function", "dimension"]


def scores_at(evaluations: Any, scores: Any, when: ArrayLike) -> Any:
    """NaN before the first row."""
    row = np.searchsorted(evaluations, when, side="right") - 1
    return np.where(row >= 0, scores[row], np.nan)


def first_reached(evaluations: Any, errors: Any, targets: ArrayLike) -> Any:
    """The evaluations of the first row at or below each target; inf if there is none."""
    row = np.searchsorted(-errors, -np.asarray(targets), side="left")
    return np.append(evaluations, np.inf)[row]


def _by_generation(study: Study, trials: pd.DataFrame) -> pd.Series:
    """Where some runs have only traces, their rivals are read in the same way, to be fair."""
    wanted = set(trials["trial_id"])
    exact, traced = (held_in(study.folder, name, wanted) for name in ("improvements", "traces"))
    only_traced = trials["trial_id"].isin(traced - exact)
    if not only_traced.any():
        return only_traced
    return only_traced.groupby([trials[name] for name in _PROBLEM]).transform("any") & trials[
        "trial_id"
    ].isin(traced)


def each_course(study: Study, trials: pd.DataFrame | None = None) -> Iterator[tuple[str, Any, Any]]:
    """trial_id, evaluations and scores: each improvement, or else each generation."""
    trials = study.trials if trials is None else trials
    is_infeasible = trials["violation"] > 0
    for name, worst_score in trials.loc[is_infeasible, ["trial_id", "final"]].to_numpy():
        yield name, np.ones(1, np.int64), np.full(1, worst_score)
    trials = trials[~is_infeasible]
    coarse, known = _by_generation(study, trials), trials["has_optimum"]
    damage = steadily(study.folder, lambda listing: unreadable(listing, "traces"))
    left, thinned = dict(zip(trials["trial_id"], trials["final"], strict=True)), 0
    for dataset, number, is_read in (
        ("improvements", "improvement", ~coarse),
        ("traces", "generation", coarse),
    ):
        for column, has_it in (("best_error", known), ("best_value", ~known)):
            chosen = trials[is_read & has_it]
            worst = dict(zip(chosen["trial_id"], chosen["sign"] * np.inf, strict=True))
            columns = [number, "evaluations", column]
            for name, rows in stream(study.folder, dataset, set(worst), columns, damage):
                evaluations, scores = rows["evaluations"], rows[column]
                if scores[-1] != left.pop(name) or (np.diff(evaluations) <= 0).any():
                    raise DefarmError(
                        f"{study.folder}: the {dataset} of trial {name} belong to another run. "
                        "Was it merged by hand? `defarm merge` joins folders safely"
                    )
                thinned += rows[number][-1] >= len(scores)
                if dataset == "improvements" and evaluations[0] > 1:  # the first were not finite
                    evaluations, scores = np.append(1, evaluations), np.append(worst[name], scores)
                yield name, evaluations, scores
    study.by_generation = set(trials.loc[coarse, _PROBLEM].itertuples(index=False, name=None))
    if damage:
        study.warn(f"{caveats.some(damage)}. Submit the job again to mend that.")
    if coarse.any():
        study.warn(
            f"some runs on {caveats.problems_of(trials[coarse])} have no record of each "
            "improvement, as in format version 1. These figures resolve only to a generation, "
            "which favours small generations."
        )
    if thinned:
        study.warn(
            f"the records of {counted(thinned, 'very long run')} are thinned, and so not exact."
        )
    if left:
        study.warn(
            f"{counted(len(left), 'run has lost its', 'runs have lost their')} traces. "
            "Figures over time leave them out."
        )


def evaluations_to(study: Study, target: float | None) -> pd.Series:
    """By trial_id; NaN where it was missed. A run whose course is needed and lost is left out."""
    trials = study.trials
    aims = reachable(trials["target"] if target is None else target, trials["slack"])
    aims = pd.Series(aims, trials.index).mask(trials["target"].isna())
    hits = dict(zip(trials["trial_id"], trials["evaluations_to_target"].astype(float), strict=True))
    if len(other := trials[aims.notna() & (aims != trials["target"])]):
        wanted = dict(zip(other["trial_id"], aims[other.index], strict=True))
        for name, evaluations, errors in each_course(study, other):
            hits[name] = float(first_reached(evaluations, errors, wanted.pop(name)))
        if wanted:
            study.rescore(trials.set_index("trial_id")["unrounded"].drop(list(wanted)))
        if not study.cases:
            raise DefarmError(f"{study.folder} has lost the traces that this needs")
    return pd.Series(hits, dtype=float).replace(np.inf, np.nan)


class Samples(NamedTuple):
    """Every run at the grid of its problem, and when it reached each of TARGETS."""

    grids: dict[tuple[str, int], Any]
    rows: dict[str, int]  # of the runs that have a course
    scores: Any
    hits: Any

    def _rows(self, runs: pd.DataFrame) -> list[int]:
        return [self.rows[name] for name in runs["trial_id"] if name in self.rows]

    def curves(self, runs: pd.DataFrame) -> Any:
        return self.scores[self._rows(runs)]

    def hitting_times(self, runs: pd.DataFrame) -> Any:
        return self.hits[self._rows(runs)]


def _grids(trials: pd.DataFrame, log_x: bool) -> tuple[dict[tuple[str, int], Any], int]:
    points = int(np.clip(_MOST_SAMPLES // len(trials), 20, _MOST_POINTS))
    spread = np.geomspace if log_x else np.linspace
    grids = {}
    for problem, runs in trials.groupby(_PROBLEM):
        starts = np.unique(runs["population"])[: points // 2]  # where each first generation ends
        evenly = spread(starts[0], runs["evaluations"].max(), points - len(starts) + 1)
        grids[problem] = np.sort(np.rint([*evenly, *starts[1:]]))
    return grids, points


def traced_columns(study: Study) -> list[str]:
    """Those that the jobs have asked for, and those that algorithms have logged."""
    asked = {
        name for text in study.trials["settings"].unique() for name in json.loads(text)["trace"]
    }
    return [*(name for key, name in ASKED_FOR.items() if key in asked), *logged_names(study.folder)]


def sample_column(study: Study, column: str, log_x: bool = False) -> Samples:
    """Between two generations that have a value, the earlier one stands."""
    trials = study.trials
    grids, points = _grids(trials, log_x)
    problems = dict(
        zip(
            trials["trial_id"],
            zip(trials["function"], trials["dimension"], strict=True),
            strict=True,
        )
    )
    values, rows, damage = np.full((len(trials), points), np.nan), dict[str, int](), list[str]()
    for name, trace in stream(
        study.folder, "traces", set(problems), ["evaluations", column], damage
    ):
        if (given := ~np.isnan(trace[column])).any():
            row, grid = rows.setdefault(name, len(rows)), grids[problems[name]]
            held = scores_at(trace["evaluations"][given], trace[column][given], grid)
            values[row] = np.where(grid <= trace["evaluations"][-1], held, np.nan)
    if damage:
        study.warn(f"{caveats.some(damage)}. Submit the job again to mend that.")
    return Samples(grids, rows, values, None)


def sample(study: Study, log_x: bool = False) -> Samples:
    trials = study.trials
    grids, points = _grids(trials, log_x)
    places = {name: row for row, name in enumerate(trials["trial_id"])}
    problems = list(zip(trials["function"], trials["dimension"], strict=True))
    scores = np.full((len(places), points), np.nan)
    hits = np.full((len(places), len(TARGETS)), np.inf)
    known, slack = trials["has_optimum"].to_numpy(), trials["slack"].to_numpy()
    rows = {}
    for name, evaluations, course in each_course(study):
        row = rows[name] = places[name]
        scores[row] = scores_at(evaluations, course, grids[problems[row]])
        if known[row]:
            hits[row] = first_reached(evaluations, course, reachable(TARGETS, slack[row]))
    return Samples(grids, rows, scores, hits)


def ecdf(hitting_times: list[Any], when: Any) -> Any:
    """The share of (run, target) pairs reached by then. Each problem weighs the same."""
    shares = [np.searchsorted(np.sort(h, axis=None), when, "right") / h.size for h in hitting_times]
    return np.mean(shares, axis=0)
