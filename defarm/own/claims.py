"""Noticing another defarm command on this machine that passes data through the same file."""

import secrets
from contextlib import suppress

from filelock import FileLock, Timeout

from defarm.own.digests import digest_of
from defarm.own.rooms import room


class Claim:
    """Of two claims that overlap, both learn of it: the later at once, the earlier at its end."""

    def __init__(self, path: str) -> None:
        self._note = room("claims") / digest_of([ascii(path).encode()])
        self._lock, self._token = FileLock(f"{self._note}.lock", timeout=0), secrets.token_hex()
        self._note.write_text(self._token)
        with suppress(Timeout):
            self._lock.acquire()

    def is_contested(self) -> bool:
        return not self._lock.is_locked or self._note.read_text() != self._token

    def release(self) -> None:
        self._lock.release()
