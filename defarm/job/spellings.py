"""Keeping the names under which results are stored, however a job now spells the same thing."""

import json
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from defarm.trial.cell import Cell, Plan, code_name
from defarm.usercode.imports import meaning


def is_reordered(label: str, other: str) -> bool:
    """Says whether two labels of a sweep differ only in the order of their keys."""
    words, others = (
        sorted(text.replace(",", " ").replace("{", "{ ").replace("}", " }").split())
        for text in (label, other)
    )
    return (
        "=" in label and "=" in other and words == others and label.split()[0] == other.split()[0]
    )


def as_stored(plan: Plan, stored: Iterable[tuple[str, str, str]], job_folder: Path) -> Plan:
    """`stored` has the label, the function and the parameters of each group of results."""
    same = cache(lambda name: meaning(name, job_folder))
    if not (stored := list(stored)):
        return plan
    keys = {key for cell in plan for key in cell.settings.args or ()}
    bare = {label: code_name(label, keys) for _, label, _ in stored}
    functions = {
        (same(name), _sorted_words(label.removeprefix(name))): label for label, name in bare.items()
    }
    function_names = {name for _, name, _ in stored}
    old_params = {label: json.loads(params) for label, _, params in stored}
    unclaimed: dict[str, list[str]] = {}
    for label in old_params.keys() - {cell.algorithm for cell in plan}:
        unclaimed.setdefault("".join(sorted(swept_part(label, old_params[label]))), []).append(
            label
        )

    def label_of(cell: Cell) -> str:
        label = cell.algorithm
        use = cell.params["use"]
        swept = swept_part(label, cell.params)
        for old in [] if label in old_params else sorted(unclaimed.get("".join(sorted(swept)), ())):
            old_use = old_params[old]["use"]
            # An algorithm that is listed by its path has that path as its label.
            respelled = (
                old_use + swept if label == use + swept and same(use) == same(old_use) else label
            )
            keys = [key for key in cell.params if f" {key}=" in swept]
            agree = all(cell.params[key] == old_params[old].get(key) for key in keys)
            if old == respelled or (agree and is_reordered(respelled, old)):
                return old
        return label

    labels = {label: label_of(cell) for label, cell in {c.algorithm: c for c in plan}.items()}
    respelled: Plan = {}
    for cell, seeds in plan.items():
        label = labels[cell.algorithm]
        function = cell.function
        params = cell.params
        if (
            cell.function_code
            and cell.function_code.live is None
            and function not in function_names
        ):
            name = code_name(function, cell.settings.args)
            function = functions.get(
                (same(name), _sorted_words(function.removeprefix(name))), function
            )
        if (old := old_params.get(label)) and json.dumps(old) != cell.params_json:
            is_same = _sorted(params | {"use": old["use"]}) == _sorted(old)
            params = old if is_same and same(old["use"]) == same(params["use"]) else params
        if (label, function, json.dumps(params)) != (*cell.key[:2], cell.params_json):
            cell = replace(cell, algorithm=label, function=function, params=params)
        respelled[cell] = seeds
    return respelled


def _sorted_words(swept: str) -> tuple[str, ...]:
    return tuple(sorted(re.split(r" (?=\w+=)", swept)))


def _sorted(params: dict[str, Any]) -> str:
    return json.dumps(json.loads(json.dumps(params)), sort_keys=True)


def swept_part(label: str, params: dict[str, Any]) -> str:
    """Returns the label's end, which names the swept values."""
    starts = [start for key in params if (start := label.find(f" {key}=")) >= 0]
    return label[min(starts) :] if starts else ""
