"""DIR/running: how far slow trials have come, and the journals from which they continue."""

import base64
import json
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from defarm.errors import DefarmError
from defarm.store.files import write_whole
from defarm.store.layout import RUNNING
from defarm.store.shapes import (
    Text,
    Whole,
    checked,
    checked_fields,
    checked_record,
    converted,
    parse,
    read_json,
    require,
)
from defarm.system.files import patiently, remove
from defarm.trial.cell import Progress

_PROGRESS = "progress.json"
PUBLISH_SECONDS = 2.0
_SILENT_SECONDS = 10.0  # after which the writer is taken to have died
_Seconds = Annotated[float, Field(ge=0)]
_Number = Annotated[int, Field(gt=-(2**62), lt=2**62)]  # of an evaluation; a gradient's is negative

Piece = dict[str, Any]  # as trial/journal.py makes it, which would load numba here
Entry = dict[str, Any]  # with the fields of a Progress, and those of _EntryFields


class _EntryFields(NamedTuple):
    algorithm: Text
    function: Text
    dimension: Whole
    population: Whole
    seed: Whole
    evaluations: Whole
    budget: Whole
    maximize: bool
    is_running: bool
    seconds_left: _Seconds
    code: Text | None  # an own function's name
    record: dict[str, Any] | None  # what it has read
    problem: str = ""


class _PieceFields(NamedTuple):
    runs: list[list[_Number]]
    digests: str
    values: str
    mishaps: list[Any]
    seconds: _Seconds
    problem: str
    states: dict[str, Any] = {}
    extras: list[list[Any]] = []
    fatal: _Number = 0
    points: str = ""
    times: str = ""


class _ExtrasFields(NamedTuple):
    value: float = 0.0
    violation: float = 0.0
    constraints: list[float] = []
    equalities: list[float] = []
    outputs: dict[str, Any] = {}


def _checked_entry(plain: Any) -> Entry:
    entry = checked_fields(Progress, checked_fields(_EntryFields, plain))
    require(entry.keys() >= set(Progress._fields))
    if entry["record"] is not None:
        require(checked_record(entry["record"]) and entry["code"])
    return {key: entry[key] for key in entry if key in _EntryFields._fields + Progress._fields}


def _checked_progress(plain: Any) -> dict[str, Entry]:
    content = checked(dict[str, Any], plain)
    entries = {}
    is_live = time.time() - converted(float, content.get("time")) < _SILENT_SECONDS
    for name, each in checked(dict[str, Any], content.get("trials")).items():
        with suppress(ValueError):
            entry = _checked_entry(each)
            entries[name] = entry | {"is_running": is_live and entry["is_running"]}
    return entries


def read_progress(folder: Path) -> dict[str, Entry]:
    """Returns the entries by trial id. They are only for showing, so damaged ones count as none."""
    with suppress(OSError, DefarmError):
        return read_json(folder / RUNNING / _PROGRESS, _checked_progress, "delete it") or {}
    return {}


def write_progress(folder: Path, entries: dict[str, Entry]) -> None:
    path = folder / RUNNING / _PROGRESS
    if entries:
        path.parent.mkdir(exist_ok=True)
        write_whole(path, json.dumps({"time": time.time(), "trials": entries}).encode())
    else:
        remove(path)


def remove_if_empty(folder: Path) -> None:
    """Takes DIR/running away. Call it last, as a journal may be about to begin there until then."""
    with suppress(OSError):
        (folder / RUNNING).rmdir()


def _checked_piece(plain: Any) -> Piece:
    piece = checked_fields(_PieceFields, plain)
    counts = [count for _, count in piece["runs"]]
    require(counts and min(counts) >= 0)
    require(len(base64.b64decode(piece["digests"])) == 4 * sum(counts))
    require(len(base64.b64decode(piece["values"])) == 8 * sum(counts))
    if "times" in piece or "points" in piece:
        require(len(base64.b64decode(piece.get("times", ""))) == 8 * sum(counts))
        base64.b64decode(piece.get("points", ""))
    for number, extras in piece.get("extras", ()):
        checked(_Number, number)
        checked_fields(_ExtrasFields, extras)
    for mishap in piece["mishaps"]:
        checked(tuple[_Number, str, bool], tuple(checked(list, mishap)))
    if piece.get("best") is not None:
        checked(tuple[list[float], float], tuple(checked(list, piece["best"])))
    if "record" in piece:
        checked_record(piece["record"])
    return piece


class Journals:
    """A file for each trial, with a line for each piece: a checksum, and JSON."""

    def __init__(self, folder: Path) -> None:
        self._home = folder / RUNNING
        self.ids = {path.stem for path in self._home.glob("*.journal")}
        for path in map(self._path, self.ids):
            if path.stat().st_nlink > 1:  # appending would also change a file elsewhere
                write_whole(path, path.read_bytes())

    def _path(self, trial_id: str) -> Path:
        return self._home / f"{trial_id}.journal"

    def read(self, trial_id: str) -> list[Piece]:
        """Returns the pieces that are whole. The evaluations of the others are made again."""
        pieces = []
        with suppress(FileNotFoundError), self._path(trial_id).open("rb") as lines:
            for line in lines:
                with suppress(ValueError):
                    digest, _, text = line.strip().partition(b" ")
                    if digest == _checksum(text):
                        pieces.append(_checked_piece(parse(text)))
        return pieces

    def append(self, trial_id: str, piece: Piece) -> None:
        self._home.mkdir(exist_ok=True)
        text = json.dumps(piece).encode()
        path = self._path(trial_id)
        with patiently("write", path, lambda: path.open("ab")) as file:
            file.write(b"\n%s %s" % (_checksum(text), text))
        self.ids.add(trial_id)

    def forget(self, trial_id: str) -> None:
        if trial_id in self.ids:
            self.ids.remove(trial_id)
            remove(self._path(trial_id))


def _checksum(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)
