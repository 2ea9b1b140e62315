"""Reading a results folder, also while a study runs."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from defarm.job.selection import Only, resolve
from defarm.store.batches import read_dataset
from defarm.store.details import read_details
from defarm.store.mixtures import COMPARED, without_duplicates
from defarm.store.schema import DETAILS, FAILURES, TRIALS
from defarm.trial.cell import KEY


def read_trials(folder: Path, columns: list[str] | None = None) -> pd.DataFrame:
    """Reads the trials.

    Given columns, the long JSON texts come as categories, which saves most of the memory.
    """
    schema = pa.schema(TRIALS.field(name) for name in columns or TRIALS.names)
    texts = ("params", "settings", "stop_reason", "version")
    repetitive = [name for name in texts if columns and name in columns]
    return read_dataset(folder, "trials", schema, read_dictionary=repetitive).to_pandas()


def select(frame: pd.DataFrame, only: Only) -> pd.DataFrame:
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
    chosen = set(
        without_duplicates(select(read_trials(folder, COMPARED), only), folder)["trial_id"]
    )
    rows = read_details(folder, dataset, chosen)
    return _in_order(rows.to_pandas(), DETAILS[dataset])
