"""The files of a results folder.

Batch N is traces/part-N-0.parquet, part-N-1, ... and then trials/part-N.parquet. Each appears by
an atomic rename, and the last one commits the batch: its metadata says how many trace files it has.
"""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from defarm.errors import DefarmError
from defarm.own.record import Record

TRACE_FILES = b"defarm_trace_files"
RECORDS = b"defarm_sources"  # JSON: what each source hash in the file stands for
UNFINISHED = ".unfinished"  # pandas passes over names that start with a dot
SUSPECT = ".suspect"  # a reader met damage, so the next writer reads every file in full


class DamagedFile(DefarmError):
    pass


def part(folder: Path, dataset: str, batch: int, piece: int | None = None) -> Path:
    return folder / dataset / f"part-{batch:06d}{'' if piece is None else f'-{piece}'}.parquet"


def parts(folder: Path, dataset: str) -> list[tuple[int, Path]]:
    """The dataset's files with their batch numbers, in order."""
    names = os.listdir(folder / dataset) if (folder / dataset).is_dir() else []
    matches = (re.fullmatch(r"part-(\d+)(-\d+)?\.parquet", name) for name in names)
    return sorted((int(match[1]), folder / dataset / match[0]) for match in matches if match)


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_whole(path: Path, content: bytes) -> None:
    """Afterwards the file is as it was, or whole; never in between."""
    unfinished = path.with_name(UNFINISHED)
    try:
        with unfinished.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(unfinished, path)
    except OSError:
        unfinished.unlink(missing_ok=True)
        raise


@contextmanager
def opened(path: Path, **options: Any) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True, **options) as file:
            yield file
    except (pa.ArrowInvalid, OSError) as error:
        if isinstance(error, OSError) and error.errno and path.exists():
            raise DefarmError(f"cannot read {path}: {error.strerror}") from None
        with suppress(OSError):
            (path.parent.parent / SUSPECT).touch()
        state = "damaged" if path.exists() else "missing"
        raise DamagedFile(
            f"{path} is {state}; submit the job again to set it aside and rerun its trials"
        ) from None


def read(path: Path, columns: list[str] | None = None, **options: Any) -> pa.Table:
    with opened(path, **options) as file:
        return file.read(columns, use_threads=False).replace_schema_metadata()


def trace_files(folder: Path, batch: int) -> list[Path]:
    with opened(part(folder, "trials", batch)) as file:
        count = int((file.metadata.metadata or {}).get(TRACE_FILES, 0))
    return [part(folder, "traces", batch, piece) for piece in range(count)]


def read_records(folder: Path) -> dict[str, Record]:
    found: dict[str, Any] = {}
    for _, path in parts(folder, "trials"):
        with opened(path) as file:
            found |= json.loads((file.metadata.metadata or {}).get(RECORDS, "{}"))
    return {digest: Record.of(plain) for digest, plain in found.items()}


def read_dataset(folder: Path, dataset: str, schema: pa.Schema, **options: Any) -> pa.Table:
    """The schema's columns, from every file."""
    tables = [read(path, schema.names, **options) for _, path in parts(folder, dataset)]
    return pa.concat_tables(tables) if tables else schema.empty_table()
