"""The two logs of a run. Memory is bounded: a full log keeps every second row from then on."""

from typing import Any

import numpy as np

from defarm.compiler import from_dtype, structref, types
from defarm.compiler.jit import inline, kernel
from defarm.compiler.structs import struct_type

MOST_ROWS = 2**20

TRACE_ROW = np.dtype([("evaluations", "i8"), ("best", "f8"), ("mean", "f8"), ("diversity", "f8")])
IMPROVEMENT_ROW = np.dtype([("evaluations", "i8"), ("best", "f8")])

Log = Any


def log_type(row: Any) -> Any:
    rows = types.Array(from_dtype(row), 1, "C")
    return struct_type(rows=rows, count=types.int64, halvings=types.int64)


TRACE = log_type(TRACE_ROW)
IMPROVEMENTS = log_type(IMPROVEMENT_ROW)


@kernel
def new_logs() -> tuple[Log, Log]:
    trace = structref.new(TRACE)
    improvements = structref.new(IMPROVEMENTS)
    trace.rows = np.empty(64, TRACE_ROW)
    improvements.rows = np.empty(64, IMPROVEMENT_ROW)
    return trace, improvements


@inline
def _place(log: Log, number: int) -> int:
    """Returns where the row with this number lies.

    It rounds up, so that a row which is not to be kept stays until the next one comes.
    """
    return (number + (1 << log.halvings) - 1) >> log.halvings


@kernel
def _make_room(log: Log) -> None:
    full = log.rows
    if len(full) < MOST_ROWS:
        log.rows = np.empty(4 * len(full), full.dtype)
        for k in range(len(full)):
            log.rows[k] = full[k]
    else:
        log.halvings += 1
        for k in range(len(full) // 2):
            full[k] = full[2 * k]


@inline
def next_row(log: Log) -> Any:
    if _place(log, log.count) == len(log.rows):
        _make_room(log)
    log.count += 1
    return last_row(log)


@inline
def last_row(log: Log) -> Any:
    return log.rows[_place(log, log.count - 1)]


@kernel
def kept(log: Log) -> tuple[Any, int, int]:
    """Returns the rows, the number of all that were written, and how often they were halved."""
    return log.rows[: _place(log, log.count - 1) + 1 if log.count else 0], log.count, log.halvings


def row_numbers(rows: Any, count: int, halvings: int) -> Any:
    return np.minimum(np.arange(len(rows)) << halvings, count - 1)
