"""Finding and ending the processes that a process has started."""

import ctypes
import os
import signal
import sys
import time
from contextlib import suppress

import psutil

IS_LINUX = sys.platform == "linux"
_SET_PARENT_DEATH_SIGNAL, _SET_CHILD_SUBREAPER = 1, 36
_TRACKER_SECONDS, _ENDING_SECONDS = 1.0, 5.0


def adopt_orphans() -> None:
    """On Linux, a descendant whose parent has ended now becomes this process's child."""
    if IS_LINUX:
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def end_with_parent() -> None:
    if IS_LINUX:
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL, 0, 0, 0)


def children_of(pid: int) -> set[int]:
    if IS_LINUX:
        with suppress(OSError):  # psutil would look at every process of the machine
            found: set[int] = set()
            for thread in os.listdir(f"/proc/{pid}/task"):
                with open(f"/proc/{pid}/task/{thread}/children", "rb", buffering=0) as listing:
                    found.update(map(int, listing.readall().split()))
            return found
    return {child.pid for child in psutil.Process(pid).children()}


def helper_processes() -> set[int]:
    """Returns what a kept process has started: its children, and those its keeper has adopted."""
    return children_of(os.getpid()) | children_of(os.getppid())


def _is_resource_tracker(pid: int) -> bool:
    with suppress(psutil.Error):
        return "resource_tracker" in " ".join(psutil.Process(pid).cmdline())
    return False


def end_children() -> None:
    """Kills this process's children, and each further one that it adopts meanwhile."""
    start = time.monotonic()
    while (waited := time.monotonic() - start) < _ENDING_SECONDS:
        try:
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        except ChildProcessError:
            return
        for pid in children_of(os.getpid()):
            # multiprocessing's tracker ends by itself, once it has freed its semaphores.
            if waited > _TRACKER_SECONDS or not _is_resource_tracker(pid):
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)
        time.sleep(0.001)
