"""`x0 = "results/first"`: the best points of another study, as a job would list them."""

import json
from pathlib import Path
from typing import Any

from defarm.errors import DefarmError
from defarm.store.integrity import stored_rows
from defarm.store.manifest import read_manifest
from defarm.store.results import read_trials
from defarm.trial.cell import IMPORTED, KEY

_MOST_POINTS = 4  # the smallest population of a DE


def best_starts(
    job_folder: Path, out: Path, written: Path, function: str, dimension: int
) -> list[Any]:
    """Returns the best point of each of the best trials, the best first."""
    folder = job_folder / written if (job_folder / written).is_dir() else written
    read_manifest(folder)
    if folder.resolve() == out.resolve():
        raise DefarmError(f"{written} is this job's own results folder; choose another --out")
    columns = ["trial_id", *KEY, "settings", "stop_reason", "violation", "best_value"]
    trials = read_trials(folder, columns)
    trials = trials[(trials["dimension"] == dimension) & (trials["stop_reason"] != IMPORTED)]
    names = set(trials["function"])
    # A model may have been renamed or refined, but among several there is no telling.
    if len(names) > 1 or not names:
        trials = trials[trials["function"] == function]
    if trials.empty:
        raise DefarmError(f"{written} has no finished trial of {function} at dimension {dimension}")
    is_maximised = trials["settings"].astype(str).map(lambda text: json.loads(text)["maximize"])
    trials = trials.assign(loss=trials["best_value"].mask(is_maximised, -trials["best_value"]))
    best = trials.sort_values(["violation", "loss", *KEY])["trial_id"][:_MOST_POINTS].tolist()
    rows = {row["trial_id"]: row for row in stored_rows(folder, best)}
    points = [rows[name]["best_variables"] or json.dumps(rows[name]["best_x"]) for name in best]
    return list(map(json.loads, dict.fromkeys(points)))
