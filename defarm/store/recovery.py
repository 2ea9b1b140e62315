"""Putting a results folder right after a crash or a loss, and moving rows aside."""

import json
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from defarm.store import files
from defarm.store.batches import Header, Listing
from defarm.store.files import DamagedFile
from defarm.store.joining import rows_of
from defarm.store.layout import JOURNAL, MANIFEST, SUSPECT, UNFINISHED, check_layout, check_way
from defarm.store.manifest import Cells, read_manifest
from defarm.store.schema import DETAILS, SCHEMAS
from defarm.store.shapes import Text, checked, converted, read_json
from defarm.system.files import remove, replace, sync_folder
from defarm.words import counted

_Aside = Annotated[str, Field(pattern=r"^(replaced|dropped|damaged)/[0-9]{8}T[0-9]{6}\.[0-9]{6}Z$")]
_JOURNAL_FIX = (
    "delete it, and repeat the drop or the --replace that was interrupted, if there was one"
)


class Move(NamedTuple):
    """Trials that are to be moved aside, as the journal has them."""

    into: _Aside
    trial_ids: list[Text]
    cells: Cells | None = None  # those that stay planned, if that changes


def _stamp() -> str:
    return datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%fZ")


def _ids_in(paths: list[Path]) -> set[str]:
    pieces = (piece for path in paths for piece in files.in_pieces(path, ["trial_id"]))
    return {name for piece in pieces for name in piece["trial_id"].unique().to_pylist()}


class _Recovery:
    def __init__(self, folder: Path) -> None:
        self.listing = Listing(folder)
        self.in_full = (folder / SUSPECT).exists()
        self.aside = folder / "damaged" / _stamp()
        self.lost: list[str] = []

    def check(self, path: Path) -> DamagedFile | None:
        try:
            if path.parent.name == "trials":
                Header.read(path)
            else:
                files.column_names(path)
            if self.in_full:
                for _ in files.in_full(path):
                    pass
        except DamagedFile as error:
            return error
        return None

    def set_aside(self, paths: list[Path]) -> None:
        for path in filter(Path.exists, paths):
            check_way(self.listing.folder, self.aside, is_folder=True)
            (self.aside / path.parent.name).mkdir(parents=True, exist_ok=True)
            replace(path, self.aside / path.parent.name / path.name)

    def repair_details(self, batch: int, path: Path) -> None:
        """Sets aside a batch's damaged traces and improvements.

        The trials stay. Their file notes which of them have lost their traces.
        """
        header = Header.read(path)
        found = (self.check(each) for each in self.listing.all_details(batch, header))
        errors = [error for error in found if error]
        if not errors:
            return
        self.lost += [error.fact for error in errors]
        self.set_aside([error.path for error in errors])
        header.lost_files += [f"{error.path.parent.name}/{error.path.name}" for error in errors]
        trial_ids = _ids_in([path])
        lost = set(header.lost_trials)
        for dataset in {error.path.parent.name for error in errors}:
            lost |= trial_ids - _ids_in(self.listing.details(batch, header, dataset))
        header.lost_trials = sorted(lost)
        files.write_pieces(path, files.in_pieces(path), header.metadata())


def set_aside_damaged(folder: Path) -> Iterator[str]:
    """Removes uncommitted files, and sets damaged ones aside. Yields messages that say which."""
    recovery = _Recovery(folder)
    details: dict[int, list[Path]] = {}
    for dataset in DETAILS:
        for batch, path in recovery.listing.parts(dataset):
            details.setdefault(batch, []).append(path)
    for dataset in ("trials", "failures"):
        for batch, path in recovery.listing.parts(dataset):
            beside = details.pop(batch, []) if dataset == "trials" else []
            if error := recovery.check(path):
                recovery.set_aside([*beside, path])  # while it stays, a later writer goes on
                yield (
                    f"{error.fact}. It is set aside in {recovery.aside}, and its trials run again."
                )
            elif dataset == "trials":
                recovery.repair_details(batch, path)
    if recovery.lost:
        more = ""
        if len(recovery.lost) > 1:
            more = f", and so for {counted(len(recovery.lost) - 1, 'more file')}"
        yield f"{recovery.lost[0]}{more}. Final results stay, until a job runs those trials again."
    for path in (path for paths in details.values() for path in paths):
        remove(path)
    for path in (folder / SUSPECT, *(folder / dataset / UNFINISHED for dataset in SCHEMAS)):
        with suppress(OSError):  # these do no harm
            path.unlink()


def _destination(folder: Path, move: Move) -> Path:
    check_way(folder, folder / move.into, is_folder=True)
    check_layout(folder / move.into)
    return folder / move.into


def begin_moving(folder: Path, trial_ids: list[str], into: str, cells: Cells | None) -> None:
    """Writes down which trials are to move, so that any later writer can see it through."""
    move = Move(f"{into}/{_stamp()}", trial_ids, cells)
    _destination(folder, move)
    files.write_whole(folder / JOURNAL, json.dumps(move._asdict()).encode())
    sync_folder(folder)


def _checked_move(plain: Any) -> Move:
    known = {key: each for key, each in checked(dict, plain).items() if key in Move._fields}
    return converted(Move, known)


def _move_rows(path: Path, leaving: set[str], destination: Path) -> None:
    header = Header.read(path) if path.parent.name == "trials" else None
    logged = files.column_names(path)
    aside = destination / path.parent.name / path.name
    if not aside.exists():
        files.write_pieces(
            aside, rows_of(path, leaving), header.metadata() if header else None, logged
        )
        sync_folder(aside.parent)
    if not leaving:
        return
    if header:
        header.lost_trials = [name for name in header.lost_trials if name not in leaving]
    files.write_pieces(
        path, rows_of(path, leaving, invert=True), header.metadata() if header else None, logged
    )


def finish_moving(folder: Path) -> Path | None:
    """Moves the journal's trials into a results folder of their own.

    Each step can be done twice.
    """
    if (move := read_json(folder / JOURNAL, _checked_move, _JOURNAL_FIX)) is None:
        return None
    destination = _destination(folder, move)
    trial_ids = set(move.trial_ids)
    listing = Listing(folder)
    for dataset in SCHEMAS:  # trials first: a trial is never left without its trace
        (destination / dataset).mkdir(parents=True, exist_ok=True)
        moved = {batch for batch, _ in Listing(destination).parts("trials")}
        for batch, path in listing.parts(dataset):
            if dataset in DETAILS and batch not in moved:
                continue
            leaving = trial_ids & _ids_in([path])
            if leaving or dataset in DETAILS:
                _move_rows(path, leaving, destination)
        if (folder / dataset).exists():
            sync_folder(folder / dataset)
    if not (destination / MANIFEST).exists():
        files.write_whole(destination / MANIFEST, (folder / MANIFEST).read_bytes())
    if move.cells is not None:
        manifest = read_manifest(folder)
        manifest.cells = move.cells
        manifest.write(folder)
    remove(folder / JOURNAL)
    return destination
