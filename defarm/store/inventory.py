"""What a results folder holds already, set against a plan."""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from defarm.store.batches import read_dataset
from defarm.store.schema import FAILURES, TRIALS
from defarm.trial.cell import CELL_KEY, IMPORTED, KEY, Cell, Plan, code_name, trial_id

_DESCRIBING = [*CELL_KEY, "params", "settings", "source_hash"]


class StoredCode(NamedTuple):
    """The version of a user's function or algorithm that some trials were run with."""

    kind: str  # "function" or "algorithm"
    name: str
    digest: str

    @property
    def version(self) -> tuple[str, str]:
        return self.name, self.digest


class Stored(NamedTuple):
    """Finished trials of one cell that were run in the same way."""

    key: tuple[Any, ...]
    params: str
    settings: str
    source_hash: str | None
    seeds: list[int]

    @property
    def is_imported(self) -> bool:
        return not self.source_hash and json.loads(self.params)["use"] == IMPORTED

    def own_code(self) -> list[StoredCode]:
        """Returns its own function and its own algorithm, as far as it has them."""
        function, _, algorithm = (self.source_hash or "").partition("+")
        found = []
        if function:
            args = json.loads(self.settings).get("args") if "=" in self.key[1] else None
            name = code_name(self.key[1], args)
            found.append(StoredCode(kind="function", name=name, digest=function))
        if algorithm:
            name = json.loads(self.params)["use"]
            found.append(StoredCode(kind="algorithm", name=name, digest=algorithm))
        return found

    @property
    def has_own_function(self) -> bool:
        return any(code.kind == "function" for code in self.own_code())

    @property
    def own_function(self) -> StoredCode:
        (function,) = (code for code in self.own_code() if code.kind == "function")
        return function


def trial_ids(groups: Iterable[Stored]) -> set[str]:
    return {trial_id(group.key, seed) for group in groups for seed in group.seeds}


def stored_trials(folder: Path) -> list[Stored]:
    schema = pa.schema(TRIALS.field(name) for name in [*_DESCRIBING, "seed"])
    texts = [field.name for field in schema if field.type == pa.string()]
    table = read_dataset(folder, "trials", schema, read_dictionary=texts)
    return list(_grouped(table.unify_dictionaries().combine_chunks())) if len(table) else []


def _numbers(array: pa.Array) -> Any:
    """Returns whole numbers, with -1 for null. Arrow's `to_numpy` would import pandas."""
    if array.null_count:
        return np.array([-1 if each is None else each for each in array.to_pylist()])
    return np.from_dlpack(array)


def _grouped(table: pa.Table) -> Iterator[Stored]:
    """Arrow's own `group_by` takes longer to import than this takes for a million trials."""
    columns = [table[name].chunk(0) for name in _DESCRIBING]
    codes = np.array([_numbers(getattr(column, "indices", column)) for column in columns])
    order = np.lexsort(codes)
    starts = np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1
    seeds = _numbers(table["seed"].chunk(0))
    for rows in sorted(np.split(order, starts), key=lambda rows: rows[0]):
        row = [column[int(rows[0])].as_py() for column in columns]
        yield Stored(tuple(row[:4]), row[4], row[5], row[6], seeds[rows].tolist())


def seeds_by_cell(stored: Iterable[Stored]) -> dict[tuple[Any, ...], set[int]]:
    seeds: dict[tuple[Any, ...], set[int]] = {}
    for group in stored:
        seeds.setdefault(group.key, set()).update(group.seeds)
    return seeds


def count_among(seeds: Collection[int], planned: Sequence[int]) -> int:
    if isinstance(planned, range):  # it may be far longer
        return sum(seed in planned for seed in seeds)
    return len(set(planned).intersection(seeds))


def missing(plan: Plan, stored: Iterable[Stored]) -> Plan:
    done = seeds_by_cell(stored)
    left = {}
    for cell, seeds in plan.items():
        have = done.get(cell.key)
        if remaining := [seed for seed in seeds if seed not in have] if have else seeds:
            left[cell] = remaining
    return left


def last_failures(folder: Path) -> dict[tuple[Any, ...], dict[str, Any]]:
    """Returns the latest failed attempt of each trial that ever had one, by its key."""
    rows = read_dataset(folder, "failures", FAILURES).sort_by("attempt").to_pylist()
    return {tuple(row[name] for name in KEY): row for row in rows}


def difference(old_json: str, new_json: str) -> str | None:
    if old_json == new_json:
        return None
    old = json.loads(old_json)
    new = json.loads(new_json)
    for name in new | old:
        if old.get(name) != new.get(name):
            before, now = (
                json.dumps(side[name])[:60] if name in side else "unset" for side in (old, new)
            )
            return f"{name} was {before} and is now {now}"
    return None


def conflicts(plan: Plan, stored: Iterable[Stored]) -> Iterator[tuple[Stored, str]]:
    """Stored trials that the plan would run in another way, each with the reason."""
    by_label: dict[str, Cell] = {cell.algorithm: cell for cell in plan}
    # At a population that the plan does not have, the problem must still be the same one.
    by_key = {key: cell for cell in plan for key in (cell.key, cell.key[:3])}
    for group in stored:
        label, function, dimension, _ = group.key
        if label in by_label and (change := difference(group.params, by_label[label].params_json)):
            yield group, f"{label!r} has results with other settings: {change}"
        elif (cell := by_key.get(group.key) or by_key.get(group.key[:3])) and (
            change := difference(group.settings, cell.settings_json)
        ):
            where = f"on {function} at dimension {dimension}"
            yield group, f"{label!r} has results {where} with other settings: {change}"
