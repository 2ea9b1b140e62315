"""The one writer of a results folder."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa

from defarm import locks
from defarm.errors import DefarmError, RunStopped
from defarm.store import compaction, files, recovery
from defarm.store.batches import (
    EMPTY,
    Header,
    Listing,
    logged_names,
    mark_suspect,
    part_name,
    read_dataset,
)
from defarm.store.compaction import Compaction, count_small_files, finish_swap
from defarm.store.encoding import Chunk, joined, key_of, to_parquet
from defarm.store.files import DamagedFile
from defarm.store.full_disk import DiskFull, is_disk_full, reporting_full_disk
from defarm.store.layout import JOB_COPY, LOCK, MANIFEST, check_layout
from defarm.store.locations import refuse_url
from defarm.store.manifest import Cells, Manifest, read_manifest
from defarm.store.schema import DETAILS, FAILURES, SCHEMAS, schema_of
from defarm.store.splicing import RowGroups, UnknownField, spliced, taken_apart
from defarm.system.files import FileInUse, sync_folder
from defarm.trial.cell import Failure, Trial

_MOST_WAITING_BYTES = 128 * 2**20


def check_destination(folder: Path) -> Manifest | None:
    """Returns the folder's manifest, or None if it is free for a new study. Nothing is written."""
    refuse_url(folder)
    if "/runtime_resources/working_dir_files/" in folder.resolve().as_posix():
        raise DefarmError(
            f"{folder} is in Ray's temporary copy of --working-dir. Ray deletes that, and the next "
            "job gets another. Give --out an absolute path on a lasting disk of the head"
        )
    if (folder / MANIFEST).exists():
        return read_manifest(folder)
    if folder.exists() and not folder.is_dir():
        raise DefarmError(f"{folder} is a file, not a folder; choose another --out")
    if taken := [name for name in (*SCHEMAS, JOB_COPY) if (folder / name).exists()]:
        raise DefarmError(
            f"{folder} is not a defarm results folder, and its {taken[0]} is in the way; "
            "choose another --out"
        )
    check_layout(folder)
    return None


def _disk_error(folder: Path, error: OSError) -> DefarmError:
    if isinstance(error, FileInUse):
        return error
    if is_disk_full(error):
        return DiskFull.at(folder)
    return DefarmError(f"cannot write to {folder}: {error.strerror or error}")


def _lock(folder: Path, say: Callable[[str], None]) -> locks.Lock:
    lock = locks.Lock(folder / LOCK)
    seconds = 1.2 * locks.LEASE_SECONDS
    try:
        folder.mkdir(parents=True, exist_ok=True)
        check_layout(folder)
        if lock.acquire(0):
            return lock
        if lock.is_lease:
            say(
                f"{folder} is locked, on a file system with no flock. Waiting up to "
                f"{seconds:.0f} s to see whether its writer is still alive."
            )
            if lock.acquire(seconds):
                return lock
    except OSError as error:
        raise _disk_error(folder, error) from None
    raise DefarmError(f"{folder} is busy: another defarm is writing to it")


@contextmanager
def writing(folder: Path, say: Callable[[str], None]) -> Iterator["Writer"]:
    """Locks the folder and mends what a crash left. The lock ends with its process."""
    lock = _lock(folder, say)
    writer = Writer(folder, lock, say)
    try:
        if check_destination(folder):
            with writer.on_disk():
                finish_swap(folder)
                for message in recovery.set_aside_damaged(folder):
                    say(message)
                if aside := recovery.finish_moving(folder):
                    say(f"Finished an interrupted move of trials to {aside}.")
                    writer.resumed_move = aside
        with reporting_full_disk(folder):
            yield writer
    finally:
        writer.abandon_compaction()
        lock.release()


class Writer:
    """Collects results, and commits them in batches."""

    def __init__(self, folder: Path, lock: locks.Lock, say: Callable[[str], None]) -> None:
        self.folder = folder
        self._lock = lock
        self._say = say
        self.resumed_move: Path | None = None  # where an interrupted move has now put its trials
        self.has_dropped_a_batch = False
        self._batch = self._files = 0
        self._attempts: Counter[str] = Counter()
        self._compaction: Compaction | None = None
        self._may_compact = True
        self._logged: set[str] = set()
        self._begin_batch()

    def _begin_batch(self) -> None:
        self._header = Header(dict.fromkeys(DETAILS, 0))
        self._trials: list[pa.RecordBatch] = []
        self._short: dict[str, list[pa.Table]] = {dataset: [] for dataset in DETAILS}
        self._long: dict[tuple[str, Any], list[RowGroups]] = {}  # by dataset and form
        self._long_bytes = 0
        self._failures: list[dict[str, Any]] = []

    @contextmanager
    def on_disk(self, keep_batch: bool = False) -> Iterator[None]:
        """Guards a write: checks that the lock still holds, and turns an OSError into a message.

        After such an error the batch is dropped, unless `keep_batch`.
        """
        if self._lock.has_lapsed:
            raise RunStopped(
                f"another defarm has taken {self.folder} over, as this one was silent for too long"
            )
        try:
            yield
        except OSError as error:
            if not keep_batch:
                self.has_dropped_a_batch = True
                self._batch += 1  # some of its files may be in place
                self._begin_batch()
            raise _disk_error(self.folder, error) from None

    def begin(self, manifest: Manifest, job_text: str | None = None) -> None:
        """Records the job, and sees to it that each dataset can be read, even while empty."""
        self.record(manifest)
        with self.on_disk():
            if job_text is not None:
                files.write_whole(self.folder / JOB_COPY, job_text.encode())
            self._logged = set(logged_names(self.folder))
            make_datasets(self.folder, self._logged)
        listing = Listing(self.folder)
        self._batch = listing.last_batch() + 1
        self._files = listing.count()
        failed = read_dataset(self.folder, "failures", pa.schema([FAILURES.field(0)]))
        self._attempts = Counter(failed["trial_id"].to_pylist())

    def record(self, manifest: Manifest) -> None:
        with self.on_disk():
            manifest.write(self.folder)

    def move_aside(
        self, trial_ids: list[str], into: str = "replaced", cells: Cells | None = None
    ) -> Path | None:
        """Returns the folder that now holds these trials. `cells` become the planned ones."""
        with self.on_disk():
            recovery.begin_moving(self.folder, trial_ids, into, cells)
            return recovery.finish_moving(self.folder)

    def _write(self, dataset: str, content: bytes | Iterable[bytes]) -> None:
        piece = self._header.pieces.get(dataset)
        files.write_whole(self.folder / dataset / part_name(self._batch, piece), content)
        self._files += 1
        if piece is not None:
            self._header.pieces[dataset] += 1

    def add(self, chunk: Chunk) -> None:
        if not chunk.logged <= self._logged:
            self._logged |= chunk.logged
            with self.on_disk():
                make_datasets(self.folder, self._logged)
        self._header.logged = sorted(chunk.logged.union(self._header.logged))
        for dataset, rows in chunk.details.items():
            if isinstance(rows, RowGroups):
                self._long.setdefault((dataset, rows.form), []).append(rows)
                self._long_bytes += len(rows.data)
            else:
                self._short[dataset].append(rows)
        self._trials.append(chunk.trials())
        self._header.records |= chunk.records
        if self._long_bytes > _MOST_WAITING_BYTES:
            with self.on_disk():
                self._write_long()

    def _add_file(self, dataset: str, content: bytes) -> None:
        """Queues it for splicing. If the splicer refuses it, it is written as it is."""
        try:
            rows = taken_apart(content)
        except UnknownField:
            self._write(dataset, content)
        else:
            self._long.setdefault((dataset, rows.form), []).append(rows)

    def _write_long(self) -> None:
        for (dataset, _), parts in self._long.items():
            self._write(dataset, spliced(parts))
        self._long = {}
        self._long_bytes = 0

    def add_failure(self, trial: Trial, failure: Failure, host: str | None) -> None:
        self._attempts[trial.id] += 1
        details = {"error": failure.error, "traceback": failure.traceback, "host": host}
        when = {"attempt": self._attempts[trial.id], "time": datetime.now(UTC)}
        self._failures.append(key_of(trial) | details | when)

    def commit(self) -> None:
        if not (self._trials or self._failures):
            return
        with self.on_disk():
            for dataset, tables in self._short.items():
                if tables:
                    self._add_file(dataset, to_parquet(joined(tables)))
            self._write_long()
            for dataset in DETAILS:
                if self._header.pieces[dataset]:
                    sync_folder(self.folder / dataset)
            if self._trials:
                table = pa.Table.from_batches(self._trials).combine_chunks()
                self._write("trials", to_parquet(table, self._header.metadata()))
            if self._failures:
                self._write("failures", to_parquet(pa.Table.from_pylist(self._failures, FAILURES)))
        self._batch += 1
        self._begin_batch()
        self._compact(seconds=0)

    def _compact(self, seconds: float) -> bool:
        """Finishes or starts a compaction, between batches. Says whether there is more to do."""
        if running := self._compaction:
            running.join(seconds)
            if running.is_alive():
                return True
            self._compaction = None
            before = self._files
            with self.on_disk():
                try:
                    running.finish()
                except DamagedFile:  # the next writer mends it
                    mark_suspect(self.folder)
                except FileInUse:
                    self._may_compact = False
            self._files = count_small_files(Listing(self.folder))
            self._may_compact &= self._files < before
        if self.has_many_files and self._may_compact:
            self._files = count_small_files(Listing(self.folder))  # until now, it counted all
        if self.has_many_files and self._may_compact:
            with self.on_disk():
                self._compaction = Compaction(Listing(self.folder), self._batch)
            self._batch += 1
            self._compaction.start()
        return self._compaction is not None

    @property
    def has_many_files(self) -> bool:
        return self._files > compaction.MOST_FILES

    def compact(self) -> None:
        """Leaves the folder with few files. Call it once all is committed."""
        while self._compact(seconds=0.2):
            pass
        if not self._may_compact:
            with self.on_disk():
                finish_swap(self.folder)  # pandas would miss rows if one were left half done
            if self.has_many_files:
                self._say("Joining the small files is put off until the next submit.")

    def abandon_compaction(self) -> None:
        if self._compaction:
            self._compaction.abandon()
            self._compaction = None


def make_datasets(folder: Path, logged: Iterable[str] = ()) -> None:
    """Gives each dataset an empty first file with all the columns, which pandas takes from it."""
    for dataset in reversed(SCHEMAS):
        (folder / dataset).mkdir(exist_ok=True)
        empty = folder / dataset / EMPTY
        content = to_parquet(schema_of(dataset, logged).empty_table())
        if not empty.exists() or empty.read_bytes() != content:
            files.write_whole(empty, content)
