"""Noticing another defarm command on this machine that passes data through the same file."""

import secrets

from defarm.locks import Lock
from defarm.usercode.process.rooms import room
from defarm.usercode.provenance.digests import digest_of


class Claim:
    """Of two claims that overlap, both learn of it: the later at once, the earlier at its end."""

    def __init__(self, path: str) -> None:
        self._note = room("claims") / digest_of([ascii(path).encode()])
        self._lock, self._token = Lock(f"{self._note}.lock"), secrets.token_hex()
        self._note.write_text(self._token)
        self._is_first = self._lock.acquire(0)

    def is_contested(self) -> bool:
        return not self._is_first or self._note.read_text() != self._token

    def release(self) -> None:
        self._lock.release()
