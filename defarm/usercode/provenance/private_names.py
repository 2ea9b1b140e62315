"""Telling file names that no other trial would choose from those that it might."""

import os
import re
from collections import deque

from defarm.usercode.code import Code
from defarm.usercode.process.place import Place

_URANDOM = os.urandom
_FIRST, _LATEST = 200, 1000


class PrivateNames:
    """Of the names that it learns, the first may be in use for good. Then the latest are enough."""

    def __init__(self, code: Code, place: Place, first: set[str]) -> None:
        self._known_folders, self._place = (code.job_folder, code.working_folder), place
        self._first, self._latest = first, deque[str](maxlen=_LATEST)

    def __contains__(self, path: str) -> bool:
        """Whether it is in scratch, or named by tempfile, by uuid or after this process."""
        if self._place.is_scratch(path):
            return True
        rest = self._place.original(path)
        for known in self._known_folders:
            rest = rest.removeprefix(known)
        names = {*rest.split(os.sep), *re.findall(r"(?=([0-9a-f]{8}))", rest)}
        if str(os.getpid()) in re.findall(r"\d+", rest) or names & self._first:
            return True
        return not names.isdisjoint(self._latest)

    def add(self, name: str) -> None:
        if len(self._first) < _FIRST:
            self._first.add(name)
        else:
            self._latest.append(name)

    def urandom(self, size: int) -> bytes:
        """In place of os.urandom, to know a uuid when it turns up in a path."""
        drawn = _URANDOM(size)
        self.add(drawn[:4].hex())
        return drawn
