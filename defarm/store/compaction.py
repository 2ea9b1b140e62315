"""Joining a folder's small files, so that it stays quick to read however long its study ran.

This module chooses the batches, and stages their rewrite (rewriting.py) in a thread. The writer
starts it and finishes it between two commits.
"""

import threading
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

from defarm.store.batches import Batch
from defarm.store.joining import Source
from defarm.store.listing import Listing, Swap
from defarm.store.rewriting import Rewrite, commit, finish_rewrite
from defarm.store.schema import SCHEMAS

MOST_FILES = 600  # a folder with more small files is compacted
FEW_FILES = 200  # and is then left with about so many
_FILES_AT_ONCE = 5000
_LARGE_BYTES = 8 * 2**20  # files of this mean size read as quickly as one, and are not counted


class _Abandoned(Exception):
    """Ends the thread early."""


@dataclass
class _Size:
    """Of one batch."""

    files: int = 0
    bytes: int = 0

    @property
    def mean_bytes(self) -> float:
        return self.bytes / self.files


def _small_batches(listing: Listing) -> dict[int, _Size]:
    """Returns the size of each batch that is worth joining, by its number."""
    sizes: dict[int, _Size] = defaultdict(_Size)
    for dataset in SCHEMAS:
        for part in listing.parts(dataset):
            with suppress(FileNotFoundError):  # a reader will say that it is missing
                file_bytes = part.path.stat().st_size
                sizes[part.batch].bytes += file_bytes
                sizes[part.batch].files += 1
    return {number: size for number, size in sizes.items() if size.mean_bytes < _LARGE_BYTES}


def count_small_files(listing: Listing) -> int:
    return sum(size.files for size in _small_batches(listing).values())


def _smallest_batches(listing: Listing) -> set[int]:
    """Returns the numbers of the batches whose joining costs least.

    What was joined before is large, and seldom chosen.
    """
    sizes = _small_batches(listing)
    small_files = sum(size.files for size in sizes.values())
    new_files = len(SCHEMAS)  # at most, for the joined batch
    files_to_join = min(small_files + new_files - FEW_FILES, _FILES_AT_ONCE)
    chosen = set()
    for number in sorted(sizes, key=lambda number: sizes[number].mean_bytes):
        if files_to_join <= 0:
            break
        chosen.add(number)
        files_to_join -= sizes[number].files
    return chosen


def _joining(listing: Listing, chosen: set[int], number: int) -> Rewrite:
    """Returns the rewrite that makes the chosen batches into the one of this number."""
    sources = []
    seen: set[str] = set()
    for part in listing.parts("trials"):
        if part.batch in chosen:
            batch = Batch.read(listing, part)
            trial_ids = batch.trial_ids()
            if seen.isdisjoint(trial_ids):  # else it was copied in by hand, and stays apart
                seen |= trial_ids
                sources.append(Source(batch=batch))
    failures = [part.path for part in listing.parts("failures") if part.batch in chosen]
    return Rewrite(
        folder=listing.folder, number=number, sources=sources, failures=dict.fromkeys(failures)
    )


class Compaction(threading.Thread):
    """Stages the joined batch in a thread, so that the driver goes on committing."""

    def __init__(self, listing: Listing, number: int) -> None:
        super().__init__(daemon=True)
        self._listing = listing
        self._number = number
        self._chosen = _smallest_batches(listing)
        self._swap = Swap(leave=[], come=[])
        self._error: BaseException | None = None
        self._is_abandoned = False

    def _stop_if_abandoned(self) -> None:
        if self._is_abandoned:
            raise _Abandoned

    def run(self) -> None:
        try:
            rewrite = _joining(self._listing, self._chosen, self._number)
            self._swap = rewrite.stage(on_piece=self._stop_if_abandoned)
        except BaseException as error:  # `finish` raises it in the driver's thread
            self._error = error

    def finish(self) -> None:
        """Waits for the batch, and puts it in place."""
        self.join()
        folder = self._listing.folder
        if self._error is None:
            commit(folder, self._swap)
            return
        if isinstance(self._error, Exception):
            finish_rewrite(folder)  # nothing was committed, so this only frees the stage
        raise self._error

    def abandon(self) -> None:
        """Stops it soon. A batch that is staged already is still put in place."""
        self._is_abandoned = True
        with suppress(Exception):
            self.finish()
