"""On Linux, the process from which children are forked, so that each has its libraries loaded.

It runs none of a user's code. For each child it forks a keeper, which forks the child.
"""

import atexit
import gc
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from defarm.system import descendants, threads
from defarm.system.garbage import without_garbage_collection
from defarm.system.keeper import KeptChild, keep, tidy_up_after_the_owner
from defarm.system.launch import (
    Descriptors,
    Launch,
    base_environment,
    python_command,
    reopen_standard_streams,
)

_LENGTH_BYTES = 8
# Python and the libraries in the fork server read variables with these prefixes only as they load.
_READ_AT_START = tuple(
    """PYTHON LD_ DYLD_ LC_ LANG TZ TMP TEMP XDG_CACHE DEFARM_CACHE
    NUMBA_ NPY_ NUMPY_ SCIPY_ OPENBLAS_ MKL_ OMP_""".split()
)
# Or a child's new BLAS threads would spin, idle, for longer than a quick trial takes.
_BRIEF_SPINNING = {"OPENBLAS_THREAD_TIMEOUT": "20"}


class _ForkServer:
    """This process's line to its fork server, which it starts when a child is first needed."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._socket: socket.socket
        self._settings: dict[str, str] = {}
        self._lock = threading.RLock()

    def forget(self) -> None:
        """A fork of this process needs a server of its own."""
        if self._process:
            self._process.returncode = 0
            self._socket.close()
        self._process = None
        self._lock = threading.RLock()

    def stop(self) -> None:
        """Its children go on, as their keepers do not need it."""
        with self._lock:
            if self._process:
                self._process.kill()
                self._process.wait()
                self._socket.close()
                self._process = None

    def start(self) -> None:
        environment = (
            _BRIEF_SPINNING | base_environment() | dict.fromkeys(threads.THREAD_COUNTS, "1")
        )
        settings = {k: v for k, v in environment.items() if k.startswith(_READ_AT_START)}
        with self._lock:
            if self._process and self._process.poll() is None and settings == self._settings:
                return
            self.stop()
            self._socket, theirs = socket.socketpair()
            with theirs:
                self._settings = settings
                self._process = subprocess.Popen(
                    python_command(__name__, "serve", theirs.fileno(), os.getpid()),
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    env=environment,
                    start_new_session=True,
                )

    def launch(self, launch: Launch, descriptors: list[int]) -> None:
        message = pickle.dumps(launch)
        with self._lock:
            self.start()
            socket.send_fds(self._socket, [len(message).to_bytes(_LENGTH_BYTES)], descriptors)
            self._socket.sendall(message)


_server = _ForkServer()
atexit.register(_server.stop)
os.register_at_fork(after_in_child=_server.forget)


class ForkedChild(KeptChild):
    def __init__(self, launch: Launch, given: Descriptors) -> None:
        super().__init__()
        with self.keepers_end as control:
            _server.launch(launch, [*given, control.fileno()])

    def kill(self) -> None:
        if not self.has_started():  # the server is still preparing for it, and may be compiling
            _server.stop()
        super().kill()


def _launches(owner: socket.socket) -> Iterator[tuple[bytes, list[int]]]:
    while True:
        length, given, _, _ = socket.recv_fds(owner, _LENGTH_BYTES, len(Descriptors._fields) + 1)
        if not length:
            return
        yield owner.recv(int.from_bytes(length), socket.MSG_WAITALL), given


def _become_child(launch: Launch, given: Descriptors, control: int) -> None:
    os.setsid()
    descendants.end_with_parent()
    for source, target in ((given.stdin, 0), (given.output, 1), (given.output, 2)):
        os.dup2(source, target)
    for descriptor in (given.stdin, given.output, control):
        os.close(descriptor)
    reopen_standard_streams()
    for descriptor in (given.requests, given.replies, given.log):
        os.set_inheritable(descriptor, False)
    for name in os.environ.keys() - launch.environment.keys():
        del os.environ[name]
    os.environ.update(launch.environment.items() - os.environ.items())
    with suppress(OSError):
        os.chdir(launch.folder)
    sys.path[:] = launch.path
    threads.follow_environment()
    launch.main(given.requests, given.replies, given.log)


def _become_keeper(launch: Launch, received: list[int], server: socket.socket, owner: int) -> None:
    server.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    descendants.adopt_orphans()
    *given, control = received
    child = _fork(_become_child, launch, Descriptors(*given), control)
    for descriptor in given:
        os.close(descriptor)
    keep(child, control, owner)


def _fork(function: Callable[..., None], *arguments: object) -> int:
    """Runs the function in a new process, and returns that process's id."""
    if pid := os.fork():
        return pid
    try:
        function(*arguments)
        os._exit(0)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


@contextmanager
def _ending_with(owner: int) -> Iterator[None]:
    """Kernels may compile for a minute, and nobody reads the owner's socket meanwhile."""

    def look(*_: object) -> None:
        if os.getppid() != owner:
            os._exit(0)

    signal.signal(signal.SIGALRM, look)
    signal.setitimer(signal.ITIMER_REAL, 0.5, 0.5)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)


def serve(descriptor: str, parent: str) -> None:
    """Forks a keeper for each launch, until the owner has gone."""
    server = socket.socket(fileno=int(descriptor))
    owner = int(parent)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that keepers leave no zombies
    for pickled, given in _launches(server):
        with without_garbage_collection(), _ending_with(owner):
            launch: Launch = pickle.loads(pickled)
            with suppress(Exception):  # the child will meet the same error, and report it
                if launch.prepare:
                    launch.prepare()
            threads.find_libraries()
            gc.freeze()  # or a collection would make each child copy every page
        _fork(_become_keeper, launch, given, server, owner)
        for each in given:
            os.close(each)
    tidy_up_after_the_owner()
    os._exit(0)
