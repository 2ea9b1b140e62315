"""How trials have ended, for `defarm tune`.

An outcome has one form, whether its trial has just come back from a worker or was stored long ago.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from defarm.store.batches import read_dataset
from defarm.store.details import stream
from defarm.store.encoding import Chunk
from defarm.store.schema import TRIALS
from defarm.store.splicing import RowGroups, spliced

_COLUMNS = ["trial_id", "best_value", "best_error", "violation", "evaluations_to_target"]


class Curve(NamedTuple):
    """A trial's improvements."""

    evaluations: np.ndarray
    errors: np.ndarray


class Outcome(NamedTuple):
    best_value: float | None
    best_error: float | None
    violation: float | None
    evaluations_to_target: int | None
    curve: Curve | None = None


def _by_id(trials: pa.Table | pa.RecordBatch) -> dict[str, Outcome]:
    found = {}
    for row in trials.select(_COLUMNS).to_pylist():
        trial_id = row.pop("trial_id")
        found[trial_id] = Outcome(**row)
    return found


def stored_outcomes(folder: Path, with_curves: bool) -> dict[str, Outcome]:
    """Returns the outcome of each trial in the folder, by its id."""
    found = _by_id(read_dataset(folder, "trials", pa.schema(map(TRIALS.field, _COLUMNS))))
    if not with_curves:
        return found
    for trial_id, rows in stream(folder, "improvements", set(found), ["evaluations", "best_error"]):
        curve = Curve(evaluations=rows["evaluations"], errors=rows["best_error"])
        found[trial_id] = found[trial_id]._replace(curve=curve)
    return found


def _decoded(rows: pa.Table | RowGroups) -> pa.Table:
    if isinstance(rows, RowGroups):
        return pq.read_table(pa.BufferReader(b"".join(spliced([rows]))))
    return rows


def outcomes_in(chunk: Chunk, with_curves: bool) -> dict[str, Outcome]:
    """Returns the outcome of each trial in the chunk, by its id."""
    found = _by_id(chunk.trials())
    if not with_curves or "improvements" not in chunk.details:
        return found
    improvements = _decoded(chunk.details["improvements"])
    owners = np.array(improvements["trial_id"].to_pylist())
    evaluations = improvements["evaluations"].to_numpy()
    errors = improvements["best_error"].to_numpy()
    for trial_id in np.unique(owners).tolist():
        its_rows = owners == trial_id
        curve = Curve(evaluations=evaluations[its_rows], errors=errors[its_rows])
        found[trial_id] = found[trial_id]._replace(curve=curve)
    return found
