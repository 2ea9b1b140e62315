"""DIR/running: how far slow trials have come, and the journals from which they continue."""

import json
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from defarm.store.files import write_whole
from defarm.trial.cell import KEY
from defarm.trial.journal import Piece
from defarm.trial.link import Progress

RUNNING, _PROGRESS = "running", "progress.json"
PUBLISH_SECONDS = 2.0
_SILENT_SECONDS = 10.0  # after which the writer is taken to have died
_FIELDS = {*KEY, *Progress._fields, "budget", "maximize", "is_running", "seconds_left"}
_FIELDS |= {"code", "record"}  # an own function's name, and what it has read

Entry = dict[str, Any]  # with those fields


def read_progress(folder: Path) -> dict[str, Entry]:
    """By trial id. It is only for showing, so a damaged file counts as none."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        content = json.loads((folder / RUNNING / _PROGRESS).read_bytes())
        is_live = time.time() - content["time"] < _SILENT_SECONDS
        return {
            name: entry | {"is_running": is_live and entry["is_running"]}
            for name, entry in content["trials"].items()
            if entry.keys() >= _FIELDS
        }
    return {}


def write_progress(folder: Path, entries: dict[str, Entry]) -> None:
    path = folder / RUNNING / _PROGRESS
    if entries:
        path.parent.mkdir(exist_ok=True)
        write_whole(path, json.dumps({"time": time.time(), "trials": entries}).encode())
    else:
        with suppress(OSError):
            path.unlink(missing_ok=True)
            path.parent.rmdir()


class Journals:
    """A file for each trial, with a line for each piece: a checksum, and JSON."""

    def __init__(self, folder: Path) -> None:
        self._home = folder / RUNNING
        self.ids = {path.stem for path in self._home.glob("*.journal")}

    def _path(self, trial_id: str) -> Path:
        return self._home / f"{trial_id}.journal"

    def read(self, trial_id: str) -> list[Piece]:
        pieces = []
        with suppress(FileNotFoundError), self._path(trial_id).open("rb") as lines:
            for line in lines:
                with suppress(ValueError):
                    digest, _, text = line.strip().partition(b" ")
                    pieces += [json.loads(text)] if digest == _checksum(text) else []
        return pieces

    def append(self, trial_id: str, piece: Piece) -> None:
        self._home.mkdir(exist_ok=True)
        text = json.dumps(piece).encode()
        with self._path(trial_id).open("ab") as file:
            file.write(b"\n%s %s" % (_checksum(text), text))
        self.ids.add(trial_id)

    def forget(self, trial_id: str) -> None:
        if trial_id in self.ids:
            self.ids.remove(trial_id)
            self._path(trial_id).unlink(missing_ok=True)


def _checksum(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)
