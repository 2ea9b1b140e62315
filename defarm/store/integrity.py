"""Checking that the datasets are whole, and reading the rows of chosen trials."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

from defarm.core.logs import MOST_ROWS
from defarm.store import files
from defarm.store.batches import Header, Listing, mark_suspect, read_consistently
from defarm.store.details import each_trial_in
from defarm.store.files import DamagedFile
from defarm.store.joining import rows_of
from defarm.store.schema import CURVES, SINCE_FORMAT_3
from defarm.trial.cell import KEY, describe_trial
from defarm.words import counted

_ENDS = ["trial_id", *KEY, "generations", "evaluations", "best_value", "best_error"]


def _ends(paths: list[Path], columns: list[str]) -> dict[str, dict[str, Any]]:
    """Finds each trial's last row and its number of rows, unless it is there twice."""
    ends: dict[str, dict[str, Any]] = {}
    for path in paths:
        for _ in files.in_pieces(path):  # a bad page may be in any column
            pass
        for trial_id, rows in each_trial_in(path, columns):
            end = {name: rows[name][-1] for name in columns} | {"rows": len(rows[columns[0]])}
            ends[trial_id] = {} if trial_id in ends else end
    return ends


def _trace_fits(end: dict[str, Any] | None, row: dict[str, Any]) -> bool:
    expected = (row["generations"], row["evaluations"], row["best_value"])
    if end and math.isnan(end["best_value"]):  # no point was feasible
        end = end | {"best_value": None}
    return (
        bool(end)
        and end is not None
        and (end["generation"], end["evaluations"], end["best_value"]) == expected
        and (end["rows"] == row["generations"] + 1 or row["generations"] >= MOST_ROWS)
    )


def _improvements_fit(end: dict[str, Any] | None, row: dict[str, Any]) -> bool:
    """Format version 1 has none."""
    score = "best_value" if row["best_error"] is None else "best_error"
    return end is None or end.get(score, math.nan) == row[score]


def _check_batch(listing: Listing, batch: int, path: Path) -> tuple[list[str], list[str]]:
    """Its trials' ids, and what is wrong between the trials and their details."""
    header = Header.read(path)
    rows = []
    for piece in files.in_full(path):
        rows += piece.select(_ENDS).to_pylist()
    trial_ids = [row["trial_id"] for row in rows]
    lost = set(header.lost_trials)
    try:
        traces, improvements = (
            _ends(
                listing.details(batch, header, name),
                [number, "evaluations", "best_value", "best_error"],
            )
            for name, number in CURVES.items()
        )
        for calls in listing.details(batch, header, "calls"):
            for _ in files.in_pieces(calls):
                pass
    except DamagedFile as error:
        mark_suspect(listing.folder)
        return trial_ids, [str(error)]
    problems = []
    for row in rows:
        trace = traces.pop(row["trial_id"], None)
        improved = improvements.get(row["trial_id"])
        if row["trial_id"] not in lost and not (
            _trace_fits(trace, row) and _improvements_fit(improved, row)
        ):
            problems.append(
                f"{describe_trial(row)}: its trace is missing, doubled, or does not end as the "
                "trial does"
            )
    problems += [f"trial {trial_id} has a trace, but no row in trials" for trial_id in traces]
    if lost:
        problems.append(f"{path} has {counted(len(lost), 'trial')} whose traces were lost")
    return trial_ids, problems


def _check(listing: Listing) -> tuple[list[str], list[str]]:
    problems = [f"{path} was not written there by defarm" for path in listing.strays]
    copies: Counter[str] = Counter()
    for dataset in ("trials", "failures"):
        for batch, path in listing.parts(dataset):
            try:
                if dataset == "failures":
                    files.read(path)
                    continue
                trial_ids, wrong = _check_batch(listing, batch, path)
            except DamagedFile as error:
                mark_suspect(listing.folder)
                problems.append(str(error))
                continue
            problems += wrong
            copies.update(trial_ids)
    problems += [f"trial {name} is stored {n} times" for name, n in copies.items() if n > 1]
    committed = {batch for batch, _ in listing.parts("trials")}
    for batch in sorted({batch for batch, _ in listing.parts("traces")} - committed):
        if batch < max(committed, default=0):  # the last batch may be on its way
            problems.append(f"the trials of batch {batch} in {listing.folder} are missing")
    return list(copies), problems


def check_whole(folder: Path) -> tuple[list[str], list[str]]:
    """Reads every file. Returns the ids of the trials, and what is wrong."""
    while True:
        listing = Listing(folder)
        trial_ids, problems = _check(listing)
        if not (problems and listing.is_outdated()):
            return trial_ids, problems


def stored_rows(folder: Path, trial_ids: list[str]) -> list[dict[str, Any]]:
    """Returns the rows of these trials, which the folder is known to have."""

    def read(listing: Listing) -> list[dict[str, Any]]:
        paths = [path for _, path in listing.parts("trials")]
        rows = {}
        for path in paths:
            for piece in files.checked_trials(path, rows_of(path, trial_ids)):
                for row in piece.to_pylist():
                    rows[row["trial_id"]] = dict.fromkeys(SINCE_FORMAT_3) | row
        if rows.keys() != set(trial_ids):  # a row's id is not that of its key: this names the file
            for path in paths:
                for _ in files.in_full(path):
                    pass
        return list(rows.values())

    return read_consistently(folder, read)
