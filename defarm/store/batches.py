"""Which files make up a results folder.

Batch N is traces/part-N-0.parquet, part-N-1, ..., the same in improvements/ and calls/, and
then trials/part-N.parquet. Each appears by an atomic rename, and the last one commits the batch:
its metadata says how many of the others there are.
"""

import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

import pyarrow as pa
from pydantic import Field

from defarm.errors import DefarmError
from defarm.store import files
from defarm.store.files import DamagedFile
from defarm.store.layout import STAGE, SUSPECT, SWAP
from defarm.store.schema import DETAILS, SCHEMAS, SINCE_FORMAT_3
from defarm.store.shapes import (
    Text,
    checked,
    checked_fields,
    checked_record,
    converted,
    parse,
    read_json,
    require,
)
from defarm.usercode.provenance.record import Record

EMPTY = "columns.parquet"
RUNNING_CALLS = "calls/running-"  # and a trial's id: its calls so far, until it has finished
SWAP_FIX = f"move the folder {STAGE} away, and submit the job again to run what is then missing"

_COUNTS = {
    "traces": b"defarm_trace_files",
    "improvements": b"defarm_improvement_files",
    "calls": b"defarm_call_files",
}
_RECORDS = b"defarm_sources"
_LOST = b"defarm_lost"
_LOGGED = b"defarm_logged"
_PART = re.compile(r"part-([0-9]+)(-[0-9]+)?\.parquet")
# The only names that a folder's own files may give for others. None can lead out, on any system.
_PartName = Annotated[str, Field(pattern=f"^({'|'.join(SCHEMAS)})/{_PART.pattern}$", max_length=99)]
_MOST_PIECES = 100_000

T = TypeVar("T")


def part_name(batch: int, piece: int | None = None) -> str:
    suffix = "" if piece is None else f"-{piece}"
    return f"part-{batch:06d}{suffix}.parquet"


@dataclass
class Header:
    """The metadata of a trials file."""

    pieces: dict[str, int] = field(default_factory=dict)  # by dataset
    records: dict[str, Any] = field(default_factory=dict)  # what each source hash stands for
    lost_files: list[str] = field(default_factory=list)  # "traces/part-000001-0.parquet"
    lost_trials: list[str] = field(default_factory=list)  # those that had rows in these
    logged: list[str] = field(default_factory=list)  # the further columns of its traces

    def metadata(self) -> dict[bytes, str]:
        found = {key: str(self.pieces.get(dataset, 0)) for dataset, key in _COUNTS.items()}
        if self.records:
            found[_RECORDS] = json.dumps(self.records)
        if self.lost_files or self.lost_trials:
            found[_LOST] = json.dumps([self.lost_files, self.lost_trials])
        if self.logged:
            found[_LOGGED] = json.dumps(self.logged)
        return found

    @staticmethod
    def read(path: Path) -> "Header":
        with files.opened(path) as file:
            given = file.metadata.metadata or {}
            pieces = {dataset: int(given.get(key, 0)) for dataset, key in _COUNTS.items()}
            require(all(0 <= count <= _MOST_PIECES for count in pieces.values()))
            lost = converted(tuple[list[_PartName], list[Text]], parse(given.get(_LOST, "[[],[]]")))
            records = checked(dict[str, Any], parse(given.get(_RECORDS, "{}")))
            records = {digest: checked_record(record) for digest, record in records.items()}
            logged = checked(list[Text], parse(given.get(_LOGGED, "[]")))
            return Header(pieces, records, lost[0], lost[1], logged)


class Swap(NamedTuple):
    """The files that a compaction takes away, and those that it puts in their place."""

    leave: list[_PartName]
    come: list[_PartName]


def in_dataset(names: list[str], dataset: str) -> list[str]:
    return [name for name in names if name.startswith(f"{dataset}/")]


def _checked_swap(plain: Any) -> Swap:
    fields = checked_fields(Swap, plain)
    swap = Swap(fields["leave"], fields["come"])
    require(set(swap.leave).isdisjoint(swap.come))
    for dataset in SCHEMAS:  # no rows leave without others coming
        require(in_dataset(swap.come, dataset) or not in_dataset(swap.leave, dataset))
    return swap


def read_swap(folder: Path) -> Swap | None:
    return read_json(folder / STAGE / SWAP, _checked_swap, SWAP_FIX)


def _names(folder: Path) -> set[str]:
    found: set[str] = set()
    for dataset in SCHEMAS:
        with suppress(FileNotFoundError, NotADirectoryError):
            names = os.listdir(folder / dataset)
            found.update(f"{dataset}/{name}" for name in names if not name.startswith((".", "_")))
    return found


def _committed(names: set[str]) -> set[str]:
    return {name for name in names if name.startswith(("trials/part", "failures/part"))}


def _is_part(name: str) -> bool:
    return not name.startswith(RUNNING_CALLS)


class Listing:
    """The files at one moment. A compaction that is under way counts as done."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        names = _names(folder)
        while True:
            swap = read_swap(folder)
            before = names
            names = _names(folder)
            if _committed(before) == _committed(names) and swap == read_swap(folder):
                break
        leaving, coming = swap or Swap([], [])
        self._staged = set(coming) - names
        self._names = (names - set(leaving)) | self._staged
        self._parts: dict[str, list[tuple[int, Path]]] = {dataset: [] for dataset in SCHEMAS}
        self.strays = []
        for name in sorted(self._names):
            dataset, _, file = name.partition("/")
            if match := _PART.fullmatch(file):
                self._parts[dataset].append((int(match[1]), self.path(name)))
            elif file.endswith(".parquet") and not (
                file == EMPTY or name.startswith(RUNNING_CALLS)
            ):
                self.strays.append(folder / name)

    def path(self, name: str) -> Path:
        return self.folder / STAGE / name if name in self._staged else self.folder / name

    def parts(self, dataset: str) -> list[tuple[int, Path]]:
        """Returns the dataset's files with their batch numbers, in order."""
        return sorted(self._parts[dataset], key=lambda part: part[0])

    def count(self) -> int:
        return sum(map(len, self._parts.values()))

    def last_batch(self) -> int:
        return max((batch for parts in self._parts.values() for batch, _ in parts), default=0)

    def details(self, batch: int, header: Header, dataset: str) -> list[Path]:
        """Returns the files of traces, or of improvements, that the batch should have."""
        names = (f"{dataset}/{part_name(batch, k)}" for k in range(header.pieces.get(dataset, 0)))
        lost = set(header.lost_files)
        return [self.path(name) for name in names if name not in lost]

    def all_details(self, batch: int, header: Header) -> list[Path]:
        return [path for dataset in DETAILS for path in self.details(batch, header, dataset)]

    def is_outdated(self) -> bool:
        """Says whether a writer has taken some of these files away since they were listed."""
        now = Listing(self.folder)
        return not set(filter(_is_part, self._names)) <= now._names or self._staged != now._staged

    def read(self, dataset: str, schema: pa.Schema, **options: Any) -> pa.Table:
        """Reads the schema's columns from every file of the dataset."""
        if self.strays:
            raise DefarmError(
                f"{self.strays[0]} was not written there by defarm, and pandas would read it with "
                "the results. Move it away; `defarm merge` joins results folders"
            )
        tables = files.read_each([path for _, path in self.parts(dataset)], schema.names, **options)
        tables = [_with_all_columns(table, schema) for table in tables]
        # `empty_table` would import pandas, which `status` does without.
        return pa.concat_tables(tables) if tables else pa.Table.from_batches([], schema)


def _with_all_columns(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Adds the columns that a file of an earlier format lacks, as nulls."""
    if table.num_columns < len(schema):
        for column in schema:
            if column.name in SINCE_FORMAT_3 and column.name not in table.column_names:
                table = table.append_column(column, pa.nulls(len(table), column.type))
    return table.select(schema.names)


def mark_suspect(folder: Path) -> None:
    """Marks the folder, so that the next writer reads every file in full."""
    with suppress(OSError):
        (folder / SUSPECT).touch(exist_ok=False)


def read_consistently(folder: Path, read: Callable[[Listing], T]) -> T:
    """Calls `read` with a listing, and again if a writer has joined files meanwhile."""
    while True:
        listing = Listing(folder)
        try:
            return read(listing)
        except DamagedFile:
            if not listing.is_outdated():
                mark_suspect(folder)
                raise


def read_dataset(folder: Path, dataset: str, schema: pa.Schema, **options: Any) -> pa.Table:
    return read_consistently(folder, lambda listing: listing.read(dataset, schema, **options))


def read_headers(folder: Path) -> list[Header]:
    return read_consistently(
        folder, lambda now: [Header.read(path) for _, path in now.parts("trials")]
    )


def logged_names(folder: Path) -> list[str]:
    return sorted({name for header in read_headers(folder) for name in header.logged})


def read_records(folder: Path) -> dict[str, Record]:
    plain = {key: each for header in read_headers(folder) for key, each in header.records.items()}
    return {digest: Record.of(record) for digest, record in plain.items()}
