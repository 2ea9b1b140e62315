"""Reading, writing and locking the files in defarm's cache.

Whatever is there can be made again. So a cache that is damaged, full, read-only or gone costs
time and nothing else: none of these functions raises an error for it.
"""

import logging
import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from defarm.caches import user_cache
from defarm.locks import Lock

LOCK_SECONDS = 120
_CHECKSUM_BYTES = 4
_reported: set[Path] = set()  # the caches that this process has warned of


def _checksum(path: Path, content: bytes) -> bytes:
    """Covers the name too, so that one file cannot stand in for another."""
    of_name = zlib.crc32(os.fsencode(path.name))
    return zlib.crc32(content, of_name).to_bytes(_CHECKSUM_BYTES)


def read_checked(path: Path) -> bytes | None:
    """Returns what `write_checked` has put there, or None if that is missing or damaged."""
    try:
        with open(path, "rb") as file:
            checksum = file.read(_CHECKSUM_BYTES)
            content = file.read()
    except OSError:
        return None
    return content if checksum == _checksum(path, content) else None


def write_checked(path: Path, content: bytes) -> None:
    """Writes the content with a checksum, if the cache will take it."""
    write_whole(path, _checksum(path, content) + content)


def write_whole(path: Path, content: bytes) -> bool:
    """Says whether the file could be written. No reader ever sees a part of it."""
    temporary = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(content)
        os.replace(temporary, path)
    except OSError as error:
        _warn_once(error)
        return False
    finally:
        with suppress(OSError):
            temporary.unlink()
    return True


def _warn_once(error: OSError) -> None:
    """Logs it, since a warning would become an error under a model's own filters."""
    cache = user_cache()
    if cache not in _reported:
        _reported.add(cache)
        logging.getLogger("defarm").warning(
            f"Warning: cannot write to the cache {cache} ({error.strerror}). What it lacks is "
            "made again by each process, which is slow. DEFARM_CACHE_DIR can name another folder."
        )


@contextmanager
def taking_turns(lock_file: Path) -> Iterator[None]:
    """Lets one process make a file while the others wait for it.

    The lock only saves work. If it cannot be had, or its holder hangs, the block runs without it.
    """
    lock = Lock(lock_file)
    is_held = False
    with suppress(OSError):
        lock_file.parent.mkdir(parents=True, exist_ok=True)
        is_held = lock.acquire(LOCK_SECONDS)
    try:
        yield
    finally:
        if is_held:
            with suppress(OSError):
                lock.release()
