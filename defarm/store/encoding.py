"""Results as Arrow tables and Parquet bytes. Workers do this, so that the driver need not."""

import socket
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from defarm.store.schema import KEY_COLUMNS, TRACES, TRIALS
from defarm.trial.cell import Result, Trial
from defarm.version import __version__

# Traces this long are worth a file of their own. Shorter ones wait to share one.
_ROWS_FOR_A_FILE = 20_000
_REPETITIVE = [*KEY_COLUMNS, "params", "settings", "stop_reason", "source_hash", "host", "version"]
_COUNTING = {"generation": "DELTA_BINARY_PACKED", "evaluations": "DELTA_BINARY_PACKED"}


class Chunk(NamedTuple):
    """Some finished trials, ready to be stored. As bytes, they cost the driver least to receive."""

    trial_rows: bytes
    traces: pa.Table | bytes
    records: dict[str, Any]  # by source hash

    def trials(self) -> pa.RecordBatch:
        return pa.ipc.read_record_batch(self.trial_rows, TRIALS)


def to_parquet(table: pa.Table, metadata: dict[Any, Any] | None = None) -> bytes:
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink,
        table.schema,
        compression="zstd",
        use_dictionary=[name for name in _REPETITIVE if name in table.column_names],
        column_encoding={
            name: how for name, how in _COUNTING.items() if name in table.column_names
        },
        write_statistics=KEY_COLUMNS,
        write_page_checksum=True,
        store_schema=False,  # so that dictionary columns read back as plain text
    ) as writer:
        writer.write_table(table)
        if metadata:
            writer.add_key_value_metadata(metadata)
    return bytes(sink.getvalue())


def key_of(trial: Trial) -> dict[str, Any]:
    return dict(zip(KEY_COLUMNS, (trial.id, *trial.cell.key, trial.seed), strict=True))


def _list_array(vectors: list[Any]) -> pa.Array:
    offsets = np.cumsum([0, *map(len, vectors)], dtype=np.int32)
    return pa.ListArray.from_arrays(offsets, np.concatenate(vectors), TRIALS.field("best_x").type)


def trials_table(trials: list[Trial], results: list[Result]) -> pa.Table:
    cells = [trial.cell for trial in trials]
    keys = zip(*((trial.id, *trial.cell.key, trial.seed) for trial in trials), strict=True)
    columns: dict[str, Any] = dict(zip(KEY_COLUMNS, keys, strict=True))
    columns |= zip(Result._fields, zip(*results, strict=True), strict=True)
    columns |= {
        "params": [cell.params_json for cell in cells],
        "settings": [cell.settings_json for cell in cells],
        "budget": [cell.settings.budget for cell in cells],
        "target": [cell.settings.target for cell in cells],
        "source_hash": [result.source_hash for result in results],
        "generations": [len(result.trace["evaluations"]) - 1 for result in results],
        "best_x": _list_array([result.best_x for result in results]),
        "host": [socket.gethostname()] * len(trials),
        "version": [__version__] * len(trials),
    }
    return pa.table({name: columns[name] for name in TRIALS.names}, TRIALS)


def traces_table(trials: pa.Table, results: list[Result]) -> pa.Table:
    lengths = trials["generations"].to_numpy() + 1
    owners = pa.array(np.repeat(np.arange(len(trials), dtype=np.int32), lengths))
    columns: dict[str, Any] = {}
    for name in KEY_COLUMNS:
        coded = trials[name].combine_chunks().dictionary_encode()
        indices = owners if len(coded.dictionary) == len(trials) else coded.indices.take(owners)
        columns[name] = pa.DictionaryArray.from_arrays(indices, coded.dictionary, safe=False)
    counting = np.arange(lengths.max())
    columns["generation"] = np.concatenate([counting[:length] for length in lengths])
    for name in TRACES.names[len(columns) :]:
        absent = [name not in result.trace for result in results]
        if all(absent):
            columns[name] = pa.nulls(lengths.sum(), pa.float64())
        else:
            parts = [result.trace.get(name, result.trace["best_value"]) for result in results]
            mask = np.repeat(absent, lengths) if any(absent) else None
            columns[name] = pa.array(np.concatenate(parts), mask=mask)
    return pa.table(columns)


def encode(trials: list[Trial], results: list[Result]) -> Chunk:
    table = trials_table(trials, results)
    traces = traces_table(table, results)
    rows = table.to_batches()[0].serialize().to_pybytes()
    pairs = ((result.function_record, result.algorithm_record) for result in results)
    records = {record.digest: record.plain for pair in pairs for record in pair if record}
    return Chunk(rows, to_parquet(traces) if len(traces) >= _ROWS_FOR_A_FILE else traces, records)
