"""Ending whatever users' code has started, also once it has left its parent and its session.

Such processes are known by a mark that no fork, exec or change of environment takes off: the value
of a resource limit that Linux keeps but has not enforced since 2003.
"""

import itertools
import os
import secrets
import select
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

if sys.platform == "linux":
    import resource

_LIMIT_ON_LOCKS = 10
_SERIAL_BITS = 28
_GUARD = (
    "import sys; sys.path[:] = sys.argv[3:]; "
    "import defarm.usercode.process.processes as p; p.keep_guard()"
)


def new_family(first: int = 0) -> range:
    """The marks that one process gives out."""
    first = first or (2**33 + secrets.randbits(33)) << _SERIAL_BITS
    return range(first, first + 2**_SERIAL_BITS)


def _marked(marks: range) -> Iterator[int]:
    if sys.platform != "linux":
        return
    for name in os.listdir("/proc"):
        with suppress(OSError):
            if name.isdigit() and resource.prlimit(int(name), _LIMIT_ON_LOCKS)[0] in marks:
                # multiprocessing's tracker ends by itself, once it has tidied up.
                command = Path(f"/proc/{name}/cmdline").read_bytes()
                state = Path(f"/proc/{name}/stat").read_bytes().rpartition(b") ")[2][:1]
                if state != b"Z" and b"resource_tracker" not in command:
                    yield from {int(name)} - {os.getpid()}


def end_marked(marks: range) -> bool:
    """Says whether there were any."""
    found, deadline = False, time.monotonic() + 2
    while (living := list(_marked(marks))) and time.monotonic() < deadline:
        found = True
        for pid in living:
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.005)
    return found


class Family:
    """What this process's own code starts. A guard ends all of it if this process is killed."""

    def __init__(self) -> None:
        self.marks = new_family()
        self._serials = itertools.count()
        self._guard: subprocess.Popen[bytes] | None = None

    def new_mark(self) -> range:
        first = next(self._serials) % len(self.marks)
        return self.marks[first : first + 1]

    @contextmanager
    def marking(self, mark: range) -> Iterator[None]:
        if sys.platform != "linux":
            yield
            return
        if self._guard is None:
            words = map(str, (os.getpid(), self.marks.start, *sys.path))
            quiet = subprocess.DEVNULL
            self._guard = subprocess.Popen(
                [sys.executable, "-P", "-c", _GUARD, *words],
                stdin=quiet,
                stdout=quiet,
                stderr=quiet,
                start_new_session=True,
            )
        usual = resource.getrlimit(_LIMIT_ON_LOCKS)
        with suppress(ValueError, OSError):
            resource.setrlimit(_LIMIT_ON_LOCKS, (mark.start, usual[1]))
        try:
            yield
        finally:
            resource.setrlimit(_LIMIT_ON_LOCKS, usual)

    def dismiss_guard(self) -> None:
        if self._guard:
            self._guard.kill()
            self._guard.wait()
            self._guard = None


FAMILY = Family()


def keep_guard() -> None:
    from defarm.usercode.process.rooms import leave_rooms

    parent, first = map(int, sys.argv[1:3])
    ended = []
    with suppress(OSError, AttributeError):  # else it is noticed a little later
        ended.append(os.pidfd_open(parent))
    while os.getppid() == parent and not select.select(ended, [], [], 0.2)[0]:
        pass
    end_marked(new_family(first))
    leave_rooms()
    time.sleep(0.3)  # a killed worker holds its rooms a little longer than its child lives
    leave_rooms()
