"""The signals that stop a run, and what a process's exit status means."""

import shutil
import signal
import subprocess
from contextlib import suppress
from typing import Any

from defarm.system import IS_WINDOWS

_BREAK = getattr(signal, "SIGBREAK", None)  # Ctrl-Break, on Windows
# With this an owner stops its child. Unlike SIGINT, os.system lets it through.
STOP_SIGNAL = _BREAK or signal.SIGUSR1
USERS_SIGNALS = (signal.SIGINT, signal.SIGTERM, *filter(None, [_BREAK]))
# For Popen: the process is out of reach of a Ctrl-C at the terminal.
DETACHED: dict[str, Any] = {"start_new_session": True}
if IS_WINDOWS:
    DETACHED = {"creationflags": 0x200 | 0x8000000}  # a new process group, with no window

_WINDOWS_CRASHES = {
    0xC0000005: "an access violation",
    0xC00000FD: "a stack overflow",
    0xC0000409: "an abort",
    0xC000013A: "Ctrl-C",
}


def describe_exit(status: int) -> str:
    """Completes "the process ...". A negative status is a signal's number."""
    if status in _WINDOWS_CRASHES:
        return f"was ended by {_WINDOWS_CRASHES[status]} (0x{status:X})"
    if -status in set(signal.Signals):
        return f"was ended by {signal.Signals(-status).name} ({signal.strsignal(-status)})"
    return f"exited with status {status}"


class CtrlCWitness:
    """During `os.system` a process ignores Ctrl-C. Another one in its group ends by it."""

    def __init__(self) -> None:
        echo = None if IS_WINDOWS else shutil.which("cat")
        pipe = subprocess.PIPE
        self._echo = subprocess.Popen([echo], stdin=pipe, stdout=pipe, bufsize=0) if echo else None

    def has_seen_it(self) -> bool:
        if not (self._echo and self._echo.stdin and self._echo.stdout):
            return False
        with suppress(OSError):
            self._echo.stdin.write(b".")
            if self._echo.stdout.read(1):
                return False
        return True

    def close(self) -> None:
        if self._echo:
            with self._echo:
                self._echo.kill()
