"""What a reader must know before trusting a study's tables."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from defarm.store.currency import Currency
from defarm.store.inventory import Stored, last_failures
from defarm.store.manifest import Manifest
from defarm.trial.cell import CELL_KEY

_PROBLEM_SETTINGS = ("budget", "bounds", "init_bounds", "target", "stop_at_target")
_ROUNDING = 1e-6  # published optima have six decimals

Planned = dict[tuple[Any, ...], Sequence[int]]


def _incomplete(
    folder: Path, planned: Planned, only_seeds: set[int] | None, trials: pd.DataFrame
) -> Iterator[str]:
    done = dict(iter(trials.groupby(list(CELL_KEY))["seed"]))
    absent, total = {}, 0
    for cell, seeds in planned.items():
        wanted = set(seeds) if only_seeds is None else only_seeds.intersection(seeds)
        total += len(wanted)
        absent[cell] = wanted.difference(done[cell].tolist() if cell in done else ())
    if count := sum(map(len, absent.values())):
        failed = sum(key[-1] in absent.get(key[:-1], ()) for key in last_failures(folder))
        yield (
            f"of {total:,} trials, {failed:,} failed and {count - failed:,} have not run. "
            "The figures leave them out."
        )


def _unlike_problems(trials: pd.DataFrame) -> Iterator[str]:
    distinct = trials[["function", "dimension", "settings"]].drop_duplicates()
    unlike: dict[str, list[str]] = {}
    for (function, dimension), texts in distinct.groupby(["function", "dimension"])["settings"]:
        each = [json.loads(text) for text in texts]
        for key in _PROBLEM_SETTINGS:
            if any(settings[key] != each[0][key] for settings in each):
                unlike.setdefault(key, []).append(f"{function}, D = {dimension}")
    for key, (first, *others) in unlike.items():
        more = f" and {len(others)} more" if others else ""
        yield f"the runs on {first}{more} differ in {key}, so a comparison may not be fair."


def _own_groups(trials: pd.DataFrame) -> list[Stored]:
    groups = trials.groupby([*CELL_KEY, "params", "settings", "source_hash"], observed=True)
    return [
        Stored(key[:4], key[4], key[5], key[6], seeds.tolist()) for key, seeds in groups["seed"]
    ]


def caveats(
    folder: Path,
    manifest: Manifest,
    planned: Planned,
    only_seeds: set[int] | None,
    trials: pd.DataFrame,
) -> list[str]:
    found = [*_incomplete(folder, planned, only_seeds, trials), *_unlike_problems(trials)]
    found += Currency.of(folder, _own_groups(trials), manifest).warnings()
    for function in trials.loc[trials["best_error"] < -_ROUNDING, "function"].unique():
        found.append(f"{function} has negative errors: a run has beaten its stated optimum.")
    return found
