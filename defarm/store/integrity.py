"""Checking that the datasets are whole, and that a stored trial equals a fresh one."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from defarm.core.logs import MOST_ROWS
from defarm.store import files
from defarm.store.batches import Header, Listing, mark_suspect, read_consistently
from defarm.store.details import each_trial_in, read_rows
from defarm.store.encoding import details_table, trials_table
from defarm.store.files import DamagedFile
from defarm.store.joining import rows_of
from defarm.store.schema import CIRCUMSTANCES, CURVES, SINCE_FORMAT_3, TRIALS, conformed
from defarm.trial.cell import KEY, Result, Trial, describe_trial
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
    header, rows = Header.read(path), []
    for piece in files.in_full(path):
        rows += piece.select(_ENDS).to_pylist()
    trial_ids, lost = [row["trial_id"] for row in rows], set(header.lost_trials)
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
        trace, improved = traces.pop(row["trial_id"], None), improvements.get(row["trial_id"])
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
        paths, rows = [path for _, path in listing.parts("trials")], {}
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


def _bits(column: pa.ChunkedArray) -> Any:
    if pa.types.is_list(column.type):
        column = pc.list_flatten(column)
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        values = np.asarray(column.to_numpy())
        return np.where(
            values == values, values, np.nan if values.dtype.kind == "f" else 0
        ).tobytes()
    return column.unique().to_pylist()


def _differing(old: pa.Table, new: pa.Table) -> list[str]:
    schema = pa.schema([*old.schema, *(f for f in new.schema if f.name not in old.column_names)])
    old, new = conformed(old, schema), conformed(new, schema)
    compared = (name for name in schema.names if name not in CIRCUMSTANCES)
    return [name for name in compared if _bits(old[name]) != _bits(new[name])]


def differences(folder: Path, row: dict[str, Any], trial: Trial, result: Result) -> Iterator[str]:
    """Yields the columns in which the stored trial and its details differ from this result."""
    fresh = trials_table([trial], [result])
    unknown = list(SINCE_FORMAT_3) if row["repeatable"] is None else []
    if row["version"] == "1.2.0":  # it did not count a NaN as a failed evaluation
        unknown += ["failed_evaluations", "first_failure"]
    differing = _differing(pa.Table.from_pylist([row], TRIALS), fresh)
    yield from (name for name in differing if name not in unknown)
    for dataset, number in CURVES.items():
        try:
            old = read_consistently(
                folder, partial(read_rows, dataset=dataset, trial_ids={trial.id})
            )
        except DamagedFile:  # check_whole names it
            continue
        if len(old):
            new = details_table(dataset, fresh, [result])
            if len(old) > MOST_ROWS:  # format version 1 kept every row
                old = old.filter(pc.is_in(old[number], new[number].combine_chunks()))
            yield from (f"the {dataset}' {name}" for name in _differing(old, new))
