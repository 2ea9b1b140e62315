"""Joining a folder's small files, so that it stays quick to read however long its study ran.

The joined batch is written out of sight. A journal then names the files that it replaces, and from
that moment on any writer can finish the swap, and every reader of defarm takes it as done.
"""

import ctypes
import json
import os
import shutil
import threading
from collections import Counter
from contextlib import suppress
from pathlib import Path

from defarm.store import files
from defarm.store.batches import STAGE, SWAP, Listing, part_name, read_swap
from defarm.store.joining import Source, rows_of, write_joined
from defarm.store.schema import DETAILS, SCHEMAS

MOST_FILES, FEW_FILES = 600, 200  # past the first, a folder is brought down to the second
_FILES_AT_ONCE = 5000
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # Linux's values


class _Abandoned(Exception):
    pass


def _smallest_batches(listing: Listing) -> set[int]:
    """Returns the batches whose joining costs least.

    What was joined before is large, and seldom chosen.
    """
    sizes: Counter[int] = Counter()
    counts: Counter[int] = Counter()
    for dataset in SCHEMAS:
        for batch, path in listing.parts(dataset):
            sizes[batch] += path.stat().st_size
            counts[batch] += 1
    chosen = set()
    wanted = min(listing.count() - FEW_FILES + len(SCHEMAS), _FILES_AT_ONCE)
    for batch in sorted(counts, key=lambda batch: sizes[batch] / counts[batch]):
        if wanted > 0:
            chosen.add(batch)
            wanted -= counts[batch]
    return chosen


class Compaction(threading.Thread):
    """Writes the joined batch in a thread, so that the driver goes on committing."""

    def __init__(self, listing: Listing, batch: int) -> None:
        super().__init__(daemon=True)
        self._listing, self._batch, self._chosen = listing, batch, _smallest_batches(listing)
        self._swap: dict[str, list[str]] = {}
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

    def _stage(self) -> dict[str, list[str]]:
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
            files.sync_folder(stage / dataset)
        details = [path for each in sources for paths in each.details.values() for path in paths]
        old = [*(source.trials for source in sources), *details, *failures]
        return {"leave": [f"{path.parent.name}/{path.name}" for path in old], "come": come}

    def finish(self) -> None:
        """Waits for the batch, and puts it in place."""
        self.join()
        folder = self._listing.folder
        if self._error is None:
            files.write_whole(folder / STAGE / SWAP, json.dumps(self._swap).encode())
            files.sync_folder(folder / STAGE)
            files.sync_folder(folder)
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
    twin = folder / STAGE / f"next-{dataset}"
    shutil.rmtree(twin, ignore_errors=True)
    try:
        rename = ctypes.CDLL(None).renameat2
        if (folder / dataset).is_symlink():
            return False
        twin.mkdir()
        shutil.copymode(folder / dataset, twin)
        for name in set(os.listdir(folder / dataset)) - set(leave):
            os.link(folder / dataset / name, twin / name)
        for name in come:
            os.link(folder / STAGE / dataset / name, twin / name)
    except (OSError, AttributeError, TypeError):
        return False
    files.sync_folder(twin)
    status = rename(_AT_FDCWD, bytes(twin), _AT_FDCWD, bytes(folder / dataset), _RENAME_EXCHANGE)
    return bool(status == 0)


def finish_swap(folder: Path) -> None:
    """Puts a staged batch in the place of those that it joins, and removes the stage.

    Each step can be done twice. Old files go before new ones come, so no row shows twice.
    """
    if swap := read_swap(folder):

        def names(kind: str, dataset: str) -> list[str]:
            return [n.partition("/")[2] for n in swap[kind] if n.startswith(f"{dataset}/")]

        def awaited(dataset: str) -> list[str]:
            return [n for n in names("come", dataset) if not (folder / dataset / n).exists()]

        for dataset in SCHEMAS:  # trials first and last: a trial is never without its trace
            (folder / dataset).mkdir(exist_ok=True)
            leave, come = names("leave", dataset), awaited(dataset)
            if come and not _exchange(folder, dataset, leave, come):
                for name in leave:
                    (folder / dataset / name).unlink(missing_ok=True)
                files.sync_folder(folder / dataset)
        for dataset in (*DETAILS, "trials", "failures"):
            for name in awaited(dataset):
                with suppress(FileNotFoundError):  # it was in place, and has been deleted since
                    os.replace(folder / STAGE / dataset / name, folder / dataset / name)
            files.sync_folder(folder / dataset)
        files.sync_folder(folder)
        (folder / STAGE / SWAP).unlink()
    shutil.rmtree(folder / STAGE, ignore_errors=True)
