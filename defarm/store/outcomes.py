"""How trials have ended, in one form whether they have just come back or were stored long ago."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from defarm.store.batches import read_dataset
from defarm.store.details import stream
from defarm.store.encoding import Chunk
from defarm.store.schema import TRIALS
from defarm.store.splicing import RowGroups, spliced

_COLUMNS = ["trial_id", "best_value", "best_error", "violation", "evaluations_to_target"]


class Outcome(NamedTuple):
    best_value: float | None
    best_error: float | None
    violation: float | None
    evaluations_to_target: int | None
    curve: tuple[Any, Any] | None = None  # the evaluations and errors of its improvements


def _by_id(trials: Any) -> dict[str, Outcome]:
    rows = zip(*(trials[name].to_pylist() for name in _COLUMNS), strict=True)
    return {name: Outcome(*rest) for name, *rest in rows}


def stored_outcomes(folder: Path, with_curves: bool) -> dict[str, Outcome]:
    found = _by_id(read_dataset(folder, "trials", pa.schema(map(TRIALS.field, _COLUMNS))))
    wanted = set(found) if with_curves else set()
    for name, rows in stream(folder, "improvements", wanted, ["evaluations", "best_error"]):
        found[name] = found[name]._replace(curve=(rows["evaluations"], rows["best_error"]))
    return found


def outcomes_in(chunk: Chunk, with_curves: bool) -> dict[str, Outcome]:
    found = _by_id(chunk.trials())
    if with_curves and (rows := chunk.details.get("improvements")) is not None:
        table: Any = rows
        if isinstance(rows, RowGroups):
            table = pq.read_table(pa.BufferReader(b"".join(spliced([rows]))))
        owners = np.array(table["trial_id"].to_pylist())
        evaluations = table["evaluations"].to_numpy()
        errors = table["best_error"].to_numpy()
        for name in np.unique(owners).tolist():
            is_its = owners == name
            found[name] = found[name]._replace(curve=(evaluations[is_its], errors[is_its]))
    return found
