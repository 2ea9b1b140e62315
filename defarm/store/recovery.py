"""Putting a results folder right after a crash, and moving rows aside for --replace."""

import json
import os
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from defarm.store import files
from defarm.store.encoding import to_parquet
from defarm.store.files import DamagedFile
from defarm.store.schema import SCHEMAS

_JOURNAL = "replacing.json"


def _stamp() -> str:
    return datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%fZ")


def _check(paths: list[Path], in_full: bool) -> None:
    """Opening a file finds a truncation. Only reading it finds a bad page."""
    for path in paths:
        with files.opened(path) as file:
            if in_full:
                file.read()


def _set_aside(folder: Path, paths: list[Path]) -> Path:
    destination = folder / "damaged" / _stamp()
    for path in paths:
        (destination / path.parent.name).mkdir(parents=True, exist_ok=True)
        os.replace(path, destination / path.parent.name / path.name)
    return destination


def set_aside_damaged(folder: Path) -> Iterator[str]:
    """Removes uncommitted files, and sets aside each batch with a damaged one. Says which."""
    in_full = (folder / files.SUSPECT).exists()
    traces: dict[int, list[Path]] = {}
    for batch, path in files.parts(folder, "traces"):
        traces.setdefault(batch, []).append(path)
    for dataset in ("trials", "failures"):
        for batch, path in files.parts(folder, dataset):
            beside = traces.pop(batch, []) if dataset == "trials" else []
            try:
                _check(
                    [path, *(files.trace_files(folder, batch) if dataset == "trials" else [])],
                    in_full,
                )
            except DamagedFile as error:
                aside = _set_aside(folder, [path, *beside])
                what = str(error).rpartition(";")[0]
                yield f"{what}. Its batch is set aside in {aside}, and those trials run again."
    for path in (path for paths in traces.values() for path in paths):
        path.unlink()
    (folder / files.SUSPECT).unlink(missing_ok=True)
    for dataset in SCHEMAS:
        (folder / dataset / files.UNFINISHED).unlink(missing_ok=True)


def begin_replacing(folder: Path, trial_ids: list[str]) -> None:
    """Writes down the intention first, so that any later writer can see it through."""
    journal = {"into": f"replaced/{_stamp()}", "trial_ids": trial_ids}
    files.write_whole(folder / _JOURNAL, json.dumps(journal).encode())
    files.sync_folder(folder)


def finish_replacing(folder: Path) -> Path | None:
    """Moves the journal's trials out of every file. Each step can be done twice."""
    if not (folder / _JOURNAL).exists():
        return None
    journal = json.loads((folder / _JOURNAL).read_bytes())
    destination, trial_ids = folder / journal["into"], pa.array(journal["trial_ids"], pa.string())
    for dataset in SCHEMAS:  # trials first: a trial is never left without its trace
        (destination / dataset).mkdir(parents=True, exist_ok=True)
        for _, path in files.parts(folder, dataset):
            leaving = pc.is_in(files.read(path, ["trial_id"])["trial_id"], trial_ids)
            if pc.any(leaving).as_py():
                with files.opened(path) as file:
                    table, metadata = file.read(), file.metadata.metadata
                aside = destination / dataset / path.name
                files.write_whole(aside, to_parquet(table.filter(leaving), metadata))
                files.sync_folder(aside.parent)
                files.write_whole(path, to_parquet(table.filter(pc.invert(leaving)), metadata))
        files.sync_folder(folder / dataset)
    (folder / _JOURNAL).unlink()
    return destination
