"""Looking for the files that a record's patterns match, with a limit on the work.

A record may come from someone else, and its pattern may cover a whole disk.
"""

import fnmatch
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from defarm.usercode.provenance.digests import listing_digest
from defarm.usercode.provenance.record import name_of, path_of
from defarm.usercode.snapshot import expand

MOST_ENTRIES = 200_000  # for all patterns together
_DEEPEST = 100  # glob recurses, and a loop of links has no bottom


class _TooWide(Exception):
    pass


class Search:
    """Its two searches remember their answers, and give None where they would go too far."""

    def __init__(self, job_folder: str) -> None:
        self._folder = job_folder
        self._left = MOST_ENTRIES
        self.listing_digest = cache(self._listing_digest)
        self.declared_files = cache(self._declared_files)

    def _spend(self, count: int = 1) -> None:
        self._left -= count
        if self._left < 0:
            raise _TooWide

    def _entries(self, folder: str) -> Iterator[os.DirEntry[str]]:
        self._spend()
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                self._spend()
                yield entry

    def _folders_from(self, level: list[str]) -> Iterator[str]:
        """Yields these folders and those below them, as `**` does."""
        for _ in range(_DEEPEST):
            yield from level
            entries = (entry for folder in level for entry in self._entries(folder))
            level = [e.path for e in entries if e.name[0] != "." and os.path.isdir(e)]
        if level:
            raise _TooWide

    def _rehearse(self, pattern: str) -> None:
        """Goes wherever glob would, which cannot be stopped, and raises if that is too far."""
        path = Path(pattern)
        places = [os.path.join(self._folder, path.anchor)]
        parts = path.parts[1:] if path.anchor else path.parts
        if pattern.count("/") + pattern.count(os.sep) > 2 * _DEEPEST:
            raise _TooWide
        for part in parts:
            if part == "**":
                places = list(self._folders_from(places))
            elif re.search(r"[*?[]", part):
                entries = (entry for place in places for entry in self._entries(place))
                seen = (entry for entry in entries if entry.name[0] != "." or part[0] == ".")
                places = [entry.path for entry in seen if fnmatch.fnmatch(entry.name, part)]
            else:
                self._spend(max(len(places) - 1, 0))  # a plain path costs nothing
                places = [os.path.join(place, part) for place in places]

    def _listing_digest(self, pattern: str) -> str | None:
        with suppress(_TooWide):
            self._rehearse(os.path.expanduser(pattern))
            return listing_digest(pattern, self._folder)
        return None

    def _declared_files(self, declared: str) -> list[str] | None:
        """Returns the names of the files that a declared file, folder or pattern stands for."""
        with suppress(_TooWide, RecursionError):
            pattern = path_of(declared, self._folder)
            found = []
            self._rehearse(re.sub(r"\*+", "*", pattern))  # here `**` is no more than `*`
            for path in expand([pattern]):
                self._spend()
                found.append(path)
            return [name_of(path, self._folder) for path in found if os.path.isfile(path)]
        return None
