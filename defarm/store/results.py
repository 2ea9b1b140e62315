"""Reading a results folder, also while a study runs."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from defarm.job.selection import Only, resolve
from defarm.store.batches import read_dataset, steadily
from defarm.store.details import read_rows
from defarm.store.manifest import read_manifest
from defarm.store.mixtures import COMPARED, each_once
from defarm.store.schema import DETAILS, FAILURES, TRIALS
from defarm.trial.cell import KEY


def read_trials(folder: Path, columns: list[str] | None = None) -> pd.DataFrame:
    """Given columns, the long JSON texts come as categories, which saves most of the memory."""
    schema = pa.schema(TRIALS.field(name) for name in columns or TRIALS.names)
    repetitive = [
        name for name in ("params", "settings", "stop_reason", "version") if name in (columns or ())
    ]
    return read_dataset(folder, "trials", schema, read_dictionary=repetitive).to_pandas()


def select(frame: pd.DataFrame, only: Only) -> pd.DataFrame:
    chosen = frame
    for key, values in resolve(only, lambda key: frame[key].unique().tolist()).items():
        chosen = chosen[chosen[key].isin(values)]
    return chosen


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
        return _in_order(each_once(read_trials(self.path), self.path))

    @cached_property
    def failures(self) -> pd.DataFrame:
        """One row per failed attempt, also of trials that finished later."""
        return _in_order(read_dataset(self.path, "failures", FAILURES).to_pandas(), "attempt")

    def traces(self, **only: Any) -> pd.DataFrame:
        """One row per generation. Filter by algorithm, function, dimension, population or seed."""
        return self._details("traces", only)

    def improvements(self, **only: Any) -> pd.DataFrame:
        """One row per evaluation that beat its trial's best. Filter as for `traces`."""
        return self._details("improvements", only)

    def _details(self, dataset: str, only: Only) -> pd.DataFrame:
        chosen = set(
            each_once(select(read_trials(self.path, COMPARED), only), self.path)["trial_id"]
        )
        rows = steadily(self.path, lambda listing: read_rows(listing, dataset, chosen))
        return _in_order(rows.to_pandas(), DETAILS[dataset])


def load(folder: str | os.PathLike[str]) -> Results:
    """Opens a results folder."""
    return Results(folder)
