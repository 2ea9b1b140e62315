"""Learning what other programs write, by looking at the folders between a model's first calls."""

import os
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from defarm.locality import nearby
from defarm.usercode.provenance.digests import Stamp, stamp_of

LOOKS = 3
_COMPARED_BYTES = 1_000_000


class Survey:
    """What changes at every call is the model's. A person does not save a file so regularly."""

    def __init__(self) -> None:
        self.looks = 0
        self.first: dict[str, Stamp] = {}  # each file, before the model could write it
        self._folders: list[str] = []
        self._files: list[str] = []
        self._stamps: dict[str, Stamp] = {}
        self._tops: dict[str, tuple[int, int]] = {}
        self._contents: dict[str, bytes] = {}
        self._changes: Counter[str] = Counter()
        self._rewrites: Counter[str] = Counter()
        self._fresh: list[set[str]] = []  # for each look, what was made or rewritten
        self._churn: Counter[str] = Counter()

    def include(self, folders: Iterable[str] = (), files: Iterable[str] = ()) -> None:
        folders = [path for path in dict.fromkeys(folders) if path not in self._folders]
        files = [path for path in files if path not in self._files]
        self._folders += folders
        self._files += files
        stamps = _stamps(folders, files)
        self.first, self._stamps = stamps | self.first, stamps | self._stamps
        self._tops |= _tops(folders)

    def look(self) -> None:
        self.looks += 1
        self._fresh.append(set())
        stamps = _stamps(self._folders, self._files)
        tops = _tops(self._folders)
        for path, stamp in stamps.items():
            if (before := self._stamps.get(path)) != stamp:
                self._changes[path] += 1
                has_grown = self._has_grown(path, before, stamp)
                if not has_grown:
                    self._rewrites[path] += 1
                if not (before and has_grown):
                    self._fresh[-1].add(path)
        for folder, (changed, count) in tops.items():
            before_changed, before_count = self._tops.get(folder, (changed, count))
            if changed != before_changed and count <= before_count:
                self._churn[folder] += 1
        self._stamps = stamps
        self._tops = tops

    def _has_grown(self, path: str, before: Stamp | None, now: Stamp) -> bool:
        """Says whether the file has only grown at its end, as a log does."""
        earlier = self._contents.get(path, b"")
        with suppress(OSError), open(path, "rb") as file:
            self._contents[path] = file.read(_COMPARED_BYTES)
        longer = before is None or (now[0] > before[0] and now[1] == before[1])
        return longer and self._contents.get(path, b"").startswith(earlier)

    def written(self) -> list[str]:
        return [path for path, count in self._changes.items() if count == self.looks > 1]

    def overwritten(self) -> list[str]:
        """Returns the files that each call rewrites; with few looks, all that changed each time."""
        enough = LOOKS - 1 if self.looks >= LOOKS else 0
        always = (path for path, count in self._changes.items() if count == self.looks)
        return [path for path in always if self._rewrites[path] >= enough]

    def numbered(self, named: set[str]) -> list[str]:
        """Returns those of these files that the first call wrote, if each call wrote another."""
        each = [fresh & named for fresh in self._fresh]
        return sorted(each[0]) if len(each) >= LOOKS and all(each) else []

    def churned(self) -> list[str]:
        """Returns the folders in which files come and go between two looks."""
        return [path for path, count in self._churn.items() if count >= max(self.looks - 1, 2)]


def _stamps(folders: list[str], files: list[str]) -> dict[str, Stamp]:
    paths = [*(entry.path for entry in nearby(folders)), *files]
    return {path: stamp for path in paths if (stamp := stamp_of(path))}


def _tops(folders: list[str]) -> dict[str, tuple[int, int]]:
    found = {}
    inner = (entry.path for entry in nearby(folders) if entry.is_dir(follow_symlinks=False))
    for folder in [*folders, *inner]:
        with suppress(OSError):
            found[folder] = os.stat(folder).st_mtime_ns, len(os.listdir(folder))
    return found
