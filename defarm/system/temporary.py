"""Temporary folders that a machine's processes share, and that go when the last has let go."""

import hashlib
import os
import shutil
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from defarm.errors import DefarmError

if sys.platform != "win32":
    import fcntl

_held: dict[str, tuple[Path, int]] = {}
_users: list[object] = []
_lock = threading.RLock()


def _prefix() -> str:
    owner = f"{socket.gethostname()} {os.getuid() if os.name == 'posix' else ''}"
    return f"defarm-{hashlib.sha256(owner.encode()).hexdigest()[:6]}-"


def shared_folder(name: str) -> Path:
    """Returns the folder of this name. It stays while this process holds it."""
    with _lock:
        while name not in _held:
            path = Path(tempfile.gettempdir(), _prefix() + name).resolve()
            path.mkdir(0o700, exist_ok=True)
            if sys.platform == "win32":
                return path
            with suppress(FileNotFoundError):  # another process has just swept it away
                _hold(name, path)
        return _held[name][0]


def _hold(name: str, path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    if os.fstat(descriptor).st_uid != os.getuid():
        raise DefarmError(f"{path} belongs to another user; set TMPDIR to your own folder")
    with suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_SH)
    if os.fstat(descriptor).st_nlink:
        _held[name] = path, descriptor
    else:
        os.close(descriptor)


@contextmanager
def holding_shared_folders() -> Iterator[None]:
    """Lets go of this process's folders when the last such block, in any thread, has ended."""
    _users.append(user := object())
    try:
        yield
    finally:
        with _lock:
            _users.remove(user)
            if _held and not _users:
                while _held:
                    os.close(_held.popitem()[1][1])
                remove_abandoned_folders()


def remove_folder(folder: str | Path) -> None:
    """Removes it with whatever a program has made read-only in it."""
    shutil.rmtree(folder, ignore_errors=True)
    for top, inner, _ in os.walk(folder):
        for path in (top, *(os.path.join(top, name) for name in inner)):
            with suppress(OSError):
                if not os.path.islink(path):
                    os.chmod(path, 0o700)
    shutil.rmtree(folder, ignore_errors=True)


def remove_abandoned_folders() -> None:
    """Removes the shared folders that no process holds, also those of killed processes."""
    if sys.platform == "win32":
        return
    for path in Path(tempfile.gettempdir()).glob(f"{_prefix()}*"):
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.fstat(descriptor).st_uid == os.getuid():
                    remove_folder(path)
            finally:
                os.close(descriptor)
