"""A results folder's datasets as pandas frames, for `defarm.load` and the analysis."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from defarm.job.selection import Only, resolve
from defarm.store.batches import read_dataset
from defarm.store.details import read_details
from defarm.store.mixtures import COMPARED, without_duplicates
from defarm.store.schema import DETAILS, FAILURES, TRIALS
from defarm.trial.cell import KEY

_REPEATED_TEXTS = ("params", "settings", "stop_reason", "version")


def read_trials(folder: Path, columns: list[str] | None = None) -> pd.DataFrame:
    """Reads the trials as they are stored: in no order, and with any copies.

    Given columns, the long JSON texts come as categories, which saves most of the memory.
    """
    if not columns:
        return read_dataset(folder, "trials", TRIALS).to_pandas()
    schema = pa.schema(map(TRIALS.field, columns))
    categories = [name for name in _REPEATED_TEXTS if name in columns]
    return read_dataset(folder, "trials", schema, read_dictionary=categories).to_pandas()


def select(frame: pd.DataFrame, only: Only) -> pd.DataFrame:
    """Returns the rows that `--only` chooses."""
    chosen = frame
    for key, values in resolve(only, lambda key: frame[key].unique().tolist()).items():
        chosen = chosen[chosen[key].isin(values)]
    return chosen


def _in_order(frame: pd.DataFrame, *within: str) -> pd.DataFrame:
    return frame.sort_values([*KEY, *within], ignore_index=True)


def all_trials(folder: Path) -> pd.DataFrame:
    return _in_order(without_duplicates(read_trials(folder), folder))


def all_failures(folder: Path) -> pd.DataFrame:
    return _in_order(read_dataset(folder, "failures", FAILURES).to_pandas(), "attempt")


def all_details(folder: Path, dataset: str, only: Only) -> pd.DataFrame:
    chosen = select(read_trials(folder, COMPARED), only)
    trial_ids = set(without_duplicates(chosen, folder)["trial_id"])
    rows = read_details(folder, dataset, trial_ids)
    return _in_order(rows.to_pandas(), DETAILS[dataset])
