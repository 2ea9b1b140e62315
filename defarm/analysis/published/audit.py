"""Our results beside a paper's printed figures, with a verdict for each cell."""

import json
import math
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from defarm.analysis.data.study import FLOOR, Folder, Study, open_study
from defarm.analysis.published.agreement import COSTS, Figure, is_within_chance, judge, summary
from defarm.analysis.published.competition_audit import audit_competitions, competition_grids
from defarm.analysis.published.departures import departure
from defarm.analysis.render.grid import ABSENT, Grid, count, number
from defarm.analysis.render.html_tables import with_notebook_view
from defarm.errors import DefarmError
from defarm.job.selection import Only
from defarm.papers import PAPERS, figures_file
from defarm.papers.competitions import ENTRIES
from defarm.trial.cell import CELL_KEY

# Tables in which no error is printed below the target.
_CUT_OFF = {("noman2005", 1), ("chakraborty2006", 3)}
# Their printed cut-offs are values, not errors. The jobs give the matching targets.
_CUT_OFF_BY_VALUE = ("foxholes", "radar", "lennard_jones")


def _failure_rate(successes: float, runs: float) -> Figure:
    rate = 1 - successes / runs
    return Figure(rate, math.sqrt(rate * (1 - rate)), runs)


def _rounding(row: Any) -> float:
    """Returns half of the last printed digit. A bare 0 is exact."""
    if math.isnan(row.mean) or (row.mean == 0 and row.measure != "value"):
        return 0.0
    return 0.5 * 10.0 ** int(Decimal(row.printed).as_tuple().exponent)


def _judge_values(row: Any, paper: Figure, ours: Figure, settings: dict[str, Any]) -> str:
    if abs(paper.mean - ours.mean) <= _rounding(row):
        return "agrees"
    sign = -1 if settings["maximize"] else 1
    optimum = settings["optimum"]
    sides = (side._replace(mean=sign * (side.mean - (optimum or 0))) for side in (paper, ours))
    return judge("value" if optimum is None else "error", *sides)


def _assess(name: str, row: Any, runs: pd.DataFrame) -> tuple[Figure, int, str, bool]:
    """Returns our figure, averaged as the paper's was, our successes, and the two verdicts."""
    paper = Figure(row.mean, row.sd, row.runs)
    errors = runs["best_error"]
    own_target = math.isnan(row.target) or row.function in _CUT_OFF_BY_VALUE
    solved = errors <= (runs["target"] if own_target else row.target)
    measure = row.measure if row.measure in COSTS else "error"
    if row.measure == "evaluations":
        hits = runs["evaluations_to_target"].astype(float)
        if name.startswith("noman") and row.algorithm != "G3+PCX":  # G3+PCX stopped early
            hits = hits.fillna(runs["budget"])
            if math.isnan(row.mean):
                paper = Figure(row.budget, 0.0, row.runs)
        ours = Figure.of(hits.dropna())
    elif row.measure == "local_searches":
        ours = Figure.of(runs["local_searches"])
    elif row.measure == "failure_gap":
        ours = Figure.of(errors[~solved] if not solved.all() else [0.0])
    elif row.measure == "best":
        ours = Figure.of([errors.min()])
    elif row.measure == "value":
        ours = Figure.of(runs["best_value"])
    elif (name, row.table) in _CUT_OFF:
        ours = Figure.of(errors.clip(lower=row.target))
        paper = paper._replace(mean=max(paper.mean, row.target))
    else:
        ours = Figure.of(errors)

    if row.measure != "evaluations" and math.isnan(row.mean):  # only successes are printed
        rates = _failure_rate(row.successes, row.runs), _failure_rate(solved.sum(), len(runs))
        return Figure.of([]), solved.sum(), judge("rate", *rates), is_within_chance(*rates)
    verdict = judge(measure, paper, ours)
    rounding = _rounding(row)
    if row.measure == "value":
        verdict = _judge_values(row, paper, ours, json.loads(runs["settings"].iloc[0]))
    elif measure == "error":
        rounding = max(rounding, FLOOR)
    return ours, solved.sum(), verdict, is_within_chance(paper, ours, rounding)


def _mismatch(name: str, row: Any, runs: pd.DataFrame) -> str | None:
    """Says why these runs cannot be set beside the printed figure, or returns None if they can."""
    if not math.isnan(row.budget) and (runs["budget"] != row.budget).any():
        return "other budget"
    same_target = row.function in _CUT_OFF_BY_VALUE or (runs["target"] == row.target).all()
    if row.measure == "evaluations" and not (same_target or math.isnan(row.target)):
        return "other target"
    if runs["population"].nunique() > 1:
        return "several populations"
    setting = departure(name, row, runs.iloc[0])
    return f"other {setting}" if setting else None


def _row(name: str, row: Any, runs: pd.DataFrame | None) -> dict[str, Any]:
    if runs is not None and not pd.isna(row.population):
        runs = runs[runs["population"] == row.population]
    ours = Figure.of([])
    successes = None
    verdict = "quoted" if "quoted" in row.note else "not run"
    mismatch = None if runs is None or runs.empty else _mismatch(name, row, runs)
    used = 0 if runs is None or mismatch else len(runs)
    is_close = None
    if used:
        ours, successes, verdict, is_close = _assess(name, row, runs)
    cell = {key: getattr(row, key) for key in ("table", *CELL_KEY, "measure")}
    printed = {f"paper_{key}": getattr(row, key) for key in ("mean", "sd", "runs", "successes")}
    figures = {"mean": ours.mean, "sd": ours.sd, "runs": used, "successes": successes}
    remarks = {"suspect": "suspect" in row.note, "not_run_because": mismatch, "note": row.note}
    verdicts = {"verdict": verdict, "within_3_se": is_close}
    return {"paper": name} | cell | printed | figures | verdicts | remarks


def audit_study(study: Study) -> pd.DataFrame:
    claim = study.manifest.reproduces
    if not claim:
        frame = audit_competitions(study)
        if frame.empty:
            known = ", ".join(entry.use for entry in ENTRIES.values() if entry.use)
            raise DefarmError(
                f"the job in {study.folder} names no published table; add a line like "
                'reproduces = { paper = "noman2008", tables = [4] } and submit it again. '
                f"Nor has it one of {known} on a problem with published results"
            )
        return frame
    printed = pd.read_csv(figures_file(claim["paper"]), dtype={"mean": str, "note": str})
    printed = printed[printed["table"].isin(claim["tables"])].fillna({"note": ""})
    printed = printed.assign(printed=printed["mean"], mean=printed["mean"].astype(float))
    for key in set(study.chosen) & set(CELL_KEY):
        printed = printed[printed[key].isin(study.chosen[key]) | printed[key].isna()]
    if printed.empty:
        raise DefarmError("--only: no printed figure matches")
    runs = dict(iter(study.trials.groupby(["algorithm", "function", "dimension"])))
    rows = [
        _row(claim["paper"], row, runs.get((row.algorithm, row.function, row.dimension)))
        for row in printed.itertuples()
    ]
    return pd.DataFrame(rows).astype({"population": "Int64", "successes": "Int64"})


def audit(folder: Folder, *, only: Only = None) -> pd.DataFrame:
    """Returns one row per published figure: theirs, ours and a verdict.

    folder: a results folder. The figures are those of the tables that its job `reproduces`, or
        else the competition results of its algorithms.
    only: a part of the study, such as {"dimension": 10}.
    """
    study = open_study(folder, only)
    return with_notebook_view(study.with_caveats(audit_study(study)), audit_grids)


def _figure(measure: str, mean: float, sd: float, successes: Any, runs: float) -> str:
    if np.isnan(mean):
        text = ABSENT
    elif measure in COSTS:
        text = count(mean)
    elif measure == "value":
        text = f"{mean:.6g}"
    else:
        text = number(mean)
    if not np.isnan(sd):
        spread = count(sd) if measure in COSTS else number(sd)
        text += f" ± {spread}"
    return text if pd.isna(successes) else f"{text} ({successes:g}/{runs:g})"


def _verdict(row: Any) -> str:
    text = row.verdict
    if not pd.isna(row.not_run_because):
        text += f": {row.not_run_because}"
    if "quoted" in row.note and row.verdict != "quoted":
        text += " (quoted)"
    if row.suspect:
        text += " (suspect)"
    return text


def audit_grids(frame: pd.DataFrame) -> list[Grid]:
    if "entry" in frame:
        return competition_grids(frame)
    rows = [
        [
            *(str(row.table), row.algorithm, row.function, str(row.dimension)),
            *("" if pd.isna(row.population) else str(row.population), row.measure),
            _figure(row.measure, row.paper_mean, row.paper_sd, row.paper_successes, row.paper_runs),
            _figure(row.measure, row.mean, row.sd, row.successes, row.runs),
            _verdict(row),
            {True: "yes", False: "no"}.get(row.within_3_se, ABSENT),
        ]
        for row in frame.itertuples()
    ]
    caption = (
        f"{PAPERS[frame['paper'].iloc[0]]}: {summary(frame)}; "
        f"{frame['within_3_se'].eq(True).sum()} within three standard errors alone. "
        "Figures are mean ± sd "
        "(successes/runs). A cell agrees within three standard errors, 10% (evaluations, local "
        "searches) or a factor of 3 (errors), or if both errors are below 1e-8. Suspect: the "
        "printed figure is implausible in itself; --format csv gives the reason."
    )
    header = ["table", "algorithm", "function", "D", "P", "measure", "paper", "ours", "verdict"]
    return [Grid(caption, [*header, "within 3 SE"], rows, 6)]
