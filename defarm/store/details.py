"""Reading traces and improvements trial by trial, with little in memory."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from defarm.store import files
from defarm.store.batches import Header, Listing, mark_suspect, read_consistently
from defarm.store.files import DamagedFile
from defarm.store.schema import conformed, schema_of

Columns = dict[str, Any]  # name: array


def each_trial_in(
    path: Path, columns: list[str], wanted: set[str] | None = None
) -> Iterator[tuple[str, Columns]]:
    """Yields each trial's id and rows.

    Its rows lie together, but may reach from one row group into the next.
    """
    is_wanted = None if wanted is None else lambda ids: not wanted.isdisjoint(ids)
    last: tuple[str, Columns] | None = None
    for piece in filter(len, files.in_pieces(path, ["trial_id", *columns], is_wanted)):
        ids = piece["trial_id"].combine_chunks()
        codes = ids.indices.to_numpy()
        names = ids.dictionary.to_pylist()
        absent = np.broadcast_to(np.nan, len(piece))  # a column that only other files have
        arrays = {n: piece[n].to_numpy() if n in piece.column_names else absent for n in columns}
        for first, end in pairwise([0, *(np.flatnonzero(np.diff(codes)) + 1), len(codes)]):
            trial_id = names[codes[first]]
            rows = {name: array[first:end] for name, array in arrays.items()}
            if last and last[0] == trial_id:
                rows = {name: np.concatenate([last[1][name], rows[name]]) for name in columns}
            elif last:
                yield last
            last = (trial_id, rows) if wanted is None or trial_id in wanted else None
    if last:
        yield last


def batches_with(listing: Listing, trial_ids: set[str]) -> Iterator[tuple[int, Header, set[str]]]:
    """Yields each batch that has some of these trials: its number, its header, and which it has."""
    for batch, path in listing.parts("trials"):
        if held := trial_ids.intersection(files.read(path, ["trial_id"])["trial_id"].to_pylist()):
            yield batch, Header.read(path), held


def trials_with_rows(folder: Path, dataset: str, trial_ids: set[str]) -> set[str]:
    """Returns the ids of those of these trials that have rows in the dataset."""

    def read(listing: Listing) -> set[str]:
        found: set[str] = set()
        for batch, header, held in batches_with(listing, trial_ids):
            paths = listing.details(batch, header, dataset)
            if dataset == "traces" and not header.lost_trials and all(map(Path.exists, paths)):
                found |= held
                continue
            for path in paths:
                try:
                    for piece in files.in_pieces(path, ["trial_id"]):
                        found |= held.intersection(piece["trial_id"].unique().to_pylist())
                except DamagedFile:
                    if listing.is_outdated():
                        raise
        return found

    return read_consistently(folder, read)


def stream(
    folder: Path,
    dataset: str,
    trial_ids: set[str],
    columns: list[str],
    damage: list[str] | None = None,
) -> Iterator[tuple[str, Columns]]:
    """Yields the id and rows of each of these trials that has rows in the dataset, once.

    Given a list as `damage`, it notes damaged and missing files there and goes on. Else it raises.
    """
    left = set(trial_ids)
    listing = Listing(folder)
    while left:
        errors = []
        try:
            for batch, header, held in batches_with(listing, left):
                for path in listing.details(batch, header, dataset):
                    try:
                        for trial_id, rows in each_trial_in(path, columns, held & left):
                            left.discard(trial_id)
                            yield trial_id, rows
                    except DamagedFile as error:
                        errors.append(error)
        except DamagedFile as error:
            errors.append(error)
        if not errors:
            return
        if not listing.is_outdated():
            mark_suspect(folder)
            if damage is None:
                raise errors[0]
            damage += [error.fact for error in errors]
            return
        listing = Listing(folder)


def unreadable(listing: Listing, dataset: str) -> list[str]:
    """Opens each file of the dataset, and returns a message for each that is damaged or missing."""
    found: list[str] = []
    for batch, trials in listing.parts("trials"):
        for path in listing.details(batch, Header.read(trials), dataset):
            try:
                with files.opened(path):
                    pass
            except DamagedFile as error:
                if not found and listing.is_outdated():
                    raise
                found.append(error.fact)
    return found


def read_rows(listing: Listing, dataset: str, trial_ids: set[str]) -> pa.Table:
    logged = (name for _, path in listing.parts("trials") for name in Header.read(path).logged)
    schema = schema_of(dataset, logged)
    left = set(trial_ids)
    tables = [schema.empty_table()]
    for batch, header, held in batches_with(listing, left):
        left -= held
        wanted = pa.array(held, pa.string())
        for path in listing.details(batch, header, dataset):
            for piece in files.in_pieces(path, wanted=lambda ids, h=held: not h.isdisjoint(ids)):  # type: ignore[misc]
                tables.append(conformed(piece.filter(pc.is_in(piece["trial_id"], wanted)), schema))
    return pa.concat_tables(tables)
