"""Checking that a Parquet file has defarm's columns and values. Each check raises ValueError."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from defarm.store.schema import DETAILS, KEY_COLUMNS, SCHEMAS, SINCE_FORMAT_3
from defarm.store.shapes import check_params, check_settings, check_variables, parse, require
from defarm.trial.cell import CELL_KEY, trial_id

_NEVER_NULL = {*KEY_COLUMNS, *DETAILS.values(), "evaluations", "attempt", "error", "traceback"}
_NEVER_NULL |= {"params", "settings", "budget", "generations", "local_searches", "best_x"}
_NEVER_NULL |= {"stop_reason", "version", "x", "cached", "digest"}
_POSITIVE = ("dimension", "population", "budget")
_JSON: dict[str, Callable[[str], None]] = {
    "params": check_params,
    "settings": check_settings,
    "best_variables": check_variables,
}


def check_columns(dataset: str, schema: pa.Schema) -> None:
    found = dict(zip(schema.names, schema.types, strict=True))
    require(len(found) == len(schema))
    for field in SCHEMAS[dataset]:
        if (kind := found.pop(field.name, None)) is None:
            require(field.name in SINCE_FORMAT_3)
        else:
            require(field.type == (kind.value_type if pa.types.is_dictionary(kind) else kind))
    if dataset == "traces":  # the rest is what algorithms have logged
        require(all(kind == pa.float64() for kind in found.values()))


def check_values(dataset: str, table: pa.Table) -> None:
    table.validate(full=True)  # its texts may not be UTF-8
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name not in SCHEMAS[dataset].names or not len(column):
            continue
        require(not (column.null_count and name in _NEVER_NULL))
        if column.type == pa.int64() and (least := pc.min(column).as_py()) is not None:
            require(least >= (1 if name in _POSITIVE else 0))
        elif pa.types.is_list(column.type):
            require(not pc.list_flatten(column).null_count)
        elif name in _JSON:
            for text in column.unique().drop_null().to_pylist():
                _JSON[name](text)


@lru_cache(maxsize=1024)
def _variables_of(text: str, dimension: int) -> list[dict[str, Any]]:
    """Returns the named variables of settings, which must fit the dimension."""
    settings = parse(text)
    boxes = [box for box in (settings["bounds"], settings["init_bounds"]) if box]
    lists = [box for box in boxes if isinstance(box[0], list)]
    lists += [settings.get("variables"), settings.get("integrality"), *(settings.get("x0") or ())]
    require(all(len(each) in (1, dimension) for each in lists if each is not None))
    return settings.get("variables") or []


def check_trials(table: pa.Table) -> None:
    """Checks that the columns of each trial agree. It goes row by row, so not every read does."""
    names = ["trial_id", *CELL_KEY, "seed", "settings", "best_variables"]
    rows = table.select([name for name in names if name in table.column_names]).to_pylist()
    for row, length in zip(rows, pc.list_value_length(table["best_x"]).to_pylist(), strict=True):
        require(row["trial_id"] == trial_id(tuple(row[key] for key in CELL_KEY), row["seed"]))
        require(length == row["dimension"])
        if variables := _variables_of(row["settings"], row["dimension"]):
            named = parse(row.get("best_variables") or "{}")
            choices = (each for each in variables if "choices" in each)
            require(all(named.get(each["name"]) in each["choices"] for each in choices))
