"""What every command says when a disk is full."""

import errno
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from defarm.errors import RunStopped

_LITTLE_SPACE = 2**20


class DiskFull(RunStopped):
    @staticmethod
    def at(place: Path | str | None) -> "DiskFull":
        disk = f"the disk that holds {place}" if place else "a disk"
        return DiskFull(
            f"{disk} is full. No stored result is harmed: free some space, then run the same "
            "command again"
        )


def is_disk_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def _has_no_space(place: Path) -> bool:
    try:
        existing = next(filter(Path.exists, (place, *place.parents)), place)
        return shutil.disk_usage(existing).free < _LITTLE_SPACE
    except OSError:
        return False


def full_temporary_folder() -> Path | None:
    """Returns the folder for temporary files, if its disk is full."""
    try:
        folder = Path(tempfile.gettempdir())
    except FileNotFoundError:  # Python has found none that takes a file
        return None
    return folder if _has_no_space(folder) else None


@contextmanager
def reporting_full_disk(place: Path) -> Iterator[None]:
    """Turns a full disk into DiskFull, for work that writes to this place and temporary files."""
    try:
        yield
    except OSError as error:
        if not is_disk_full(error):
            raise
        # A failed write does not name its file.
        elsewhere = None if _has_no_space(place) else full_temporary_folder()
        raise DiskFull.at(elsewhere or place) from None
