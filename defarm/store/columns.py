"""Checking that a Parquet file has defarm's columns and values. Each check raises ValueError."""

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from defarm.store.schema import DETAILS, KEY_COLUMNS, SCHEMAS, SINCE_FORMAT_3
from defarm.store.shapes import check_params, check_settings, check_variables, require

_NEVER_NULL = {*KEY_COLUMNS, *DETAILS.values(), "evaluations", "attempt", "error", "traceback"}
_NEVER_NULL |= {"params", "settings", "budget", "generations", "local_searches", "best_x"}
_NEVER_NULL |= {"stop_reason", "version"}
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
        elif name == "best_x":
            require(not pc.list_flatten(column).null_count)
        elif name in _JSON:
            for text in column.unique().drop_null().to_pylist():
                _JSON[name](text)
