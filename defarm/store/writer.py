"""The one writer of a results folder."""

import errno
import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
from filelock import FileLock, Timeout

from defarm.errors import DefarmError, RunStopped
from defarm.store import files, recovery
from defarm.store.encoding import Chunk, key_of, to_parquet
from defarm.store.manifest import JOB_COPY, MANIFEST, Manifest, read_manifest
from defarm.store.schema import FAILURES, SCHEMAS
from defarm.trial.cell import Failure, Trial


def check_destination(folder: Path) -> Manifest | None:
    """The folder's manifest, or None if it is free for a new study. Nothing is written."""
    if (folder / MANIFEST).exists():
        return read_manifest(folder)
    if folder.exists() and not folder.is_dir():
        raise DefarmError(f"{folder} is a file, not a folder; choose another --out")
    if taken := [name for name in (*SCHEMAS, JOB_COPY) if (folder / name).exists()]:
        raise DefarmError(
            f"{folder} is not a defarm results folder, and its {taken[0]} is in the way; "
            "choose another --out"
        )
    return None


def _disk_error(folder: Path, error: OSError) -> DefarmError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return RunStopped(
            f"the disk that holds {folder} is full. What was saved is whole: free some space, "
            "then submit again to continue"
        )
    return DefarmError(f"cannot write to {folder}: {error.strerror or error}")


@contextmanager
def writing(folder: Path, say: Callable[[str], None]) -> Iterator["Writer"]:
    """Locks the folder and mends what a crash left. The lock ends with its process."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise DefarmError(f"{folder} is busy: another defarm is writing to it") from None
    except OSError as error:
        raise _disk_error(folder, error) from None
    try:
        writer = Writer(folder)
        if check_destination(folder):
            with writer.on_disk():
                for message in recovery.set_aside_damaged(folder):
                    say(message)
                recovery.finish_replacing(folder)
        yield writer
    finally:
        lock.release()


class Writer:
    """Collects results, and commits them in batches."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._batch = 0
        self._attempts: Counter[str] = Counter()
        self._trials: list[pa.RecordBatch] = []
        self._short_traces: list[pa.Table] = []
        self._trace_files = 0
        self._records: dict[str, Any] = {}
        self._failures: list[dict[str, Any]] = []

    @contextmanager
    def on_disk(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._trials, self._short_traces, self._failures = [], [], []
            raise _disk_error(self.folder, error) from None

    def begin(self, manifest: Manifest, job_text: str | None = None) -> None:
        """Records the job, and sees to it that each dataset can be read, even while empty."""
        with self.on_disk():
            manifest.write(self.folder)
            if job_text is not None:
                files.write_whole(self.folder / JOB_COPY, job_text.encode())
            for dataset in ("traces", "trials", "failures"):
                (self.folder / dataset).mkdir(exist_ok=True)
                empty = self.folder / dataset / "columns.parquet"
                content = to_parquet(SCHEMAS[dataset].empty_table())
                if not empty.exists() or empty.stat().st_size != len(content):
                    files.write_whole(empty, content)
        batches = [batch for name in SCHEMAS for batch, _ in files.parts(self.folder, name)]
        self._batch = max(batches, default=0) + 1
        failed = files.read_dataset(self.folder, "failures", pa.schema([FAILURES.field(0)]))
        self._attempts = Counter(failed["trial_id"].to_pylist())

    def move_aside(self, trial_ids: list[str]) -> Path | None:
        with self.on_disk():
            recovery.begin_replacing(self.folder, trial_ids)
            return recovery.finish_replacing(self.folder)

    def _write_traces(self, content: bytes) -> None:
        files.write_whole(
            files.part(self.folder, "traces", self._batch, self._trace_files), content
        )
        self._trace_files += 1

    def add(self, chunk: Chunk) -> None:
        if isinstance(chunk.traces, bytes):
            with self.on_disk():
                self._write_traces(chunk.traces)
        else:
            self._short_traces.append(chunk.traces)
        self._trials.append(chunk.trials())
        self._records |= chunk.records

    def add_failure(self, trial: Trial, failure: Failure, host: str | None) -> None:
        self._attempts[trial.id] += 1
        details = {"error": failure.error, "traceback": failure.traceback, "host": host}
        when = {"attempt": self._attempts[trial.id], "time": datetime.now(UTC)}
        self._failures.append(key_of(trial) | details | when)

    def commit(self) -> None:
        if not (self._trials or self._failures):
            return
        with self.on_disk():
            if self._short_traces:
                merged = pa.concat_tables(self._short_traces).unify_dictionaries().combine_chunks()
                self._write_traces(to_parquet(merged))
            if self._trials:
                files.sync_folder(self.folder / "traces")
                table = pa.Table.from_batches(self._trials).combine_chunks()
                metadata = {files.TRACE_FILES: str(self._trace_files)}
                metadata |= {files.RECORDS: json.dumps(self._records)} if self._records else {}
                content = to_parquet(table, metadata)
                files.write_whole(files.part(self.folder, "trials", self._batch), content)
            if self._failures:
                content = to_parquet(pa.Table.from_pylist(self._failures, FAILURES))
                files.write_whole(files.part(self.folder, "failures", self._batch), content)
        self._trials, self._short_traces, self._failures = [], [], []
        self._batch, self._trace_files, self._records = self._batch + 1, 0, {}
