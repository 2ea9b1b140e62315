"""`defarm verify`: that the results are whole, and that a sample of them repeats bit for bit."""

import json
import random
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from defarm.errors import DefarmError
from defarm.farm.worker import close_sandbox, outcomes
from defarm.own.finding import OwnCode
from defarm.store.integrity import check_whole, differences, stored_row
from defarm.store.manifest import read_manifest
from defarm.trial.cell import Cell, Failure, Needs, Settings, Trial, describe_trial


class Verdict(NamedTuple):
    stored: int
    repeated: int
    problems: list[str]
    skipped: list[str]


def _trial(row: dict[str, Any], own_code: OwnCode) -> Trial:
    """The trial as its row describes it. Raises if the code that ran it is gone."""
    params, settings = json.loads(row["params"]), Settings(**json.loads(row["settings"]))
    key = (row["algorithm"], row["function"], row["dimension"], row["population"])
    cell = Cell(*key, params, settings, Needs())
    if row["source_hash"]:
        own_function, _, own_algorithm = row["source_hash"].partition("+")
        names = (own_algorithm and params["use"], own_function and row["function"])
        if not all(":" in name for name in names if name):
            raise DefarmError("it ran a Python callable, which is not stored")
        algorithm, function = (own_code.find(name, name)[0] if name else None for name in names)
        cell = replace(cell, algorithm_code=algorithm, function_code=function, compiled=False)
        if cell.source_hash != row["source_hash"]:
            raise DefarmError("the code has changed since it ran")
    return Trial(cell, row["seed"])


def verify(folder: Path, sample: int) -> Verdict:
    own_code = OwnCode(read_manifest(folder).job_folder(folder))
    places, problems = check_whole(folder)
    if not places and not problems:
        raise DefarmError(f"{folder} has no finished trials; see `defarm status`")
    repeated, skipped = 0, []
    for place in sorted(random.sample(places, min(sample, len(places)))):
        row = stored_row(folder, place)
        try:
            trial = _trial(row, own_code)
        except DefarmError as error:
            skipped.append(f"{describe_trial(row)}: {error}")
            continue
        repeated += 1
        (outcome,) = outcomes([trial])
        if isinstance(outcome, Failure):
            problems.append(f"{describe_trial(row)} now fails: {outcome.error}")
        elif differing := differences(folder, place, trial, outcome):
            problems.append(f"{describe_trial(row)} differs in {', '.join(differing)}")
    close_sandbox()
    return Verdict(len(places), repeated, problems, skipped)
