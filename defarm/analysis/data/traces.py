"""Each run's progress over time, read in one pass with little in memory.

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
from defarm.analysis.data.caveats import PROBLEM_KEY
from defarm.analysis.data.imported import SPARSE, in_whole_cells, recorded_at
from defarm.analysis.data.order import Floats
from defarm.analysis.data.study import Study, reachable
from defarm.errors import DefarmError
from defarm.store.batches import logged_names, read_consistently
from defarm.store.details import stream, trials_with_rows, unreadable
from defarm.words import counted, in_brief

ASKED_FOR = {"mean": "mean_value", "diversity": "diversity"}  # columns, by the job's `trace`
TARGETS = 10.0 ** (np.arange(10, -41, -1) / 5)  # COCO's: 1e2 to 1e-8, five to a decade
_MOST_SAMPLES = 20_000_000
_MOST_POINTS = 200


def scores_at(evaluations: Any, scores: Any, when: ArrayLike) -> Any:
    """Returns the scores after `when` evaluations, or NaN before the first row."""
    row = np.searchsorted(evaluations, when, side="right") - 1
    return np.where(row >= 0, scores[row], np.nan)


def first_reached(evaluations: Any, errors: Any, targets: ArrayLike) -> Any:
    """Returns the evaluations of the first row at or below each target, or inf if there is none."""
    row = np.searchsorted(-errors, -np.asarray(targets), side="left")
    return np.append(evaluations, np.inf)[row]


def _by_generation(study: Study, trials: pd.DataFrame) -> pd.Series:
    """Says for each trial whether to read it by generation, and not by improvement.

    Where some runs have only traces, their rivals are read in the same way, to be fair.
    """
    wanted = set(trials.loc[~trials["imported"], "trial_id"])
    exact = trials_with_rows(study.folder, "improvements", wanted)
    traced = trials_with_rows(study.folder, "traces", wanted)
    only_traced = trials["trial_id"].isin(traced - exact)
    if not only_traced.any():
        return only_traced
    by_problem = only_traced.groupby([trials[name] for name in PROBLEM_KEY])
    return by_problem.transform("any") & trials["trial_id"].isin(traced)


def _warn_of_damage(study: Study, damage: list[str]) -> None:
    if damage:
        study.warn(f"{in_brief(damage)}. Submit the job again to mend that.")


def each_curve(study: Study, trials: pd.DataFrame | None = None) -> Iterator[tuple[str, Any, Any]]:
    """Yields each run's trial_id, evaluations and scores, by improvement or else by generation."""
    trials = study.trials if trials is None else trials
    is_infeasible = trials["violation"] > 0
    for name, worst_score in trials.loc[is_infeasible, ["trial_id", "final"]].to_numpy():
        yield name, np.ones(1, np.int64), np.full(1, worst_score)
    trials = trials[~is_infeasible]
    coarse = _by_generation(study, trials)
    known = trials["has_optimum"]
    damage = read_consistently(study.folder, lambda listing: unreadable(listing, "traces"))
    left = dict(zip(trials["trial_id"], trials["final"], strict=True))
    thinned = 0
    for dataset, number, is_read in (
        ("improvements", "improvement", ~coarse & ~trials["imported"]),
        ("traces", "generation", coarse | trials["imported"]),
    ):
        for column, has_it in (("best_error", known), ("best_value", ~known)):
            chosen = trials[is_read & has_it]
            worst = dict(zip(chosen["trial_id"], chosen["sign"] * np.inf, strict=True))
            columns = [number, "evaluations", column]
            for name, rows in stream(study.folder, dataset, set(worst), columns, damage):
                evaluations = rows["evaluations"]
                scores = rows[column]
                if scores[-1] != left.pop(name) or (np.diff(evaluations) <= 0).any():
                    raise DefarmError(
                        f"{study.folder}: the {dataset} of trial {name} belong to another run. "
                        "Was it merged by hand? `defarm merge` joins folders safely"
                    )
                if rows[number][-1] >= len(scores):
                    thinned += 1
                if dataset == "improvements" and evaluations[0] > 1:  # the first were not finite
                    evaluations = np.append(1, evaluations)
                    scores = np.append(worst[name], scores)
                yield name, evaluations, scores
    study.by_generation = set(trials.loc[coarse, PROBLEM_KEY].itertuples(index=False, name=None))
    _warn_of_damage(study, damage)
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


def each_run_at(study: Study, when: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yields each run's trial_id, and its scores after `when[trial_id]` evaluations or NaN."""
    sparse = set(study.trials.loc[study.trials["recorded"].isin(SPARSE), "trial_id"])
    for name, evaluations, scores in each_curve(study):
        yield name, (recorded_at if name in sparse else scores_at)(evaluations, scores, when[name])


def least_violations(study: Study, when: dict[str, Floats]) -> dict[str, Floats]:
    """Returns these runs' least violations after `when[trial_id]` evaluations, by trial_id.

    Traces have them only at the end of each generation, and they are NaN before the first.
    """
    found: dict[str, Floats] = {}
    damage: list[str] = []
    columns = ["evaluations", "least_violation"]
    for name, trace in stream(study.folder, "traces", set(when), columns, damage):
        found[name] = scores_at(trace["evaluations"], trace["least_violation"], when[name])
    _warn_of_damage(study, damage)
    return found


def without_hitting_times(study: Study, target: float | None) -> pd.DataFrame:
    """Returns the imported cells in which a run has reached the target at no known time."""
    trials = study.trials
    aims = reachable(trials["target"] if target is None else target, trials["slack"])
    is_stored = trials["evaluations_to_target"].notna() & (aims == trials["target"])
    is_cocos = pd.Series(np.isclose(np.c_[aims], TARGETS, 1e-9, 0).any(axis=1), trials.index)
    is_told = (trials["recorded"] == "improvements") | (
        (trials["recorded"] == "targets") & is_cocos
    )
    is_unknown = trials["imported"] & (trials["final"] <= aims) & ~(is_stored | is_told)
    return trials[in_whole_cells(trials, is_unknown & trials["has_optimum"])]


def describe_untimed(runs: pd.DataFrame) -> str:
    return (
        f"the imported runs of {in_brief(runs['algorithm'])} on {caveats.problems_of(runs)} do not "
        "say when they reached the target"
    )


def evaluations_to(study: Study, target: float | None) -> pd.Series:
    """Returns the evaluations that each run took to reach the target, by trial_id.

    It is NaN where the target was missed. A run whose trace is needed and lost is left out.
    """
    if len(untimed := without_hitting_times(study, target)):
        if len(untimed) == len(study.trials):
            raise DefarmError(describe_untimed(untimed))
        study.warn(f"{describe_untimed(untimed)}, and are left out.")
        study.rescore(study.trials.drop(untimed.index).set_index("trial_id")["unrounded"])
    trials = study.trials
    aims = reachable(trials["target"] if target is None else target, trials["slack"])
    aims = pd.Series(aims, trials.index).mask(trials["target"].isna())
    hits = dict(zip(trials["trial_id"], trials["evaluations_to_target"].astype(float), strict=True))
    other = trials[aims.notna() & (aims != trials["target"])]
    if len(other):
        wanted = dict(zip(other["trial_id"], aims[other.index], strict=True))
        for name, evaluations, errors in each_curve(study, other):
            hits[name] = float(first_reached(evaluations, errors, wanted.pop(name)))
        if wanted:
            study.rescore(trials.set_index("trial_id")["unrounded"].drop(list(wanted)))
        if not study.cases:
            raise DefarmError(f"{study.folder} has lost the traces that this needs")
    return pd.Series(hits, dtype=float).replace(np.inf, np.nan)


class Samples(NamedTuple):
    """Every run at the grid of its problem, and when it reached each of TARGETS."""

    grids: dict[tuple[str, int], Any]
    rows: dict[str, int]  # of the runs that have a curve
    scores: Any
    hits: Any
    sparse: dict[str, tuple[Any, Any]]  # the records of imported runs, where they have gaps

    def own_grid(self, runs: pd.DataFrame) -> Any:
        """Returns the checkpoints that all these runs have, or None if their curves are whole."""
        records = [self.sparse[name][0] for name in runs["trial_id"] if name in self.sparse]
        if not records:
            return None
        grid = np.unique(np.concatenate(records))
        grid = grid[(grid > 0) & np.isfinite(self.at(runs, grid)).all(axis=0)]
        return grid[::-1][:: 1 + len(grid) // _MOST_POINTS][::-1]

    def at(self, runs: pd.DataFrame, grid: Any) -> Any:
        names = (name for name in runs["trial_id"] if name in self.sparse)
        return np.array([recorded_at(*self.sparse[name], grid) for name in names])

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
    for problem, runs in trials.groupby(PROBLEM_KEY):
        starts = np.unique(runs["population"])[: points // 2]  # where each first generation ends
        starts = (
            starts[starts > 1] if starts[-1] > 1 else starts
        )  # an imported run has no population
        evenly = spread(starts[0], runs["evaluations"].max(), points - len(starts) + 1)
        grids[problem] = np.sort(np.rint([*evenly, *starts[1:]]))
    return grids, points


def traced_columns(study: Study) -> list[str]:
    """Returns the trace columns that the jobs have asked for or that algorithms have logged."""
    asked = {
        name for text in study.trials["settings"].unique() for name in json.loads(text)["trace"]
    }
    return [*(name for key, name in ASKED_FOR.items() if key in asked), *logged_names(study.folder)]


def sample_column(study: Study, column: str, log_x: bool = False) -> Samples:
    """Samples a trace column of every run.

    Between two generations with a value, the earlier stands.
    """
    trials = study.trials
    grids, points = _grids(trials, log_x)
    pairs = zip(trials["function"], trials["dimension"], strict=True)
    problems = dict(zip(trials["trial_id"], pairs, strict=True))
    values = np.full((len(trials), points), np.nan)
    rows: dict[str, int] = {}
    damage: list[str] = []
    columns = ["evaluations", column]
    for name, trace in stream(study.folder, "traces", set(problems), columns, damage):
        given = ~np.isnan(trace[column])
        if given.any():
            row = rows.setdefault(name, len(rows))
            grid = grids[problems[name]]
            held = scores_at(trace["evaluations"][given], trace[column][given], grid)
            values[row] = np.where(grid <= trace["evaluations"][-1], held, np.nan)
    _warn_of_damage(study, damage)
    return Samples(grids, rows, values, None, {})


def sample(study: Study, log_x: bool = False) -> Samples:
    """Samples the best score so far of every run, and when it reached each of TARGETS."""
    trials = study.trials
    grids, points = _grids(trials, log_x)
    places = {name: row for row, name in enumerate(trials["trial_id"])}
    problems = list(zip(trials["function"], trials["dimension"], strict=True))
    scores = np.full((len(places), points), np.nan)
    hits = np.full((len(places), len(TARGETS)), np.inf)
    known = trials["has_optimum"].to_numpy()
    slack = trials["slack"].to_numpy()
    rows = {}
    sparse = {}
    has_gaps = trials["recorded"].isin(SPARSE).to_numpy()
    for name, evaluations, curve in each_curve(study):
        row = rows[name] = places[name]
        if has_gaps[row]:
            sparse[name] = evaluations, curve
        scores[row] = scores_at(evaluations, curve, grids[problems[row]])
        if known[row]:
            hits[row] = first_reached(evaluations, curve, reachable(TARGETS, slack[row]))
    return Samples(grids, rows, scores, hits, sparse)


def ecdf(hitting_times: list[Any], when: Any) -> Any:
    """Returns the share of (run, target) pairs reached by `when`. Each problem weighs the same."""
    shares = [np.searchsorted(np.sort(h, axis=None), when, "right") / h.size for h in hitting_times]
    return np.mean(shares, axis=0)
