"""`defarm verify`: that results are whole and current, and that a sample repeats bit for bit."""

import json
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from defarm.errors import DefarmError
from defarm.farm.worker import outcomes, release_own_code
from defarm.store import inventory
from defarm.store.currency import Currency, warnings
from defarm.store.integrity import check_whole, differences, stored_rows
from defarm.store.inventory import Stored, stored_trials
from defarm.store.manifest import read_manifest
from defarm.store.results import read_trials
from defarm.trial.cell import (
    Cell,
    Failure,
    Needs,
    Settings,
    Trial,
    describe_trial,
)
from defarm.trial.child import Order
from defarm.trial.link import Link
from defarm.trial.running import value_at
from defarm.usercode.code import Code
from defarm.usercode.finding import OwnCode
from defarm.usercode.imports import is_reference
from defarm.usercode.provenance.record import path_of
from defarm.version import used_a_package
from defarm.words import counted


class Verdict(NamedTuple):
    stored: int
    repeated: int
    revalued: int  # of which only the best point could be evaluated again
    problems: list[str]
    notes: list[str]


class _Rebuilder:
    """Trials as their rows describe them."""

    def __init__(
        self, own_code: OwnCode, currency: Currency, job_folder: Path, cpus: dict[str, float]
    ) -> None:
        self._cpus = cpus  # a sum may depend on its number of threads
        self._own_code, self._judge, self._folder = own_code, currency.judge, str(job_folder)

    def _code(self, name: str, digest: str, constraints: list[str]) -> Code:
        if (record := self._judge.record(name, digest)) is None:
            return self._own_code.find(name, name)[0]
        files = record.declared and [path_of(each, self._folder) for each in record.declared]
        return self._own_code.find(name, name, files, record.scratch, constraints)[0]

    def trial(self, row: dict[str, Any]) -> Trial:
        key = (row["algorithm"], row["function"], row["dimension"], row["population"])
        group = Stored(key, row["params"], row["settings"], row["source_hash"], [])
        params, settings = json.loads(row["params"]), Settings(**json.loads(row["settings"]))
        named = filter(is_reference, [*(settings.constraints or ()), *(settings.equalities or ())])
        further = {"function": list(named), "algorithm": []}
        codes = {k: self._code(name, digest, further[k]) for k, name, digest in group.own_code()}
        needs = Needs(on_error="worst" if row["failed_evaluations"] else "fail")
        needs = needs._replace(cpus=self._cpus.get(row["function"], 1.0))
        own = (codes.get("algorithm"), codes.get("function"), not codes)
        return Trial(Cell(*key, params, settings, needs, *own), row["seed"])


def _repeat(folder: Path, trial: Trial, row: dict[str, Any]) -> Iterator[str]:
    (outcome,) = outcomes(Order([trial], 0, True, {}), Link())
    if isinstance(outcome, Failure):
        yield f"{describe_trial(row)} now fails: {outcome.error}"
    elif differing := list(differences(folder, row, trial, outcome)):
        yield f"{describe_trial(row)} differs in {', '.join(differing)}"


def _revalue(trial: Trial, row: dict[str, Any]) -> Iterator[str]:
    value = value_at(trial, row["best_x"])
    if not abs(value - row["best_value"]) <= 1e-6 * max(abs(value), row["best_error"], 1):
        yield f"{describe_trial(row)} has {row['best_value']!r}, but its best point gives {value!r}"


def verify(folder: Path, sample: int) -> Verdict:
    manifest = read_manifest(folder)
    trial_ids, problems = check_whole(folder)
    if not trial_ids and not problems:
        raise DefarmError(f"{folder} has no finished trials; see `defarm status`")
    try:
        stored = stored_trials(folder)
    except DefarmError:  # the damage is among the problems already
        return Verdict(len(trial_ids), 0, 0, problems, [])
    currency = Currency.of(folder, stored, manifest)
    problems += warnings(currency.stale(), [], [])
    notes = [f"Warning: {text}" for text in warnings([], currency.uncertain(), currency.mixed())]
    callables = inventory.trial_ids(
        [g for g in stored if not all(is_reference(n) for _, n, _ in g.own_code())]
    )
    if callables:
        notes.append(
            f"Skipped {counted(len(callables), 'trial')} of Python callables, which are not stored."
        )
    marks = read_trials(folder, ["trial_id", "repeatable"])
    if timed := set(marks.loc[marks["repeatable"].eq(False), "trial_id"]):
        notes.append(f"Skipped {counted(len(timed), 'trial')} that a clock has shaped.")
    left_out = timed | callables | inventory.trial_ids(currency.to_replace())
    repeatable = [name for name in trial_ids if name not in left_out]

    trials, revalued = [], 0
    with OwnCode(manifest.job_folder(folder)) as own_code:
        rebuilder = _Rebuilder(own_code, currency, manifest.job_folder(folder), manifest.cpus)
        for row in stored_rows(folder, random.sample(repeatable, min(sample, len(repeatable)))):
            try:
                if used_a_package(row["version"], row["function"]):
                    problems += _revalue(rebuilder.trial(row), row)
                    revalued += 1
                else:
                    trials.append((rebuilder.trial(row), row))
            except DefarmError as error:
                notes.append(f"Skipped {describe_trial(row)}: {error}")
    try:
        for trial, row in trials:
            problems += _repeat(folder, trial, row)
    finally:
        release_own_code()
    if revalued:
        notes.append(
            f"Evaluated only the best points of {counted(revalued, 'trial')}. An earlier release "
            "computed them with minionpy or ioh, so they do not repeat bit for bit."
        )
    return Verdict(len(trial_ids), len(trials), revalued, problems, notes)
