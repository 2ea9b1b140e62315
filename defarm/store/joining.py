"""Writing the rows of several batches as one new batch. Every rewrite and `merge` copy rows so."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from defarm.store import files
from defarm.store.batches import Batch
from defarm.store.header import Header
from defarm.store.layout import part_name
from defarm.store.schema import DETAILS

_GROUP_BYTES = 256_000_000


@dataclass(frozen=True, kw_only=True)
class Source:
    """A batch to copy rows from."""

    batch: Batch
    only: set[str] | None = None  # the ids of the trials to copy, unless all are

    def lost_trials(self) -> list[str]:
        lost = self.batch.header.lost_trials
        return [name for name in lost if self.only is None or name in self.only]


def in_groups(sources: Iterable[Source]) -> Iterator[list[Source]]:
    """Yields the sources in groups, each of which makes one batch of a handy size.

    A trial that was copied in by hand may be in two sources. Those are kept apart, since within
    one file nothing would tell the rows of the two copies apart.
    """
    group: list[Source] = []
    group_ids: set[str] = set()
    group_bytes = 0
    for source in sources:
        trial_ids = source.batch.trial_ids() if source.only is None else source.only
        if group_bytes > _GROUP_BYTES or not group_ids.isdisjoint(trial_ids):
            yield group
            group = []
            group_ids = set()
            group_bytes = 0
        group.append(source)
        group_ids |= trial_ids
        group_bytes += sum(map(_size_of, source.batch.all_files()))
    if group:
        yield group


def _size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:  # whoever reads it will say that it is missing
        return 0


def _joined_header(sources: list[Source]) -> Header:
    header = Header()
    logged: set[str] = set()
    for source in sources:
        header.records |= source.batch.header.records
        header.lost_trials += source.lost_trials()
        logged.update(source.batch.header.logged)
    header.logged = sorted(logged)
    for dataset in DETAILS:
        has_files = any(source.batch.details[dataset] for source in sources)
        header.pieces[dataset] = 1 if has_files else 0
    return header


def _pieces(
    sources: list[Source], dataset: str, on_piece: Callable[[], None] | None
) -> Iterator[pa.Table]:
    for source in sources:
        paths = [source.batch.trials] if dataset == "trials" else source.batch.details[dataset]
        for path in paths:
            for piece in files.rows_of(path, source.only):
                if on_piece:
                    on_piece()
                yield piece


def write_joined(
    sources: list[Source], folder: Path, number: int, on_piece: Callable[[], None] | None = None
) -> list[Path]:
    """Writes the sources as the batch of this number, and returns the files that it has written.

    `on_piece` is called often, and may raise to stop the work.
    """
    header = _joined_header(sources)
    written = []
    for dataset in DETAILS:
        if header.pieces[dataset]:
            path = folder / dataset / part_name(number, piece=0)
            files.write_pieces(path, _pieces(sources, dataset, on_piece), logged=header.logged)
            written.append(path)
    path = folder / "trials" / part_name(number)
    files.write_pieces(path, _pieces(sources, "trials", on_piece), header.metadata())
    written.append(path)
    return written
