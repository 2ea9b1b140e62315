"""How far a study has come."""

from pathlib import Path
from typing import Any

from defarm.store.inventory import (
    count_among,
    last_failures,
    seeds_by_cell,
    stored_trials,
    trial_ids,
)
from defarm.store.manifest import Manifest, read_manifest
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


def status(folder: Path) -> dict[str, Any]:
    """Counts of the planned trials that are done, failed and not yet run, and why they failed."""
    manifest = read_manifest(folder)
    stored = stored_trials(folder)
    finished = seeds_by_cell(stored)
    planned = dict(manifest.planned())
    total = sum(map(len, planned.values()))
    done = sum(count_among(seeds, planned.get(key, ())) for key, seeds in finished.items())

    causes: dict[str, dict[str, Any]] = {}
    for (*cell, seed), row in last_failures(folder).items():
        if seed in planned.get(tuple(cell), ()) and seed not in finished.get(tuple(cell), ()):
            example = {"error": row["error"], "traceback": row["traceback"], "trials": []}
            cause = causes.setdefault(cause_of(row["error"]), example)
            cause["trials"].append({name: row[name] for name in KEY})
    failures = [{"count": len(cause["trials"])} | cause for cause in causes.values()]
    failed = sum(cause["count"] for cause in failures)
    imported: dict[str, int] = {}
    for group in (group for group in stored if group.is_imported):
        imported[group.key[0]] = imported.get(group.key[0], 0) + len(group.seeds)
    staleness = Staleness.of(folder, stored, manifest)
    return {
        "total": total,
        "done": done,
        "failed": failed,
        "pending": total - done - failed,
        "unfinished": [
            {key: value for key, value in entry.items() if key not in ("record", "code", "problem")}
            for entry in unfinished_trials(folder, manifest)
        ],
        "outside_the_job": sum(map(len, finished.values())) - done - sum(imported.values()),
        "imported": imported,
        "failures": sorted(failures, key=lambda cause: -cause["count"]),
        "held_back": [name for _, name in manifest.held_back if done + failed < total],
        "still_tuning": [name for name, race in manifest.races.items() if not race.is_finished],
        "stale": staleness.stale(),
        "uncertain": staleness.uncertain(),
        "mixed_versions": staleness.mixed(),
    }


def in_one_line(state: dict[str, Any]) -> str:
    running = sum(entry["is_running"] for entry in state["unfinished"])
    parts = [f"{state['done']:,} done", f"{state['failed']:,} failed"]
    if running:
        parts.append(f"{running:,} running")
    parts += [f"{max(state['pending'] - running, 0):,} not yet run"]
    return f"{counted(state['total'], 'trial')}: {', '.join(parts)}"
