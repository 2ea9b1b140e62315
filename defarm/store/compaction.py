"""Joining a folder's small files, so that it stays quick to read however long its study ran.

The joined batch is written out of sight. A journal then names the files that it replaces, and from
that moment on any writer can finish the swap, and every reader of defarm takes it as done. If
another program holds on to a file, the swap is taken back.
"""

import json
import os
import shutil
import threading
from collections import Counter
from contextlib import suppress
from pathlib import Path

from defarm.store import files
from defarm.store.batches import SWAP_FIX, Listing, Swap, in_dataset, part_name, read_swap
from defarm.store.joining import Source, rows_of, write_joined
from defarm.store.layout import STAGE, SWAP
from defarm.store.schema import DETAILS, SCHEMAS
from defarm.store.shapes import damaged
from defarm.system.files import FileInUse, can_exchange, exchange, remove, replace, sync_folder

MOST_FILES, FEW_FILES = 600, 200  # past the first, a folder is brought down to the second
_FILES_AT_ONCE = 5000
_LARGE_BYTES = 8 * 2**20  # files of this mean size read as quickly as one, and are not counted
_OLD = "old"  # in the stage: the files that have left, until the swap is complete
# Trials are the first to leave and the last to come, so a trial is never without its trace.
_COMING_ORDER = (*DETAILS, "trials", "failures")


class _Abandoned(Exception):
    pass


def _small_batches(listing: Listing) -> dict[int, tuple[int, int]]:
    """Returns the bytes and the number of files of each batch that is worth joining."""
    sizes: Counter[int] = Counter()
    counts: Counter[int] = Counter()
    for dataset in SCHEMAS:
        for batch, path in listing.parts(dataset):
            with suppress(FileNotFoundError):  # a reader will say that it is missing
                sizes[batch] += path.stat().st_size
                counts[batch] += 1
    return {k: (sizes[k], counts[k]) for k in counts if sizes[k] < _LARGE_BYTES * counts[k]}


def count_small_files(listing: Listing) -> int:
    return sum(count for _, count in _small_batches(listing).values())


def _smallest_batches(listing: Listing) -> set[int]:
    """Returns the batches whose joining costs least.

    What was joined before is large, and seldom chosen.
    """
    batches, chosen = _small_batches(listing), set()
    wanted = sum(count for _, count in batches.values()) - FEW_FILES + len(SCHEMAS)
    wanted = min(wanted, _FILES_AT_ONCE)
    for batch in sorted(batches, key=lambda batch: batches[batch][0] / batches[batch][1]):
        if wanted > 0:
            chosen.add(batch)
            wanted -= batches[batch][1]
    return chosen


class Compaction(threading.Thread):
    """Writes the joined batch in a thread, so that the driver goes on committing."""

    def __init__(self, listing: Listing, batch: int) -> None:
        super().__init__(daemon=True)
        self._listing = listing
        self._batch = batch
        self._chosen = _smallest_batches(listing)
        self._swap = Swap([], [])
        self._error: BaseException | None = None
        self._is_abandoned = False

    def _check(self) -> None:
        if self._is_abandoned:
            raise _Abandoned

    def run(self) -> None:
        try:
            self._swap = self._stage()
        except BaseException as error:
            self._error = error

    def _sources(self) -> list[Source]:
        sources = []
        seen: set[str] = set()
        for batch, path in self._listing.parts("trials"):
            if batch in self._chosen:
                source = Source.of(self._listing, batch, path)
                ids = source.ids()
                if seen.isdisjoint(ids):  # else it was copied in by hand
                    seen.update(ids)
                    sources.append(source)
        return sources

    def _stage(self) -> Swap:
        stage = self._listing.folder / STAGE
        for dataset in SCHEMAS:
            (stage / dataset).mkdir(parents=True, exist_ok=True)
        sources = self._sources()
        come = write_joined(sources, stage, self._batch, self._check) if sources else []
        failures = [
            path for batch, path in self._listing.parts("failures") if batch in self._chosen
        ]
        if failures:
            come.append(f"failures/{part_name(self._batch)}")
            files.write_pieces(stage / come[-1], (p for f in failures for p in rows_of(f, None)))
        for dataset in SCHEMAS:
            sync_folder(stage / dataset)
        details = [path for each in sources for paths in each.details.values() for path in paths]
        old = [*(source.trials for source in sources), *details, *failures]
        return Swap([f"{path.parent.name}/{path.name}" for path in old], come)

    def finish(self) -> None:
        """Waits for the batch, and puts it in place."""
        self.join()
        folder = self._listing.folder
        if self._error is None:
            files.write_whole(folder / STAGE / SWAP, json.dumps(self._swap._asdict()).encode())
            sync_folder(folder / STAGE)
            sync_folder(folder)
        if self._error is None or isinstance(self._error, Exception):
            finish_swap(folder)
        if self._error and not isinstance(self._error, _Abandoned):
            raise self._error

    def abandon(self) -> None:
        self._is_abandoned = True
        with suppress(Exception):
            self.finish()


def _exchange(folder: Path, dataset: str, leave: list[str], come: list[str]) -> bool:
    """Swaps in a twin of the dataset's folder in one step. Says whether this file system could."""
    if not can_exchange():
        return False
    twin = folder / STAGE / f"next-{dataset}"
    shutil.rmtree(twin, ignore_errors=True)
    try:
        twin.mkdir()
        shutil.copymode(folder / dataset, twin)
        for name in set(os.listdir(folder / dataset)) - {Path(name).name for name in leave}:
            os.link(folder / dataset / name, twin / name)
        for name in come:
            os.link(folder / STAGE / name, twin / Path(name).name)
    except OSError:  # exFAT, for one, has no hard links
        return False
    sync_folder(twin)
    return exchange(twin, folder / dataset)


def _move(names: list[str], source: Path, target: Path) -> None:
    """Moves those of these files that are still in the source."""
    moving = [name for name in names if (source / name).exists()]
    for name in moving:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        replace(source / name, target / name)
    for changed in {(top / name).parent for top in (target, source) for name in moving}:
        sync_folder(changed)


def _awaited(folder: Path, swap: Swap, dataset: str) -> list[str]:
    return [name for name in in_dataset(swap.come, dataset) if not (folder / name).exists()]


def _swap(folder: Path, swap: Swap) -> None:
    stage = folder / STAGE
    for dataset in SCHEMAS:
        (folder / dataset).mkdir(exist_ok=True)
        leave = in_dataset(swap.leave, dataset)
        come = _awaited(folder, swap, dataset)
        if come and not _exchange(folder, dataset, leave, come):
            _move(leave, folder, stage / _OLD)
    for dataset in _COMING_ORDER:
        _move(_awaited(folder, swap, dataset), stage, folder)
    sync_folder(folder)


def _take_back(folder: Path, swap: Swap) -> bool:
    """Puts the old files back, if all of them are still at hand. Says whether it has."""
    stage = folder / STAGE
    if not all((folder / n).exists() or (stage / _OLD / n).exists() for n in swap.leave):
        return False
    if any((folder / name).exists() and (stage / name).exists() for name in swap.come):
        return False  # a dataset has been exchanged
    for dataset in SCHEMAS:
        _move(in_dataset(swap.come, dataset), folder, stage)
    for dataset in _COMING_ORDER:
        _move(in_dataset(swap.leave, dataset), stage / _OLD, folder)
    return True


def _check_staged(folder: Path, swap: Swap) -> None:
    """Raises if files would leave for one that is not there."""
    for dataset in SCHEMAS:
        awaited = _awaited(folder, swap, dataset)
        is_missing = not all((folder / STAGE / name).exists() for name in awaited)
        if is_missing and any((folder / name).exists() for name in in_dataset(swap.leave, dataset)):
            raise damaged(folder / STAGE / SWAP, SWAP_FIX)


def finish_swap(folder: Path) -> None:
    """Puts a staged batch in the place of those that it joins, and removes the stage.

    Each step can be done twice. Old files go before new ones come, so no row shows twice.
    """
    if swap := read_swap(folder):
        _check_staged(folder, swap)
        try:
            _swap(folder, swap)
        except FileInUse:
            if not _take_back(folder, swap):
                raise
        remove(folder / STAGE / SWAP)
        sync_folder(folder / STAGE)
    shutil.rmtree(folder / STAGE, ignore_errors=True)
