"""Telling file names that no other trial would choose from fixed ones.

A model that passes data through a fixed file must run alone. The `FileTracker` asks `PrivateNames`
whether a name is fixed.
"""

import os
import re
from collections import deque

from defarm.system.paths import change_time

_FIRST = 200
_LATEST = 1000


class PrivateNames:
    """Names that no other trial would choose. The first may be in use for good, so they stay."""

    def __init__(self, first: set[str]) -> None:
        self._first = first
        self._latest = deque[str](maxlen=_LATEST)

    def __contains__(self, path: str) -> bool:
        """Says whether a part of the path is named by tempfile, by uuid or after this process."""
        names = {*path.split(os.sep), *re.findall(r"(?=([0-9a-f]{8}))", path)}
        if str(os.getpid()) in re.findall(r"\d+", path) or names & self._first:
            return True
        return not names.isdisjoint(self._latest)

    def add(self, name: str) -> None:
        if len(self._first) < _FIRST:
            self._first.add(name)
        else:
            self._latest.append(name)


def is_older_than(path: str, time: int) -> bool:
    """Says whether the file, or the link itself, has not changed since this `file_time`."""
    try:
        found = os.lstat(path)
    except (OSError, ValueError):
        return False
    return max(found.st_mtime_ns, change_time(found)) < time
