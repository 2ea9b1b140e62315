"""The process from which children are forked, so that each starts with its libraries loaded.

It runs none of a user's code. For each child it forks a keeper, which forks the child and outlives
it. However the child or its owner ends, the keeper then ends all that the child has started.
"""

import gc
import os
import pickle
import select
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import psutil

from defarm.system import descendants, threads
from defarm.system.temporary import remove_abandoned_folders

INTERRUPT, KILL = b"i", b"k"  # from the owner to the keeper
STARTED = b"+"  # from the keeper, which at the end sends a line with the exit status
STOP_SIGNAL = getattr(signal, "SIGUSR1", signal.SIGINT)  # unlike SIGINT, os.system lets it through
_LENGTH_BYTES = 8


class Descriptors(NamedTuple):
    """The files that a new child is given."""

    requests: int
    replies: int
    log: int
    stdin: int
    output: int
    control: int  # the keeper's line to the owner


class Launch(NamedTuple):
    main: Callable[[int, int, int], None]  # it gets the first three descriptors
    prepare: Callable[[], Any] | None  # runs in the server, to load what later children need too
    environment: dict[str, str]
    folder: str
    path: list[str]


def send_launch(server: socket.socket, launch: Launch, descriptors: Descriptors) -> None:
    message = pickle.dumps(launch)
    socket.send_fds(server, [len(message).to_bytes(_LENGTH_BYTES)], descriptors)
    server.sendall(message)


def _launches(owner: socket.socket) -> Iterator[tuple[bytes, Descriptors]]:
    while True:
        length, given, _, _ = socket.recv_fds(owner, _LENGTH_BYTES, len(Descriptors._fields))
        if not length:
            return
        yield owner.recv(int.from_bytes(length), socket.MSG_WAITALL), Descriptors(*given)


def _reopen_standard_streams() -> None:
    """Python's objects for them remember what kind of file the server had."""
    text: dict[str, Any] = {"encoding": "utf-8", "errors": "backslashreplace", "closefd": False}
    sys.stdin = sys.__stdin__ = open(0, **text)  # type: ignore[misc]  # noqa: SIM115
    sys.stdout = sys.__stdout__ = open(1, "w", 1, **text)  # type: ignore[misc]  # noqa: SIM115
    sys.stderr = sys.__stderr__ = open(2, "w", 1, **text)  # type: ignore[misc]  # noqa: SIM115


def _become_child(launch: Launch, given: Descriptors) -> None:
    os.setsid()
    descendants.end_with_parent()
    for source, target in ((given.stdin, 0), (given.output, 1), (given.output, 2)):
        os.dup2(source, target)
    for descriptor in (given.stdin, given.output, given.control):
        os.close(descriptor)
    _reopen_standard_streams()
    for descriptor in given[:3]:
        os.set_inheritable(descriptor, False)
    for name in os.environ.keys() - launch.environment.keys():
        del os.environ[name]
    os.environ.update(launch.environment.items() - os.environ.items())
    with suppress(OSError):
        os.chdir(launch.folder)
    sys.path[:] = launch.path
    threads.follow_environment()
    launch.main(given.requests, given.replies, given.log)


def _read_order(control: socket.socket) -> bytes:
    with suppress(OSError):
        return control.recv(1)
    return b""


def _obey(control: socket.socket, child: int, owner: int, owner_is_gone: threading.Event) -> None:
    """Passes the owner's interrupts on, and kills the child when told to or left alone."""
    while True:
        # A fork of the owner may hold the socket open after the owner has gone.
        if select.select([control], [], [], 1.0)[0]:
            order = _read_order(control)
        elif psutil.pid_exists(owner):
            continue
        else:
            order = b""
        if not order:
            owner_is_gone.set()
        with suppress(OSError):
            if order == INTERRUPT:
                os.kill(child, STOP_SIGNAL)
                os.killpg(child, signal.SIGINT)
            else:
                os.kill(child, signal.SIGKILL)
        if order != INTERRUPT:
            return


def _tidy_up_after_the_owner() -> None:
    remove_abandoned_folders()
    time.sleep(0.3)  # a killed process may hold its folders a little longer than its sockets
    remove_abandoned_folders()


def _become_keeper(launch: Launch, given: Descriptors, server: socket.socket, owner: int) -> None:
    server.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    descendants.adopt_orphans()
    child = _fork(_become_child, launch, given)
    for descriptor in given[:-1]:
        os.close(descriptor)
    control, owner_is_gone = socket.socket(fileno=given.control), threading.Event()
    with suppress(OSError):
        control.sendall(STARTED)
    arguments = (control, child, owner, owner_is_gone)
    threading.Thread(target=_obey, args=arguments, daemon=True).start()
    while (ended := os.wait())[0] != child:
        pass
    if not descendants.IS_LINUX:
        with suppress(OSError):
            os.killpg(child, signal.SIGKILL)
    descendants.end_children()
    try:
        is_abandoned = owner_is_gone.is_set()
        control.sendall(b"%d\n" % os.waitstatus_to_exitcode(ended[1]))
    except OSError:
        is_abandoned = True
    if is_abandoned:
        _tidy_up_after_the_owner()


def _fork(function: Callable[..., None], *arguments: Any) -> int:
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


def serve(descriptor: int, owner: int) -> None:
    """Forks a keeper for each launch, until the owner has gone."""
    server = socket.socket(fileno=descriptor)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that keepers leave no zombies
    for pickled, given in _launches(server):
        with _ending_with(owner):
            launch: Launch = pickle.loads(pickled)
            with suppress(Exception):  # the child will meet the same error, and report it
                if launch.prepare:
                    launch.prepare()
            threads.find_libraries()
        gc.freeze()  # or a collection would make each child copy every page
        _fork(_become_keeper, launch, given, server, owner)
        for each in given:
            os.close(each)
    _tidy_up_after_the_owner()
    os._exit(0)
