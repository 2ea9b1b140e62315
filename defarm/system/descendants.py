"""Finding and ending the processes that a process has started."""

import ctypes
import os
import signal
import sys
import time
from contextlib import suppress

import psutil

from defarm.system import IS_LINUX

KEEPER_VARIABLE = "DEFARM_KEEPER"  # where orphans cannot be adopted, they are known by this
_SET_PARENT_DEATH_SIGNAL = 1
_SET_CHILD_SUBREAPER = 36
_TRACKER_SECONDS = 1.0
_ENDING_SECONDS = 5.0


def adopt_orphans() -> None:
    """On Linux, makes each descendant whose parent has ended a child of this process."""
    ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def end_with_parent() -> None:
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL, 0, 0, 0)


def _children_of(pid: int) -> set[int]:
    if IS_LINUX:
        with suppress(OSError):  # psutil would look at every process of the machine
            found: set[int] = set()
            for thread in os.listdir(f"/proc/{pid}/task"):
                with open(f"/proc/{pid}/task/{thread}/children", "rb", buffering=0) as listing:
                    found.update(map(int, listing.readall().split()))
            return found
    return {child.pid for child in psutil.Process(pid).children()}


def _marked(keeper: int, child: int) -> set[psutil.Process]:
    """Returns the processes in the child's session, and those that have its environment."""
    found = set()
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            process = psutil.Process(pid)
            if os.getsid(pid) == child or process.environ().get(KEEPER_VARIABLE) == str(keeper):
                found.add(process)
    return found


def _in_this_session() -> set[int]:
    found = set()
    for pid in psutil.pids():
        with suppress(OSError):
            if os.getsid(pid) == os.getpid():
                found.add(pid)
    return found


def helper_processes() -> set[int]:
    """Returns the running processes that this one, a model's, has started."""
    if sys.platform == "win32":
        from defarm.system.windows import processes_in_this_job

        return processes_in_this_job() or _children_of(os.getpid())
    others = _children_of(os.getppid()) if IS_LINUX else _in_this_session()
    return _children_of(os.getpid()) | others


def _may_be_killed(pid: int, waited: float) -> bool:
    """multiprocessing's tracker ends by itself, once it has freed its semaphores."""
    with suppress(psutil.Error):
        is_tracker = "resource_tracker" in " ".join(psutil.Process(pid).cmdline())
        return waited > _TRACKER_SECONDS or not is_tracker
    return True


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


class Descendants:
    """Those of a keeper's child. On Linux the keeper adopts them; elsewhere it has to look."""

    def __init__(self, child: int) -> None:
        self._child = child
        self._known: set[psutil.Process] = set()

    def look(self) -> None:
        if not IS_LINUX:
            found = psutil.Process().children(recursive=True)
            self._known = {*filter(_is_running, self._known), *found}

    def _remaining(self) -> set[int]:
        if not IS_LINUX:
            self._known |= _marked(os.getpid(), self._child)
            return {process.pid for process in self._known if _is_running(process)}
        try:
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        except ChildProcessError:
            return set()
        return _children_of(os.getpid())

    def end(self) -> None:
        """Kills them all, and each further one that turns up meanwhile."""
        start = time.monotonic()
        while (waited := time.monotonic() - start) < _ENDING_SECONDS and (
            left := self._remaining()
        ):
            for pid in left:
                if _may_be_killed(pid, waited):
                    with suppress(OSError):
                        os.kill(pid, signal.SIGKILL)
            time.sleep(0.001)
