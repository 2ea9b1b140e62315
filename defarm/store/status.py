"""How far a study has come: what `defarm status` prints, and gives as JSON."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from defarm.store.inventory import (
    count_among,
    last_failures,
    seeds_by_cell,
    stored_trials,
    trial_ids,
)
from defarm.store.manifest import CellKey, Manifest, read_manifest
from defarm.store.shapes import JsonObject
from defarm.store.staleness.reporting import Staleness
from defarm.store.unfinished import Entry, read_progress
from defarm.trial.cell import CELL_KEY, KEY, cause_of
from defarm.words import counted


def unfinished_trials(folder: Path, manifest: Manifest) -> list[Entry]:
    """Returns the slow trials of the job that are running, or were stopped on the way."""
    entries = read_progress(folder)
    planned = dict(manifest.planned())
    done = trial_ids(stored_trials(folder)) if entries else ()
    return [
        entry
        for name, entry in entries.items()
        if name not in done and entry["seed"] in planned.get(tuple(entry[k] for k in CELL_KEY), ())
    ]


def _failures_by_cause(
    folder: Path, planned: Mapping[CellKey, Sequence[int]], finished: Mapping[CellKey, set[int]]
) -> list[JsonObject]:
    """Groups the planned trials that have only failed so far. The commonest cause is first."""
    causes: dict[str, JsonObject] = {}
    for row in last_failures(folder).values():
        cell = tuple(row[name] for name in CELL_KEY)
        if row["seed"] in planned.get(cell, ()) and row["seed"] not in finished.get(cell, ()):
            first = {"count": 0, "error": row["error"], "traceback": row["traceback"], "trials": []}
            cause = causes.setdefault(cause_of(row["error"]), first)
            cause["count"] += 1
            cause["trials"].append({name: row[name] for name in KEY})
    return sorted(causes.values(), key=lambda cause: -cause["count"])


def status(folder: Path) -> JsonObject:
    """Counts the planned trials that are done, failed and not yet run, and says why they failed."""
    manifest = read_manifest(folder)
    stored = stored_trials(folder)
    finished = seeds_by_cell(stored)
    planned = dict(manifest.planned())
    failures = _failures_by_cause(folder, planned, finished)
    staleness = Staleness.of(folder, stored, manifest)

    total = sum(map(len, planned.values()))
    done = sum(count_among(seeds, planned.get(key, ())) for key, seeds in finished.items())
    failed = sum(cause["count"] for cause in failures)
    imported: Counter[str] = Counter()
    for group in stored:
        if group.is_imported:
            label = group.key[0]
            imported[label] += len(group.seeds)
    return {
        "total": total,
        "done": done,
        "failed": failed,
        "pending": total - done - failed,
        "unfinished": [
            {key: value for key, value in entry.items() if key not in ("record", "code", "problem")}
            for entry in unfinished_trials(folder, manifest)
        ],
        "outside_the_job": sum(map(len, finished.values())) - done - imported.total(),
        "imported": dict(imported),
        "failures": failures,
        "held_back": [name for _, name in manifest.held_back if done + failed < total],
        "still_tuning": [name for name, race in manifest.races.items() if not race.is_finished],
        "stale": staleness.stale(),
        "uncertain": staleness.uncertain(),
        "mixed_versions": staleness.mixed(),
    }


def in_one_line(state: JsonObject) -> str:
    """Sums up what `status` has returned."""
    running = sum(entry["is_running"] for entry in state["unfinished"])
    parts = [f"{state['done']:,} done", f"{state['failed']:,} failed"]
    if running:
        parts.append(f"{running:,} running")
    parts.append(f"{max(state['pending'] - running, 0):,} not yet run")
    return f"{counted(state['total'], 'trial')}: {', '.join(parts)}"
