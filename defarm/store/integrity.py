"""Checking that the datasets are whole, and that a stored trial equals a fresh one."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from defarm.store import files
from defarm.store.encoding import traces_table, trials_table
from defarm.store.files import DamagedFile
from defarm.store.schema import CIRCUMSTANCES, TRACES
from defarm.trial.cell import Result, Trial, describe_trial

_SUMMARY = [("generation", "count"), ("evaluations", "last"), ("best_value", "last")]


class Place(NamedTuple):
    """Where a trial is stored."""

    batch: int
    row: int
    trial_id: str


def _check_batch(folder: Path, batch: int) -> tuple[list[str], list[str]]:
    """Its trials' ids, and what is wrong between the trials and their traces."""
    trials = files.read(files.part(folder, "trials", batch))
    ends: dict[str, tuple[Any, ...]] = {}
    for path in files.trace_files(folder, batch):
        table = files.read(path).group_by("trial_id", use_threads=False).aggregate(_SUMMARY)
        for trial_id, *end in zip(*table.to_pydict().values(), strict=True):
            ends[trial_id] = () if trial_id in ends else tuple(end)
    problems = [
        f"{describe_trial(row)}: its trace is missing, doubled, or does not end as the trial does"
        for row in trials.drop_columns(["best_x", "params", "settings"]).to_pylist()
        if ends.pop(row["trial_id"], None)
        != (row["generations"] + 1, row["evaluations"], row["best_value"])
    ]
    problems += [f"trial {trial_id} has a trace, but no row in trials" for trial_id in ends]
    return trials["trial_id"].to_pylist(), problems


def check_whole(folder: Path) -> tuple[list[Place], list[str]]:
    """Reads every file. Returns the place of each trial, and what is wrong."""
    places: list[Place] = []
    problems: list[str] = []
    copies: Counter[str] = Counter()
    for dataset in ("trials", "failures"):
        for batch, path in files.parts(folder, dataset):
            try:
                if dataset == "failures":
                    files.read(path)
                    continue
                trial_ids, wrong = _check_batch(folder, batch)
            except DamagedFile as error:
                problems.append(str(error))
                continue
            problems += wrong
            places += [Place(batch, *each) for each in enumerate(trial_ids)]
            copies.update(trial_ids)
    problems += [f"trial {name} is stored {n} times" for name, n in copies.items() if n > 1]
    committed = [place.batch for place in places]
    for batch in sorted({batch for batch, _ in files.parts(folder, "traces")}):
        # The last batch may be on its way; an earlier one has lost its trials.
        if batch < max(committed, default=0) and not files.part(folder, "trials", batch).exists():
            problems.append(f"{files.part(folder, 'trials', batch)} is missing")
    return places, problems


def _row(folder: Path, place: Place) -> pa.Table:
    return files.read(files.part(folder, "trials", place.batch)).slice(place.row, 1)


def stored_row(folder: Path, place: Place) -> dict[str, Any]:
    return dict(_row(folder, place).to_pylist()[0])


def _bits(column: pa.ChunkedArray) -> Any:
    if pa.types.is_list(column.type):
        column = pc.list_flatten(column)
    if pa.types.is_floating(column.type):
        return np.asarray(column.to_numpy()).tobytes()
    return column.to_pylist()


def differences(folder: Path, place: Place, trial: Trial, result: Result) -> list[str]:
    """The columns in which the stored trial and its trace differ from this result."""
    mine = pc.field("trial_id") == trial.id
    parts = [files.read(path).filter(mine) for path in files.trace_files(folder, place.batch)]
    fresh = trials_table([trial], [result])
    pairs = {
        "": (_row(folder, place), fresh),
        "the trace's ": (
            pa.concat_tables([TRACES.empty_table(), *parts]),
            traces_table(fresh, [result]),
        ),
    }
    return [
        prefix + name
        for prefix, (old, new) in pairs.items()
        for name in new.column_names
        if name not in CIRCUMSTANCES and _bits(old[name]) != _bits(new[name])
    ]
