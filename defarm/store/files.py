"""Writing a file whole, and reading one with a clear error if it is not."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from defarm.errors import DefarmError
from defarm.store.encoding import joined, parquet_writer
from defarm.store.schema import DETAILS, conformed, schema_of

UNFINISHED = ".unfinished"  # pandas passes over names that start with a dot
_ROWS_AT_ONCE = {"trials": 2**16, "failures": 2**16, "traces": 2**20, "improvements": 2**20}
_LABELS = ("trial_id", "algorithm", "function")


class DamagedFile(DefarmError):
    def __init__(self, path: Path) -> None:
        self.path = path
        self.fact = f"{path} is {'damaged' if path.exists() else 'missing'}"
        super().__init__(f"{self.fact}; submit the job again to set it aside and rerun its trials")


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _atomic_file(path: Path) -> Iterator[IO[bytes]]:
    unfinished = path.with_name(UNFINISHED)
    try:
        with unfinished.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(unfinished, path)
    except Exception:
        unfinished.unlink(missing_ok=True)
        raise


def write_whole(path: Path, content: bytes) -> None:
    """Writes a file atomically: afterwards it is as it was, or whole; never in between."""
    with _atomic_file(path) as file:
        file.write(content)


@contextmanager
def opened(path: Path, **options: Any) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True, **options) as file:
            yield file
    except (pa.ArrowInvalid, OSError) as error:
        if isinstance(error, OSError) and error.errno and path.exists():
            raise DefarmError(f"cannot read {path}: {error.strerror}") from None
        raise DamagedFile(path) from None


def read(path: Path, columns: list[str] | None = None, **options: Any) -> pa.Table:
    with opened(path, **options) as file:
        return file.read(columns, use_threads=False).replace_schema_metadata()


def column_names(path: Path) -> list[str]:
    with opened(path) as file:
        return list(file.schema_arrow.names)


def _dictionary_columns(dataset: str) -> list[str]:
    """Returns the columns to hold as dictionaries, since they repeat in each row of a trial."""
    return list(_LABELS) if dataset in DETAILS else []


def in_pieces(
    path: Path, columns: list[str] | None = None, wanted: Callable[[list[str]], bool] | None = None
) -> Iterator[pa.Table]:
    """Yields a row group at a time, as a file may be large.

    `wanted` is asked with a group's trial ids.
    """
    with opened(path, read_dictionary=_dictionary_columns(path.parent.name)) as file:
        if columns:
            columns = [name for name in columns if name in file.schema_arrow.names]
        for group in range(file.num_row_groups):
            if wanted:
                ids = file.read_row_group(group, ["trial_id"], use_threads=False)["trial_id"]
                if not wanted(ids.unique().to_pylist()):
                    continue
            yield file.read_row_group(group, columns, use_threads=False).replace_schema_metadata()


def write_pieces(
    path: Path,
    pieces: Iterable[pa.Table],
    metadata: dict[Any, Any] | None = None,
    logged: Iterable[str] = (),
) -> None:
    """Writes what `in_pieces` has read into one file of the same dataset, whole or not at all."""
    dataset = path.parent.name
    coded = pa.dictionary(pa.int32(), pa.string())
    schema = pa.schema(
        f.with_type(coded) if f.name in _dictionary_columns(dataset) else f
        for f in schema_of(dataset, logged)
    )
    with _atomic_file(path) as file, parquet_writer(file, schema) as writer:
        waiting: list[pa.Table] = []
        rows = 0
        for piece in pieces:
            if rows + len(piece) > _ROWS_AT_ONCE[dataset] and waiting:
                writer.write_table(joined(waiting))
                waiting, rows = [], 0
            if len(piece):
                waiting.append(conformed(piece, schema))
            rows += len(piece)
        if waiting:
            writer.write_table(joined(waiting))
        if metadata:
            writer.add_key_value_metadata(metadata)
