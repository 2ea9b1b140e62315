"""Keeping two commands from passing data through one fixed file.

The `FileTracker` tells a trial's `TrialClaims` which files the model uses. A trial, or an import,
that finds one of them in use stops before it touches the file. Where two trials began too close
together for that, their `FileClaim`s overlap, and both fail.
"""

import secrets
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from defarm.locks import Lock
from defarm.system.temporary import shared_folder
from defarm.usercode.errors import Abort, FileContested, FileInUse, SharedFile
from defarm.usercode.provenance.digests import digest_of

_MOST_CLAIMS = 20


def _name_of_claims(path: str) -> str:
    return digest_of([ascii(path).encode()])


class FileClaim:
    """A trial's use of a fixed file, until `release`. Of two claims that overlap, both learn of it.

    Each claim holds a lock of its own, which a later one finds held. Each also writes its token
    into one note, which an earlier one finds changed.

    since: the time in nanoseconds from which the trial's programs may have used the file unseen.
    """

    def __init__(self, path: str, since: int | None = None) -> None:
        folder = shared_folder("claims") / _name_of_claims(path)
        folder.mkdir(exist_ok=True)
        self._token = secrets.token_hex()
        self._note = folder / "latest"
        self._lock = Lock(folder / f"{self._token}.claim")
        self._notice = Lock(folder / f"{self._token}.in-use")
        self._turn = Lock(folder / "turn")
        with self._turn:  # so that one of two claims is wholly the earlier
            has_missed_one = since is not None and _is_written_after(self._note, since)
            self._note.write_text(self._token)
            self._has_found_another = has_missed_one or _is_any_held(folder, "*.claim")
            self._lock.acquire(-1)

    def mark_in_use(self) -> None:
        """From now on, `first_in_use` keeps other trials away."""
        with self._turn:
            self._notice.acquire(-1)

    def is_contested(self) -> bool:
        return self._has_found_another or self._note.read_text() != self._token

    def release(self) -> None:
        self._notice.release()
        self._lock.release()


def first_in_use(paths: Iterable[str]) -> str | None:
    in_use = set()
    for folder in {notice.parent for notice in shared_folder("claims").glob("*/*.in-use")}:
        with Lock(folder / "turn"):
            if _is_any_held(folder, "*.in-use"):
                in_use.add(folder.name)
    if not in_use:
        return None
    return next((path for path in paths if _name_of_claims(path) in in_use), None)


def refuse_in_use(abort: Abort, paths: Iterable[str]) -> None:
    if path := first_in_use(paths):
        abort.now(FileInUse.at(path))


def _is_written_after(note: Path, moment: int) -> bool:
    return note.exists() and note.stat().st_mtime_ns > moment


def _is_any_held(folder: Path, pattern: str) -> bool:
    return not all(map(_remove_if_released, folder.glob(pattern)))


def _remove_if_released(claim: Path) -> bool:
    """Says whether the claim's trial has ended, or its process has."""
    lock = Lock(claim)
    if not lock.acquire(0):
        return False
    lock.release()
    with suppress(OSError):  # on Windows, its holder may not have closed it yet
        claim.unlink()
    return True


class TrialClaims:
    """One trial's claims. It fails if it passes data through a file that another has claimed."""

    def __init__(self, abort: Abort, is_alone: bool) -> None:
        self._abort = abort
        self._is_alone = is_alone
        self._held: dict[str, FileClaim] = {}
        self._passed_through: list[str] = []
        self._first_program_at: int | None = None

    def before_program(self, within_reach: Iterable[str]) -> None:
        """Nobody can tell beforehand which of these files the program will write."""
        refuse_in_use(self._abort, (path for path in within_reach if path not in self._held))
        if self._first_program_at is None:
            self._first_program_at = time.time_ns()

    def before_overwriting(self, path: str) -> None:
        """Claims it now, so that another command knows before it can read what is written."""
        if path not in self._held and len(self._held) < _MOST_CLAIMS:
            refuse_in_use(self._abort, [path])
            self._held[path] = FileClaim(path)

    def passes_through(self, path: str) -> None:
        if path not in self._passed_through and len(self._passed_through) < _MOST_CLAIMS:
            if path not in self._held:
                self._held[path] = FileClaim(path, since=self._first_program_at)
            self._passed_through.append(path)
            if self._is_alone:  # or it would keep its own command's trials away
                self._held[path].mark_in_use()
        if not self._is_alone:
            self._abort.now(SharedFile(path))

    def refuse_contested(self) -> None:
        for path in self._passed_through:
            if self._held[path].is_contested():
                self._abort.now(FileContested.at(path))

    def after_calls(self) -> None:
        """At the trial's end, a cache would have lent the values to other trials already."""
        if self._is_alone:
            self.refuse_contested()
        elif self._held:  # an evaluator may now lie idle, while its trial starts again alone
            self.release()

    def release(self) -> None:
        self._passed_through.clear()
        while self._held:
            _, claim = self._held.popitem()
            claim.release()
