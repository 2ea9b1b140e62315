"""Starting a child process that ends together with everything that it has started."""

import atexit
import codecs
import os
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from defarm.system.fork_server import INTERRUPT, KILL, STARTED, Descriptors, Launch, send_launch
from defarm.system.threads import THREAD_COUNTS

_SERVER = (
    "import sys; sys.path[:] = sys.argv[3:]; from defarm.system.fork_server import serve; "
    "serve(int(sys.argv[1]), int(sys.argv[2]))"
)
# Python and the libraries in the fork server read variables with these prefixes only as they load.
_READ_AT_START = (
    *("PYTHON", "LD_", "DYLD_", "LC_", "LANG", "TZ", "TMP", "TEMP", "XDG_CACHE", "DEFARM_CACHE"),
    *("NUMBA_", "NPY_", "NUMPY_", "SCIPY_", "OPENBLAS_", "MKL_", "OMP_"),
)
# Or a child's new BLAS threads would spin, idle, for longer than a quick trial takes.
_BRIEF_SPINNING = {"OPENBLAS_THREAD_TIMEOUT": "20"}


def _environment() -> dict[str, str]:
    return {"PYTHONHASHSEED": "0"} | os.environ  # with one hash seed, sets have one order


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
        self._process, self._lock = None, threading.RLock()

    def stop(self) -> None:
        """Its children go on, as their keepers do not need it."""
        with self._lock:
            if self._process:
                self._process.kill()
                self._process.wait()
                self._socket.close()
                self._process = None

    def start(self) -> None:
        environment = _BRIEF_SPINNING | _environment() | dict.fromkeys(THREAD_COUNTS, "1")
        settings = {k: v for k, v in environment.items() if k.startswith(_READ_AT_START)}
        with self._lock:
            if self._process and self._process.poll() is None and settings == self._settings:
                return
            self.stop()
            self._socket, theirs = socket.socketpair()
            words = [str(theirs.fileno()), str(os.getpid()), *map(os.path.abspath, sys.path)]
            with theirs:
                self._settings = settings
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _SERVER, *words],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    env=environment,
                    start_new_session=True,
                )

    def launch(self, launch: Launch, descriptors: Descriptors) -> None:
        with self._lock:
            self.start()
            send_launch(self._socket, launch, descriptors)


_server = _ForkServer()
atexit.register(_server.stop)
os.register_at_fork(after_in_child=_server.forget)


def _relay(descriptor: int) -> None:
    """Copies a child's output to sys.stderr, which may be a notebook's cell or a progress bar's."""
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    with open(descriptor, "rb", buffering=0) as output:
        while written := output.read(65536):
            with suppress(OSError, ValueError):
                sys.stderr.write(decoder.decode(written))
                sys.stderr.flush()


class Child:
    """A Python process that runs `main(requests, replies, log)` on three file descriptors.

    variables: for its environment, which otherwise is this process's.
    prepare: loads what it needs, once for all later children too.
    shows_output: what it prints goes to sys.stderr.
    has_input: it reads this process's standard input, as a debugger must.
    """

    def __init__(
        self,
        main: Callable[[int, int, int], None],
        variables: dict[str, str],
        prepare: Callable[[], Any] | None = None,
        shows_output: bool = True,
        has_input: bool = False,
    ) -> None:
        self._log = tempfile.TemporaryFile(prefix="defarm-stack-")  # noqa: SIM115
        self._control, keepers_end = socket.socketpair()
        self._heard = b""
        self._relay: threading.Thread | None = None
        with ExitStack() as theirs:
            theirs.enter_context(keepers_end)
            stdin = output = theirs.enter_context(open(os.devnull, "r+b")).fileno()
            (requests, to_child), (from_child, replies) = os.pipe(), os.pipe()
            self.requests, self.replies = os.fdopen(to_child, "wb"), os.fdopen(from_child, "rb")
            theirs.callback(os.close, requests)
            theirs.callback(os.close, replies)
            if has_input and sys.__stdin__ and not sys.__stdin__.closed:
                stdin = 0
            if shows_output:
                shown, output = os.pipe()
                theirs.callback(os.close, output)
                self._relay = threading.Thread(target=_relay, args=[shown], daemon=True)
                self._relay.start()
            launch = Launch(main, prepare, _environment() | variables, os.getcwd(), sys.path)
            given = (requests, replies, self._log.fileno(), stdin, output, keepers_end.fileno())
            _server.launch(launch, Descriptors(*given))

    def interrupt(self) -> None:
        """Does to the child and its programs what Ctrl-C at a terminal would."""
        with suppress(OSError):
            self._control.send(INTERRUPT)

    def kill(self) -> None:
        """It may be called from any thread."""
        with suppress(OSError):
            self._control.send(KILL)

    def _wait(self, seconds: float) -> bool:
        """Listens to the keeper, and says whether it has ended."""
        self._control.settimeout(seconds)
        try:
            while said := self._control.recv(16):
                self._heard += said
                if said.endswith(b"\n"):
                    break
        except (TimeoutError, BlockingIOError):
            return False
        except OSError:
            pass
        return True

    def end(self, seconds: float) -> tuple[int | None, str]:
        """Gives the child so long to end by itself. Returns its exit status, if known, and log."""
        with suppress(OSError):
            self.requests.close()
        if not self._wait(seconds):
            self.kill()
            if not self._heard:  # the server is still preparing for it
                _server.stop()
            self._wait(10)
        status = self._heard.removeprefix(STARTED)
        if self._relay and status:
            self._relay.join(2)
        self.replies.close()
        self._control.close()
        with self._log as log:
            log.seek(0)
            return int(status) if status else None, log.read().decode(errors="replace")
