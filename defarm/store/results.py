"""Reading a results folder, also while a study runs."""

import os
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from defarm.job.selection import Only, resolve
from defarm.store import files
from defarm.store.manifest import read_manifest
from defarm.store.schema import FAILURES, TRACES, TRIALS
from defarm.trial.cell import KEY


def read_trials(folder: Path, columns: list[str] | None = None) -> pd.DataFrame:
    """Given columns, the long JSON texts come as categories, which saves most of the memory."""
    schema = pa.schema(TRIALS.field(name) for name in columns or TRIALS.names)
    repetitive = [name for name in ("params", "settings") if name in (columns or ())]
    return files.read_dataset(folder, "trials", schema, read_dictionary=repetitive).to_pandas()


def select(frame: pd.DataFrame, only: Only) -> pd.DataFrame:
    chosen = frame
    for key, values in resolve(only, lambda key: frame[key].unique().tolist()).items():
        chosen = chosen[chosen[key].isin(values)]
    return chosen


def _wanted_files(folder: Path, trial_ids: set[str]) -> Iterator[Path]:
    for batch, path in files.parts(folder, "trials"):
        if not trial_ids.isdisjoint(files.read(path, ["trial_id"])["trial_id"].to_pylist()):
            yield from files.trace_files(folder, batch)


def stream_traces(
    folder: Path, trial_ids: set[str], columns: list[str]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each of these trials with its trace, as arrays. One file is in memory at a time."""
    for path in _wanted_files(folder, trial_ids):
        table = files.read(path, ["trial_id", *columns], read_dictionary=["trial_id"])
        if len(table) == 0:
            continue
        ids = table["trial_id"].combine_chunks()
        codes, names = ids.indices.to_numpy(), ids.dictionary.to_pylist()
        edges = np.concatenate([[0], np.flatnonzero(np.diff(codes)) + 1, [len(codes)]])
        arrays = {name: table[name].to_numpy() for name in columns}
        for first, end in pairwise(edges):
            if (trial_id := names[codes[first]]) in trial_ids:
                yield trial_id, {name: array[first:end] for name, array in arrays.items()}


def _in_order(frame: pd.DataFrame, *within: str) -> pd.DataFrame:
    return frame.sort_values([*KEY, *within], ignore_index=True)


class Results:
    """The datasets of a study. Each is read when first asked for; `load` again to see more."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.path = Path(folder)
        read_manifest(self.path)

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"defarm.load({str(self.path)!r})"

    @cached_property
    def trials(self) -> pd.DataFrame:
        """One row per finished trial."""
        return _in_order(read_trials(self.path))

    @cached_property
    def failures(self) -> pd.DataFrame:
        """One row per failed attempt, also of trials that finished later."""
        return _in_order(files.read_dataset(self.path, "failures", FAILURES).to_pandas(), "attempt")

    def traces(self, **only: Any) -> pd.DataFrame:
        """One row per generation. Filter by algorithm, function, dimension, population or seed."""
        chosen = select(read_trials(self.path, ["trial_id", *KEY]), only)["trial_id"].tolist()
        wanted, tables = pa.array(chosen, pa.string()), [TRACES.empty_table()]
        for path in _wanted_files(self.path, set(chosen)):
            table = files.read(path)
            tables.append(table.filter(pc.is_in(table["trial_id"], wanted)))
        return _in_order(pa.concat_tables(tables).to_pandas(), "generation")


def load(folder: str | os.PathLike[str]) -> Results:
    """Opens a results folder."""
    return Results(folder)
