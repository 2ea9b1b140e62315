"""Writing a file whole, and reading one with a clear error if it is not."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from defarm.errors import DefarmError
from defarm.store.columns import check_columns, check_trials, check_values
from defarm.store.encoding import joined
from defarm.store.layout import UNFINISHED
from defarm.store.parquet import parquet_writer, write_rows
from defarm.store.schema import DETAILS, conformed, schema_of
from defarm.system.files import FileInUse, patiently, remove, replace, sync_file

_ROWS_AT_ONCE = {
    "trials": 2**16,
    "failures": 2**16,
    "traces": 2**20,
    "improvements": 2**20,
    "calls": 2**16,
}
_LABELS = ("trial_id", "algorithm", "function")


class DamagedFile(DefarmError):
    def __init__(self, path: Path) -> None:
        self.path = path
        self.fact = f"{path} is {'damaged' if path.exists() else 'missing'}"
        super().__init__(f"{self.fact}; submit the job again to set it aside and rerun its trials")


def _new_file(path: Path) -> IO[bytes]:
    """Creates the file. One that a crash has left is deleted first, and never written through."""
    try:
        return path.open("xb")
    except FileExistsError:
        remove(path)
        return path.open("xb")


@contextmanager
def _atomic_file(path: Path) -> Iterator[IO[bytes]]:
    unfinished = path.with_name(UNFINISHED)
    try:
        with _new_file(unfinished) as file:
            yield file
            file.flush()
            sync_file(file.fileno())
        replace(unfinished, path)
    except Exception:
        with suppress(OSError):
            unfinished.unlink()
        raise


def write_whole(path: Path, content: bytes | Iterable[bytes]) -> None:
    """Writes a file atomically: afterwards it is as it was, or whole; never in between."""
    with _atomic_file(path) as file:
        file.writelines([content] if isinstance(content, bytes) else content)


@contextmanager
def opened(path: Path, **options: Any) -> Iterator[pq.ParquetFile]:
    """Opens a file of a dataset. Within the block, a ValueError means that it is damaged."""
    try:
        # Given a path, Arrow would leave a damaged file open, and Windows could not set it aside.
        with (
            patiently("read", path, lambda: pa.OSFile(str(path))) as source,
            pq.ParquetFile(source, page_checksum_verification=True, **options) as file,
        ):
            check_columns(path.parent.name, file.schema_arrow)
            yield file
    except (FileInUse, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        if isinstance(error, OSError) and error.errno and path.exists():
            raise DefarmError(f"cannot read {path}: {error.strerror}") from None
        raise DamagedFile(path) from None


def _checked(path: Path, table: pa.Table) -> pa.Table:
    check_values(path.parent.name, table)
    return table.replace_schema_metadata()


def _columns_of(file: pq.ParquetFile, columns: list[str] | None) -> pa.Table:
    if file.num_row_groups == 0:  # pyarrow 18 cannot read such a file
        names = file.schema_arrow.names
        wanted = [name for name in columns or names if name in names]
        return file.schema_arrow.empty_table().select(wanted)
    return file.read(columns, use_threads=False)


def read(path: Path, columns: list[str] | None = None, **options: Any) -> pa.Table:
    with opened(path, **options) as file:
        return _checked(path, _columns_of(file, columns))


def read_each(paths: list[Path], columns: list[str], **options: Any) -> list[pa.Table]:
    """Does `read` for files of one dataset. Their values are checked together, which is quicker."""
    tables = []
    for path in paths:
        with opened(path, **options) as file:
            tables.append(_columns_of(file, columns).replace_schema_metadata())
    with suppress(pa.ArrowException, ValueError, KeyError):
        if paths:
            check_values(paths[0].parent.name, pa.concat_tables(tables))
        return tables
    for path, table in zip(paths, tables, strict=True):  # one is damaged, or their columns differ
        try:
            check_values(path.parent.name, table)
        except (pa.ArrowException, ValueError, KeyError):
            raise DamagedFile(path) from None
    return tables


def column_names(path: Path) -> list[str]:
    with opened(path) as file:
        return list(file.schema_arrow.names)


def _dictionary_columns(dataset: str) -> list[str]:
    """Returns the columns to hold as dictionaries, since they repeat in each row of a trial."""
    return list(_LABELS) if dataset in DETAILS else []


def in_pieces(
    path: Path, columns: list[str] | None = None, wanted: Callable[[list[str]], bool] | None = None
) -> Generator[pa.Table, None, None]:
    """Yields a row group at a time, as a file may be large.

    `wanted` is asked with a group's trial ids. Most files have one group, and are closed by the
    time that it is yielded.
    """
    last = None
    with opened(path, read_dictionary=_dictionary_columns(path.parent.name)) as file:
        if columns:
            columns = [name for name in columns if name in file.schema_arrow.names]
        for group in range(file.num_row_groups):
            if wanted:
                ids = _checked(path, file.read_row_group(group, ["trial_id"], use_threads=False))
                if not wanted(ids["trial_id"].unique().to_pylist()):
                    continue
            piece = _checked(path, file.read_row_group(group, columns, use_threads=False))
            if group == file.num_row_groups - 1:
                last = piece
            else:
                yield piece
    if last is not None:
        yield last


def checked_trials(path: Path, pieces: Generator[pa.Table, None, None]) -> Iterator[pa.Table]:
    """Yields these pieces of a trials file, once each of their rows has been checked."""
    with closing(pieces):  # or the traceback would keep the file open
        for piece in pieces:
            try:
                check_trials(piece)
            except ValueError:
                raise DamagedFile(path) from None
            yield piece


def in_full(path: Path) -> Iterator[pa.Table]:
    """Yields all of a file, with every check that there is."""
    pieces = in_pieces(path)
    return checked_trials(path, pieces) if path.parent.name == "trials" else pieces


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
                write_rows(writer, joined(waiting))
                waiting = []
                rows = 0
            if len(piece):
                waiting.append(conformed(piece, schema))
            rows += len(piece)
        if waiting:
            write_rows(writer, joined(waiting))
        if metadata:
            writer.add_key_value_metadata(metadata)
