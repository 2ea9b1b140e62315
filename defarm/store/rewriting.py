"""The one way to change stored rows: some batches are replaced by one new batch, or none is.

compaction.py uses it to join small files, and moving.py to take trials out. It has three steps.

1. Stage. The new batch is written in the hidden folder STAGE, under a new number. After a crash,
   the next writer just deletes that folder.
2. Commit. swap.json appears in the stage, and names the files that leave and those that come. From
   then on, defarm's readers take the rewrite as done (listing.py), and any writer can finish it.
3. Swap. The files change places, and the stage is deleted. Each part of this can be done twice.

The swap is careful for the sake of pandas, which knows nothing of swap.json. Where it can, it
exchanges a dataset's whole folder in one step. Elsewhere the old files go before the new ones come,
so that no row shows twice. If another program holds on to a file, the swap is taken back.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from defarm.store import files
from defarm.store.joining import Source, write_joined
from defarm.store.layout import STAGE, SWAP, part_name, stored_name
from defarm.store.listing import SWAP_FIX, Swap, in_dataset, read_swap
from defarm.store.schema import DETAILS, SCHEMAS
from defarm.store.shapes import damaged
from defarm.system.files import FileInUse, can_exchange, exchange, remove, replace, sync_folder

_OLD = "old"  # in the stage: the files that have left, until the swap is complete
# Trials are the first to leave and the last to come, so a trial is never without its trace.
_LEAVING_ORDER = ("trials", *DETAILS, "failures")
_COMING_ORDER = (*DETAILS, "trials", "failures")


class _TakenBack(FileInUse):
    """A file was in use, and the folder is as it was before the rewrite."""


@dataclass(frozen=True, kw_only=True)
class Rewrite:
    """Which files of a folder are to be replaced, and which of their rows the new batch gets.

    Only the holder of the folder's lock may carry it out, and only one at a time.
    """

    folder: Path
    number: int  # of the new batch. No file may have it yet
    sources: list[Source] = field(default_factory=list)
    # Files of failures, each with the ids of the trials whose rows stay, or None for all.
    failures: dict[Path, set[str] | None] = field(default_factory=dict)

    def carry_out(self) -> None:
        try:
            swap = self.stage()
        except Exception:
            finish_rewrite(self.folder)  # the disk may be full, and this frees the stage
            raise
        commit(self.folder, swap)

    def stage(self, on_piece: Callable[[], None] | None = None) -> Swap:
        """Writes the new batch out of sight. Other batches may be committed meanwhile."""
        stage = self.folder / STAGE
        for dataset in SCHEMAS:
            (stage / dataset).mkdir(parents=True, exist_ok=True)
        leaving = [path for source in self.sources for path in source.batch.all_files()]
        leaving += self.failures
        coming = []
        if self.sources:
            coming += write_joined(self.sources, stage, self.number, on_piece)
        if self.failures:
            path = stage / "failures" / part_name(self.number)
            files.write_pieces(path, self._staying_failures())
            coming.append(path)
        for dataset in SCHEMAS:
            sync_folder(stage / dataset)
        return Swap(leave=list(map(stored_name, leaving)), come=list(map(stored_name, coming)))

    def _staying_failures(self) -> Iterator[pa.Table]:
        for path, staying in self.failures.items():
            yield from files.rows_of(path, staying)


def commit(folder: Path, swap: Swap) -> None:
    """Puts a staged batch in place. Raises FileInUse if another program prevents that."""
    files.write_whole(folder / STAGE / SWAP, json.dumps(vars(swap)).encode())
    sync_folder(folder / STAGE)
    sync_folder(folder)
    _swap_or_take_back(folder, swap)


def finish_rewrite(folder: Path) -> None:
    """Ends an interrupted rewrite: it is finished if it was committed, and discarded if not."""
    if swap := read_swap(folder):
        with suppress(_TakenBack):  # the folder is whole, so work can go on
            _swap_or_take_back(folder, swap)
    else:
        shutil.rmtree(folder / STAGE, ignore_errors=True)


def _swap_or_take_back(folder: Path, swap: Swap) -> None:
    _check_staged(folder, swap)
    try:
        _swap(folder, swap)
    except FileInUse as error:
        if not _can_take_back(folder, swap):
            raise
        _take_back(folder, swap)
        _remove_stage(folder)
        raise _TakenBack(str(error)) from None
    _remove_stage(folder)


def _remove_stage(folder: Path) -> None:
    # swap.json goes first, or a crash could leave it to name staged files that are gone.
    remove(folder / STAGE / SWAP)
    sync_folder(folder / STAGE)
    shutil.rmtree(folder / STAGE, ignore_errors=True)


def _yet_to_come(folder: Path, swap: Swap, dataset: str) -> list[str]:
    return [name for name in in_dataset(swap.come, dataset) if not (folder / name).exists()]


def _check_staged(folder: Path, swap: Swap) -> None:
    """Raises if files would leave for one that is not there."""
    for dataset in SCHEMAS:
        coming = _yet_to_come(folder, swap, dataset)
        all_are_staged = all((folder / STAGE / name).exists() for name in coming)
        some_would_leave = any((folder / name).exists() for name in in_dataset(swap.leave, dataset))
        if some_would_leave and not all_are_staged:
            raise damaged(folder / STAGE / SWAP, SWAP_FIX)


def _swap(folder: Path, swap: Swap) -> None:
    stage = folder / STAGE
    for dataset in _LEAVING_ORDER:
        (folder / dataset).mkdir(exist_ok=True)
        leaving = in_dataset(swap.leave, dataset)
        coming = _yet_to_come(folder, swap, dataset)
        if coming and not _exchange(folder, dataset, leaving, coming):
            _move_files(leaving, source=folder, target=stage / _OLD)
    for dataset in _COMING_ORDER:
        _move_files(_yet_to_come(folder, swap, dataset), source=stage, target=folder)
    sync_folder(folder)


def _exchange(folder: Path, dataset: str, leaving: list[str], coming: list[str]) -> bool:
    """Swaps in a twin of the dataset's folder in one step. Says whether this file system could.

    The twin is made of hard links, so no file is copied.
    """
    if not can_exchange():
        return False
    twin = folder / STAGE / f"next-{dataset}"
    shutil.rmtree(twin, ignore_errors=True)
    try:
        twin.mkdir()
        shutil.copymode(folder / dataset, twin)
        staying = set(os.listdir(folder / dataset)) - {Path(name).name for name in leaving}
        for name in staying:
            os.link(folder / dataset / name, twin / name)
        for name in coming:
            os.link(folder / STAGE / name, twin / Path(name).name)
    except OSError:  # exFAT, for one, has no hard links
        return False
    sync_folder(twin)
    return exchange(twin, folder / dataset)


def _move_files(names: list[str], source: Path, target: Path) -> None:
    """Moves those of these files that are still in the source."""
    changed_folders = set()
    for name in names:
        if (source / name).exists():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            replace(source / name, target / name)
            changed_folders |= {(source / name).parent, (target / name).parent}
    for changed in changed_folders:
        sync_folder(changed)


def _can_take_back(folder: Path, swap: Swap) -> bool:
    stage = folder / STAGE
    has_all_old_files = all(
        (folder / name).exists() or (stage / _OLD / name).exists() for name in swap.leave
    )
    # Only an exchange, with its hard links, leaves a file in both places.
    has_exchanged = any((folder / name).exists() and (stage / name).exists() for name in swap.come)
    return has_all_old_files and not has_exchanged


def _take_back(folder: Path, swap: Swap) -> None:
    stage = folder / STAGE
    for dataset in _LEAVING_ORDER:
        _move_files(in_dataset(swap.come, dataset), source=folder, target=stage)
    for dataset in _COMING_ORDER:
        _move_files(in_dataset(swap.leave, dataset), source=stage / _OLD, target=folder)
