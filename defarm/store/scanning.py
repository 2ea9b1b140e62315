"""The one way to read a folder's datasets while a writer may be at work, and its rule for retries.

A scan lists the files, and gives the listing to a function that reads them. If a file then turns
out to be missing or damaged, there are two possible causes:

- A writer has rewritten it under another name since the listing. The scan starts again.
- It really is damaged. The scan marks the folder, so that the next writer checks every file.

The reading function either lets DamagedFile pass, or notes it in `listing.damage` and goes on. As
it may be called again, it must leave nothing behind that a second call would double.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from defarm.store.files import DamagedFile
from defarm.store.layout import SUSPECT
from defarm.store.listing import Listing

T = TypeVar("T")


def mark_suspect(folder: Path) -> None:
    """Marks the folder, so that the next writer reads every file in full."""
    with suppress(OSError):  # it may be marked already, or be read-only
        (folder / SUSPECT).touch(exist_ok=False)


def _scan(
    folders: list[Path],
    read: Callable[[list[Listing]], Iterable[T]],
    on_damage: Callable[[list[DamagedFile]], None] | None = None,
) -> Iterator[T]:
    """Yields what `read` yields, given a listing of each folder.

    `on_damage` hears of real damage, whether `read` has raised it or noted it.
    """
    while True:
        listings = [Listing(folder) for folder in folders]
        raised = []
        try:
            yield from read(listings)
        except DamagedFile as error:
            raised.append(error)
        noted = [error for listing in listings for error in listing.damage]
        if not (raised or noted):
            return
        if any(listing.is_outdated() for listing in listings):
            continue
        if on_damage:
            on_damage(noted + raised)
        if raised:
            raise raised[0]
        return


def scan_lazily(
    folder: Path, read: Callable[[Listing], Iterable[T]], damage: list[str] | None = None
) -> Iterator[T]:
    """Yields what `read` yields. If it is called again, it must skip what it has yielded.

    A sentence about each damaged or missing file is added to `damage`.
    """

    def on_damage(errors: list[DamagedFile]) -> None:
        mark_suspect(folder)
        if damage is not None:
            damage.extend(error.fact for error in errors)

    return _scan([folder], lambda listings: read(listings[0]), on_damage)


def scan(folder: Path, read: Callable[[Listing], T], damage: list[str] | None = None) -> T:
    """Returns what `read` returns at its last call. `damage` is as for `scan_lazily`."""
    results = list(scan_lazily(folder, lambda listing: [read(listing)], damage))
    return results[-1]


def scan_together(folders: list[Path], read: Callable[[list[Listing]], T]) -> T:
    """Does `scan` for several folders at once. It marks none: `merge` leaves its inputs alone."""
    results = list(_scan(folders, lambda listings: [read(listings)]))
    return results[-1]
