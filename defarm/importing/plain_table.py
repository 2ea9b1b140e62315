"""A plain table of runs: a row for each run, or for each checkpoint of each."""

import re
from typing import Any

import numpy as np
import pandas as pd

from defarm.errors import DefarmError
from defarm.importing.cells import Cell, cells_of
from defarm.importing.runs import Options, Reading, Run
from defarm.papers.protocols import PROTOCOLS

_NAMES = {
    "function": ("function", "problem", "func", "f"),
    "dimension": ("dimension", "dim", "d"),
    "run": ("run", "seed", "trial"),
    "errors": ("error", "best_error"),
    "values": ("value", "best_value"),
    "evaluations": ("evaluations", "evals", "fes"),
    "budget": ("budget",),
    "algorithm": ("algorithm",),
}
_MOST_TITLES = 10  # rows above the heading


def _columns(header: list[Cell]) -> dict[str, int]:
    names = [str(cell).lower().replace(" ", "_") for cell in header]
    found = {
        key: [k for k, n in enumerate(names) if n in spellings] for key, spellings in _NAMES.items()
    }
    if doubled := [key for key, places in found.items() if len(places) > 1]:
        raise DefarmError(f"two columns give the {doubled[0]}; keep one")
    return {key: places[0] for key, places in found.items() if places}


def table_in(content: bytes) -> pd.DataFrame | None:
    """Returns the known columns, or None if no heading names a function column."""
    try:
        lines = cells_of(content, has_texts=True)
    except DefarmError:
        return None
    names = ({str(cell).lower() for cell in line} for line in lines[: _MOST_TITLES + 1])
    titles = next((k for k, each in enumerate(names) if each & {*_NAMES["function"]}), None)
    if titles is None:
        return None
    (header, *rows), first = lines[titles:], titles + 2
    columns = _columns(header)
    cells = {key: [row[k] if k < len(row) else "" for row in rows] for key, k in columns.items()}
    if long := [k for k, row in enumerate(rows, first) if len(row) > len(header)]:
        raise DefarmError(
            f"row {long[0]} has more cells than the heading; is a comma a decimal one?"
        )
    return pd.DataFrame(cells, range(first, first + len(rows)), dtype=object)


def _numbers(table: pd.DataFrame, key: str, is_count: bool) -> Any:
    for row, cell in table[key].items():
        is_sound = isinstance(cell, float) and np.isfinite(cell)
        if not is_sound or (is_count and not (1 <= cell < 2**53 and cell % 1 == 0)):
            kind = "whole number from 1 up" if is_count else "finite number"
            raise DefarmError(
                f"row {row}: {_NAMES[key][0]} must be a {kind}; got {str(cell)[:30]!r}"
            )
    return table[key].astype(np.int64 if is_count else float)


def _function(cell: Cell, options: Options) -> str:
    number = re.fullmatch(r"[fF]?(\d{1,3})(\.0)?", str(cell))
    if not number:
        return str(cell)
    if not options.protocol:
        raise DefarmError(f"function {number[1]} of which suite? Say --protocol, or write its name")
    if options.protocol == "cec2026" and not options.numbering:
        raise DefarmError("from 2024 there are two numberings; say --numbering 1-29 or 1-30")
    shift = options.numbering == "1-29" and int(number[1]) > 1
    return f"{PROTOCOLS[options.protocol].suite}_f{int(number[1]) + shift}"


def _of_one_algorithm(table: pd.DataFrame, label: str) -> pd.DataFrame:
    names = table["algorithm"].astype(str) if "algorithm" in table else pd.Series()
    if names.nunique() < 2:
        return table
    if label not in set(names):
        raise DefarmError(
            f"it has several algorithms; give one as --label: {', '.join(names.unique()[:12])}"
        )
    return table[names == label]


def read_table(table: pd.DataFrame, options: Options) -> Reading:
    kinds = [kind for kind in ("errors", "values") if kind in table and (table[kind] != "").any()]
    if "dimension" not in table or not kinds:
        raise DefarmError(
            "a table of runs needs the columns function, dimension, and error or value, and a row"
        )
    holds = options.holds if options.holds in kinds else kinds[0]
    table = _of_one_algorithm(table, options.label)
    counts = [key for key in ("dimension", "evaluations", "budget") if key in table]
    table = table.assign(
        **{key: _numbers(table, key, True) for key in counts},
        score=_numbers(table, holds, False),
        function=[_function(cell, options) for cell in table["function"]],
        run=table["run"].astype(str) if "run" in table else table.index,
    )
    runs = []
    for (function, n, run), rows in table.groupby(["function", "dimension", "run"], sort=False):
        rows = rows.sort_values("evaluations") if "evaluations" in rows else rows
        when = rows["evaluations"].to_numpy() if "evaluations" in rows else np.full(len(rows), -1)
        if (np.diff(when) == 0).any():
            raise DefarmError(
                f"run {run} on {function} is in rows {rows.index[0]} and {rows.index[1]}"
            )
        budget = options.budget or (int(rows["budget"].max()) if "budget" in rows else None)
        runs.append(Run(function, int(n), when, rows["score"].to_numpy(), budget))
    return Reading(runs, "checkpoints", options.holds or holds, options.protocol)
