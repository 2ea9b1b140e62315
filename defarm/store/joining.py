"""Writing several batches as one."""

from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from defarm.store import files
from defarm.store.batches import Header, Listing, part_name
from defarm.store.schema import DETAILS


@dataclass
class Source:
    """A batch, or those of its trials that are named."""

    trials: Path
    header: Header
    details: dict[str, list[Path]]
    only: set[str] | None = None

    @staticmethod
    def of(listing: Listing, batch: int, path: Path) -> "Source":
        header = Header.read(path)
        details = {name: listing.details(batch, header, name) for name in DETAILS}
        return Source(path, header, details)

    def ids(self) -> list[str]:
        return list(files.read(self.trials, ["trial_id"])["trial_id"].to_pylist())


def rows_of(
    path: Path, trial_ids: Iterable[str] | None, invert: bool = False
) -> Generator[pa.Table, None, None]:
    """Yields the rows of these trials, or with `invert` of the others. None stands for all rows."""
    wanted = None if trial_ids is None else pa.array(list(trial_ids), pa.string())
    for piece in files.in_pieces(path):
        if wanted is not None:
            chosen = pc.is_in(piece["trial_id"], wanted)
            piece = piece.filter(pc.invert(chosen) if invert else chosen)
        yield piece


def write_joined(
    sources: list[Source], folder: Path, batch: int, on_piece: Callable[[], None] = lambda: None
) -> list[str]:
    """Writes the sources as one batch, and returns the names of the files that it has written."""

    def pieces(paths_of: Callable[[Source], list[Path]]) -> Iterator[pa.Table]:
        for source in sources:
            for path in paths_of(source):
                for piece in rows_of(path, source.only):
                    on_piece()
                    yield piece

    header = Header()
    names = []
    header.logged = sorted({name for source in sources for name in source.header.logged})
    for dataset in DETAILS:
        if any(source.details[dataset] for source in sources):
            names.append(f"{dataset}/{part_name(batch, 0)}")
            rows = pieces(lambda s, name=dataset: s.details[name])  # type: ignore[misc]
            files.write_pieces(folder / names[-1], rows, logged=header.logged)
            header.pieces[dataset] = 1
    for source in sources:
        header.records |= source.header.records
        lost = source.header.lost_trials
        header.lost_trials += [name for name in lost if source.only is None or name in source.only]
    names.append(f"trials/{part_name(batch)}")
    files.write_pieces(folder / names[-1], pieces(lambda s: [s.trials]), header.metadata())
    return names
