"""The table that DE papers print: means, marks against a baseline, tallies and ranks."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from defarm.analysis.data import caveats
from defarm.analysis.data.checkpoints import At, at_checkpoints, read_checkpoints
from defarm.analysis.data.digits import rounding_caveat
from defarm.analysis.data.imported import is_imported
from defarm.analysis.data.study import FLOOR, Study, check_floor, reachable
from defarm.analysis.published.quoting import (
    Names,
    choose_entries,
    credits,
    published_for,
    quoted_label,
)
from defarm.analysis.render.grid import ABSENT, Grid, marked, number
from defarm.analysis.statistics.exact import permutation_mark, permutation_note
from defarm.analysis.statistics.ranks import ranked_by_rounding, ranks_by_problem
from defarm.analysis.statistics.significance import (
    ALPHA,
    against_baseline,
    describe_tests,
    find_baseline,
    tally,
)
from defarm.analysis.tables.plain import summarise, values_note, violation_note, violation_text
from defarm.errors import DefarmError
from defarm.papers.competitions import ENTRIES, Published
from defarm.papers.protocols import suite_and_number
from defarm.words import counted, in_brief

_MOST_SIDE_BY_SIDE = 3  # with more columns, the sd goes under the mean
_KEY = ["function", "dimension", "population", "algorithm"]


@dataclass(frozen=True)
class Comparison:
    baseline: str | None = None
    test: str | None = None
    correction: str | None = None
    alpha: float | None = None
    published: Names = None

    @property
    def is_asked_for(self) -> bool:
        return any(value is not None for value in vars(self).values())

    @property
    def level(self) -> float:
        return ALPHA if self.alpha is None else self.alpha


def _floored(study: Study, floor: float) -> Study:
    view, trials = copy.copy(study), study.trials.set_index("trial_id")
    is_solved = trials["has_optimum"] & (trials["score"] <= reachable(floor, trials["slack"]))
    view.rescore(trials["unrounded"].mask(is_solved & (floor > 0), 0.0))
    return view


def _unequal_seeds(study: Study) -> Iterator[str]:
    titles = [
        case.title
        for case in study.cases
        if len({tuple(runs.index) for runs in case.runs.values() if not is_imported(runs)}) > 1
    ]
    if titles:
        yield (
            f"on {in_brief(titles)}, the means are of all runs, but the ranks and paired "
            "tests only of the seeds that the algorithms share."
        )


def _mean_ranks(study: Study) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    noisy: list[str] = []
    for dimension in dict.fromkeys(case.dimension for case in study.cases):
        cases = [case for case in study.cases if case.dimension == dimension]
        labels = [label for label in study.algorithms if any(label in c.runs for c in cases)]
        noisy += ranked_by_rounding(cases, labels, 0.0)
        ranks, _ = ranks_by_problem(cases, labels, 0.0)
        if len(ranks):
            for label, mean in zip(labels, ranks.mean(axis=0), strict=True):
                rows.append((dimension, label, mean, len(ranks)))
    study.warn(*rounding_caveat("ranks", noisy))
    return pd.DataFrame(rows, columns=["dimension", "algorithm", "mean_rank", "ranked_problems"])


def _worst_possible(figure: Published) -> float:
    """Returns the largest error that one run can have had.

    If there is an sd, it is bounded by Samuelson's inequality.
    """
    n = figure.runs
    return float(np.fmin(n * figure.mean, figure.mean + figure.sd * (n - 1) / np.sqrt(n)))


def _quoted_rows(study: Study, entries: list[str], floor: float) -> Iterator[dict[str, Any]]:
    for case in study.cases:
        for entry in entries:
            if figure := published_for(entry, case):
                mean, sd = figure.mean, figure.sd
                if _worst_possible(figure) <= floor:
                    mean = 0.0
                    if not np.isnan(sd):
                        sd = 0.0
                row = {"algorithm": quoted_label(entry), "measure": "error", "runs": figure.runs}
                row |= {"budget": figure.budget, "mean": mean, "sd": sd}
                suspect = case.function in ENTRIES[entry].suspect
                yield case.key | row | {"quoted": entry, "suspect": suspect}


def _with_tests(frame: pd.DataFrame, tests: pd.DataFrame) -> pd.DataFrame:
    """Adds each row's test.

    Two algorithms are tested once, though they may stand beside each population of a third.
    """
    tests = tests[[*_KEY, "baseline", "test", "p", "p_holm", "effect", "verdict"]]
    first = ~frame.duplicated([key for key in _KEY if key != "population"])
    unswept = tests[tests["population"].isna()].drop(columns="population")
    sizes = frame.loc[first, _KEY].merge(unswept.astype({"dimension": int}))
    if len(tests):
        tests = pd.concat([sizes, tests.dropna(subset="population")])
    return frame.merge(tests.astype({"dimension": int}), "left", _KEY)


def compare_in_one_table(
    study: Study, how: Comparison, at: At = None, target: float | None = None, floor: float = FLOOR
) -> pd.DataFrame:
    """Returns `tabulate`'s rows with their tests and mean ranks. Errors below the floor are 0."""
    check_floor(floor)
    baseline, entries = find_baseline(study, how.baseline), choose_entries(study, how.published)
    if entries and any(str(each) != "100%" for each in read_checkpoints(at)):
        raise DefarmError("--published has final errors only, so it cannot go with --at")
    study.warn(*caveats.floor_without_optimum(study.trials, floor))
    frames = []
    for checkpoint, view in at_checkpoints(study, at, floor):
        floored = _floored(view, floor)
        options = (how.test or "wilcoxon", how.level, 0.0, how.correction or "holm")
        study.warn(*_unequal_seeds(floored))
        tests = against_baseline(floored, baseline, *options)
        frame = summarise(study, floored, target=target, floor=0.0)
        frame["budget"] = [r["budget"].iloc[0] for c in floored.cases for r in c.runs.values()]
        frame = _with_tests(frame, tests).merge(
            _mean_ranks(floored), "left", ["dimension", "algorithm"]
        )
        if entries:
            quoted = pd.DataFrame(_quoted_rows(floored, entries, floor))
            frame = pd.concat([frame, quoted.astype({"population": "Int64"})], ignore_index=True)
        frame.insert(0, "at", checkpoint or "end")
        frame.attrs = {}
        frames.append(frame.assign(correction=tests.attrs["correction"]))
    joined = pd.concat(frames, ignore_index=True)
    return joined.assign(baseline=baseline)


def _row_names(cases: pd.DataFrame) -> tuple[list[str], str]:
    """Returns the rows' names, and the suite's title for the caption if all are of one suite."""
    places = [place for place in map(suite_and_number, cases["function"]) if place]
    suites = {suite for suite, _ in places}
    if len(suites) == 1 and len(places) == len(cases):
        names = [f"F{function_number}" for _, function_number in places]
        title = suites.pop().upper().replace("CEC", "CEC ")
    else:
        names, title = list(cases["function"]), ""
    sizes = ("" if pd.isna(size) else f", P = {size}" for size in cases["population"])
    return [name + size for name, size in zip(names, sizes, strict=True)], title


def _cell(row: Any, is_stacked: bool) -> list[str]:
    """Returns a cell's lines: two if the sd goes under the mean, else one."""
    if row is None:
        return [ABSENT, ""] if is_stacked else [ABSENT]
    if row["measure"] == "error" or np.isnan(row["mean"]):
        text = number(row["mean"])
    else:
        text = f"{row['mean']:.6g}"
    if not pd.isna(row.get("feasible")) and row["feasible"] < row["runs"]:
        text += f" [{row['feasible']}/{row['runs']}]"
    spread = ""
    if not np.isnan(row["sd"]):
        spread = f" ({number(row['sd'])})" if is_stacked else f" ± {number(row['sd'])}"
    spread += violation_text(row.get("violation", np.nan))
    verdict = ""
    if isinstance(row["verdict"], str):
        verdict = f" {row['verdict']}{permutation_mark(row['test'])}"
    elif row.get("suspect") is True:
        verdict = " ?"
    is_best = row["is_best_mean"] is True
    if is_stacked:
        return [marked(text + verdict, is_best), spread.strip()]
    return [marked(text + spread + verdict, is_best)]


def _caption(frame: pd.DataFrame, title: str, is_stacked: bool, floor: float) -> str:
    first = frame.iloc[0]
    ours = frame[frame["quoted"].isna()] if "quoted" in frame else frame
    runs = " to ".join(map(str, dict.fromkeys([ours["runs"].min(), ours["runs"].max()])))
    when = "at the end" if first["at"] == "end" else read_checkpoints(first["at"])[0].in_words
    shown = "mean and (sd)" if is_stacked else "mean ± sd"
    noun = "run" if runs == "1" else "runs"
    caption = f"D = {first['dimension']}: error {when}, {shown} of {runs} {noun}."
    if title:
        caption = f"{title}, {caption}"
    least, most = int(ours["budget"].min()), int(ours["budget"].max())
    budget = counted(most, "evaluation")
    if least < most:
        budget = f"{least:,} to {budget}"
    caption += f" The budget is {budget}.{values_note(ours)}"
    if floor and (ours["measure"] == "error").any():
        caption += f" Errors below {floor:g} count as 0."
    return caption


def _notes(frame: pd.DataFrame, problems: int) -> str:
    notes = permutation_note(frame["test"])
    if "feasible" in frame:
        notes += " Means are over the feasible runs; [k/n] says how many, unless all are."
        notes += violation_note(frame)
    ranked = frame["ranked_problems"].max()
    if ranked < problems:
        notes += f" The ranks are over the {counted(ranked, 'problem')} that all have run."
    entries = frame["quoted"].dropna().unique() if "quoted" in frame else []
    if len(entries):
        notes += f" Quoted, and not tested or ranked: {credits(entries)}."
        if frame["suspect"].eq(True).any():
            notes += " ? marks a suspect figure."
    return notes


def _grid(frame: pd.DataFrame, labels: list[str], tests: str, floor: float) -> Grid:
    present = frame["algorithm"].unique().tolist()
    labels = [label for label in dict.fromkeys([*labels, *present]) if label in present]
    is_stacked = len(labels) > _MOST_SIDE_BY_SIDE
    cases = frame[_KEY[:3]].drop_duplicates()
    names, title = _row_names(cases)
    rows: list[list[str]] = []
    grouped = frame.groupby(_KEY[:3], sort=False, dropna=False)
    for name, (_, case) in zip(names, grouped, strict=True):
        found = {row["algorithm"]: row for row in case.to_dict("records")}
        cells = (_cell(found.get(label), is_stacked) for label in labels)
        name_lines = [name, ""] if is_stacked else [name]
        rows += map(list, zip(name_lines, *cells, strict=True))
    columns = [frame[frame["algorithm"] == label] for label in labels]
    tallies = [tally(each["verdict"]) if each["verdict"].notna().any() else "" for each in columns]
    ranks = [each["mean_rank"].iloc[0] for each in columns]
    lowest = frame["mean_rank"].min()
    shown = ["" if pd.isna(r) else marked(f"{r:.2f}", r == lowest) for r in ranks]
    rows += [["+/=/-", *tallies], ["mean rank", *shown]]
    notes = _notes(frame, cases["function"].nunique())
    caption = f"{_caption(frame, title, is_stacked, floor)} {tests}".strip() + notes
    depth = 2 if is_stacked else 1
    return Grid(caption, ["function", *labels], rows, 1, footer=2, depth=depth, fits_a_page=True)


def paper_grids(frame: pd.DataFrame, labels: list[str], alpha: float, floor: float) -> list[Grid]:
    """Returns a table for each checkpoint and dimension."""
    grids = []
    for _, part in frame.groupby("at", sort=False):
        tested = part.dropna(subset="p")
        tests = describe_tests(tested, alpha, part["correction"].iloc[0]) if len(tested) else ""
        by_dimension = part.groupby("dimension", sort=False)
        grids += [_grid(each, labels, tests, floor) for _, each in by_dimension]
    return grids
