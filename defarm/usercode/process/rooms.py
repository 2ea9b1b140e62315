"""Temporary folders that a machine's processes share, and that go when the last of them has."""

import os
import shutil
import socket
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from defarm.errors import DefarmError
from defarm.usercode.provenance.digests import digest_of

if sys.platform != "win32":
    import fcntl

_held: dict[str, tuple[Path, int]] = {}


def _prefix() -> str:
    owner = f"{socket.gethostname()} {os.getuid() if os.name == 'posix' else ''}"
    return f"defarm-{digest_of([owner.encode()])[:6]}-"


def room(name: str) -> Path:
    """The folder of this name, which stays until this process ends or leaves."""
    while name not in _held:
        path = Path(tempfile.gettempdir(), _prefix() + name).resolve()
        path.mkdir(0o700, exist_ok=True)
        if sys.platform == "win32":
            return path
        with suppress(FileNotFoundError):  # another process has just swept it away
            descriptor = os.open(path, os.O_RDONLY)
            if os.fstat(descriptor).st_uid != os.getuid():
                raise DefarmError(f"{path} belongs to another user; set TMPDIR to your own folder")
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_SH)
            if os.fstat(descriptor).st_nlink:
                _held[name] = path, descriptor
            else:
                os.close(descriptor)
    return _held[name][0]


def remove(folder: str | Path) -> None:
    """With whatever a program has made read-only in it."""
    shutil.rmtree(folder, ignore_errors=True)
    for top, inner, _ in os.walk(folder):
        for path in (top, *(os.path.join(top, name) for name in inner)):
            with suppress(OSError):
                if not os.path.islink(path):
                    os.chmod(path, 0o700)
    shutil.rmtree(folder, ignore_errors=True)


def leave_rooms() -> None:
    """Also removes those that killed processes have left."""
    while _held:
        os.close(_held.popitem()[1][1])
    if sys.platform != "win32":
        for path in Path(tempfile.gettempdir()).glob(f"{_prefix()}*"):
            with suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    if os.fstat(descriptor).st_uid == os.getuid():
                        remove(path)
                finally:
                    os.close(descriptor)
