"""Each run's progress over time, read in one pass with little in memory.

A run's best so far is a step function of evaluations. Nothing looks ahead, and a run that stopped
early keeps its last value.
"""

import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from defarm.analysis.data import Counts, Floats, caveats
from defarm.analysis.data.caveats import PROBLEM_KEY
from defarm.analysis.data.imported import SPARSE, in_whole_cells, recorded_at
from defarm.analysis.data.populations import ProblemKey
from defarm.analysis.data.study import Study, reachable
from defarm.errors import DefarmError
from defarm.store.batches import logged_names
from defarm.store.details import stream, trials_with_rows, unreadable
from defarm.words import counted, in_brief

ASKED_FOR = {"mean": "mean_value", "diversity": "diversity"}  # columns, by the job's `trace`
TARGETS = 10.0 ** (np.arange(10, -41, -1) / 5)  # COCO's: 1e2 to 1e-8, five to a decade
_MOST_SAMPLES = 20_000_000
_MOST_POINTS = 200


class Curve(NamedTuple):
    """A run's best score so far, at each of its records."""

    evaluations: Counts
    scores: Floats


def scores_at(evaluations: Counts, scores: Floats, when: ArrayLike) -> Floats:
    """Returns the scores after `when` evaluations, or NaN before the first row."""
    row = np.searchsorted(evaluations, when, side="right") - 1
    return np.where(row >= 0, scores[row], np.nan)


def first_reached(evaluations: Counts, errors: Floats, targets: ArrayLike) -> Floats:
    """Returns the evaluations of the first row at or below each target, or inf if there is none."""
    row = np.searchsorted(-errors, -np.asarray(targets), side="left")  # negated, so that they rise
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


def _warn_of_gaps(study: Study, coarse: pd.DataFrame, thinned: int, lost: int) -> None:
    if len(coarse):
        study.warn(
            f"some runs on {caveats.problems_of(coarse)} have no record of each "
            "improvement, as in format version 1. These figures resolve only to a generation, "
            "which favours small generations."
        )
    if thinned:
        study.warn(
            f"the records of {counted(thinned, 'very long run')} are thinned, and so not exact."
        )
    if lost:
        study.warn(
            f"{counted(lost, 'run has lost its', 'runs have lost their')} traces. "
            "Figures over time leave them out."
        )


def each_curve(study: Study, trials: pd.DataFrame | None = None) -> Iterator[tuple[str, Curve]]:
    """Yields each run's trial_id and curve, by improvement or else by generation.

    The study gets its warnings about them only once the last has been taken.
    """
    trials = study.trials if trials is None else trials
    is_infeasible = trials["violation"] > 0
    for name, worst_score in trials.loc[is_infeasible, ["trial_id", "final"]].to_numpy():
        yield name, Curve(evaluations=np.ones(1, np.int64), scores=np.full(1, worst_score))
    trials = trials[~is_infeasible]
    is_coarse = _by_generation(study, trials)
    is_in_traces = is_coarse | trials["imported"]
    has_optimum = trials["has_optimum"]
    damage = unreadable(study.folder, "traces")
    finals_left = dict(zip(trials["trial_id"], trials["final"], strict=True))
    thinned = 0
    for dataset, row_number, is_read in (
        ("improvements", "improvement", ~is_in_traces),
        ("traces", "generation", is_in_traces),
    ):
        for column, has_it in (("best_error", has_optimum), ("best_value", ~has_optimum)):
            chosen = trials[is_read & has_it]
            worst = dict(zip(chosen["trial_id"], chosen["sign"] * np.inf, strict=True))
            columns = [row_number, "evaluations", column]
            for name, rows in stream(study.folder, dataset, set(worst), columns, damage):
                evaluations = rows["evaluations"]
                scores = rows[column]
                final = finals_left.pop(name)
                if scores[-1] != final or (np.diff(evaluations) <= 0).any():
                    raise DefarmError(
                        f"{study.folder}: the {dataset} of trial {name} belong to another run. "
                        "Was it merged by hand? `defarm merge` joins folders safely"
                    )
                if rows[row_number][-1] >= len(scores):  # the rows' numbers have gaps
                    thinned += 1
                if dataset == "improvements" and evaluations[0] > 1:  # the first were not finite
                    evaluations = np.append(1, evaluations)
                    scores = np.append(worst[name], scores)
                yield name, Curve(evaluations=evaluations, scores=scores)
    coarse = trials.loc[is_coarse, PROBLEM_KEY]
    study.by_generation = set(coarse.itertuples(index=False, name=None))
    _warn_of_damage(study, damage)
    _warn_of_gaps(study, coarse, thinned=thinned, lost=len(finals_left))


def each_run_at(study: Study, when: dict[str, Counts]) -> Iterator[tuple[str, Floats]]:
    """Yields each run's trial_id, and its scores after `when[trial_id]` evaluations or NaN."""
    sparse = set(study.trials.loc[study.trials["recorded"].isin(SPARSE), "trial_id"])
    for name, curve in each_curve(study):
        if name in sparse:
            yield name, recorded_at(curve.evaluations, curve.scores, when[name])
        else:
            yield name, scores_at(curve.evaluations, curve.scores, when[name])


def least_violations(study: Study, when: dict[str, Counts]) -> dict[str, Floats]:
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
    is_a_coco_target = np.isclose(np.c_[aims], TARGETS, rtol=1e-9, atol=0).any(axis=1)
    is_told = trials["recorded"] == "improvements"
    is_told |= (trials["recorded"] == "targets") & is_a_coco_target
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
    untimed = without_hitting_times(study, target)
    if len(untimed):
        if len(untimed) == len(study.trials):
            raise DefarmError(describe_untimed(untimed))
        study.warn(f"{describe_untimed(untimed)}, and are left out.")
        study.rescore(study.trials.drop(untimed.index).set_index("trial_id")["unrounded"])
    trials = study.trials
    aims = reachable(trials["target"] if target is None else target, trials["slack"])
    aims = pd.Series(aims, trials.index).mask(trials["target"].isna())
    hits = dict(zip(trials["trial_id"], trials["evaluations_to_target"].astype(float), strict=True))
    # The stored count is for the job's own target. Any other needs the trace.
    other = trials[aims.notna() & (aims != trials["target"])]
    if len(other):
        wanted = dict(zip(other["trial_id"], aims[other.index], strict=True))
        for name, curve in each_curve(study, other):
            hits[name] = float(first_reached(curve.evaluations, curve.scores, wanted.pop(name)))
        if wanted:
            study.rescore(trials.set_index("trial_id")["unrounded"].drop(list(wanted)))
        if not study.cases:
            raise DefarmError(f"{study.folder} has lost the traces that this needs")
    return pd.Series(hits, dtype=float).replace(np.inf, np.nan)


class SampledCurves(NamedTuple):
    """Every run at the grid of its problem, and when it reached each of TARGETS. Plots draw it."""

    grids: dict[ProblemKey, Counts]
    rows: dict[str, int]  # each run's row below, by trial_id, if it has a curve
    scores: Floats  # a column for each point of the grid
    hits: Floats  # a column for each target
    sparse: dict[str, Curve]  # the records of imported runs, where they have gaps

    def _sparse(self, runs: pd.DataFrame) -> list[Curve]:
        return [self.sparse[name] for name in runs["trial_id"] if name in self.sparse]

    def own_grid(self, runs: pd.DataFrame) -> Counts | None:
        """Returns the checkpoints that all these runs have, or None if their curves are whole."""
        curves = self._sparse(runs)
        if not curves:
            return None
        recorded = [curve.evaluations for curve in curves]
        grid: NDArray[np.int64] = np.unique(np.concatenate(recorded, dtype=np.int64))
        grid = grid[(grid > 0) & np.isfinite(self.at(runs, grid)).all(axis=0)]
        step = 1 + len(grid) // _MOST_POINTS
        return grid[::-step][::-1]  # thinned from the end, so that the last one stays

    def at(self, runs: pd.DataFrame, grid: Counts) -> Floats:
        """Returns the scores of runs with gaps, at their own grid."""
        curves = self._sparse(runs)
        return np.array([recorded_at(each.evaluations, each.scores, grid) for each in curves])

    def _rows(self, runs: pd.DataFrame) -> list[int]:
        return [self.rows[name] for name in runs["trial_id"] if name in self.rows]

    def curves(self, runs: pd.DataFrame) -> Floats:
        return self.scores[self._rows(runs)]

    def hitting_times(self, runs: pd.DataFrame) -> Floats:
        return self.hits[self._rows(runs)]


def _grids(trials: pd.DataFrame, log_x: bool) -> tuple[dict[ProblemKey, Counts], int]:
    """Returns the evaluations at which to sample each problem, and how many each grid has."""
    points = int(np.clip(_MOST_SAMPLES // len(trials), 20, _MOST_POINTS))
    spread = np.geomspace if log_x else np.linspace
    grids = {}
    for problem, runs in trials.groupby(PROBLEM_KEY):
        starts = np.unique(runs["population"])[: points // 2]  # where each first generation ends
        if starts[-1] > 1:
            starts = starts[starts > 1]  # an imported run has 1 for its unknown population
        evenly = spread(starts[0], runs["evaluations"].max(), points - len(starts) + 1)
        grids[problem] = np.sort(np.rint([*evenly, *starts[1:]]))
    return grids, points


def traced_columns(study: Study) -> list[str]:
    """Returns the trace columns that the jobs have asked for or that algorithms have logged."""
    asked = {
        name for text in study.trials["settings"].unique() for name in json.loads(text)["trace"]
    }
    return [*(name for key, name in ASKED_FOR.items() if key in asked), *logged_names(study.folder)]


def sample_column(study: Study, column: str, log_x: bool = False) -> SampledCurves:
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
    return SampledCurves(grids=grids, rows=rows, scores=values, hits=np.empty((0, 0)), sparse={})


def sample_scores(study: Study, log_x: bool = False) -> SampledCurves:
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
    for name, curve in each_curve(study):
        row = places[name]
        rows[name] = row
        if has_gaps[row]:
            sparse[name] = curve
        scores[row] = scores_at(curve.evaluations, curve.scores, grids[problems[row]])
        if known[row]:
            targets = reachable(TARGETS, slack[row])
            hits[row] = first_reached(curve.evaluations, curve.scores, targets)
    return SampledCurves(grids=grids, rows=rows, scores=scores, hits=hits, sparse=sparse)


def ecdf(hitting_times: list[Floats], when: Counts) -> Floats:
    """Returns the share of (run, target) pairs reached by `when`. Each problem weighs the same."""
    shares = [np.searchsorted(np.sort(h, axis=None), when, "right") / h.size for h in hitting_times]
    return np.mean(shares, axis=0)
