"""Python's audit events about files and programs, as far as users' code causes them."""

import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from types import FrameType
from typing import Any, Protocol

import numba

from defarm.locality import PACKAGE, is_local, is_systems
from defarm.patching import replaced

_CALLERS = tuple(
    os.path.join(PACKAGE, "usercode", *name.split("/"))
    for name in (
        "calling/objective.py",
        "calling/signatures.py",
        "calling/algorithm.py",
        "process/libraries.py",
    )
)
_LIBRARY = os.path.dirname(os.__file__)
_STANDARD_MACHINERY = ("traceback.py", "warnings.py", "inspect.py", "pdb.py", "platform.py")
# What these open is no input: sources for a traceback or a compiler, and lists of packages.
_MACHINERY = (
    os.path.join(PACKAGE, ""),
    os.path.join(os.path.dirname(numba.__file__), ""),
    "<frozen importlib._bootstrap>",
    *(os.path.join(_LIBRARY, name) for name in _STANDARD_MACHINERY),
    *(os.path.join(_LIBRARY, *parts) for parts in (("importlib", "metadata"), ("ctypes", "util"))),
)
_WRITING = os.O_WRONLY | os.O_TRUNC | os.O_CREAT
_FORKS = ("os.fork", "os.forkpty")
_PROGRAMS = ("subprocess.Popen", "os.system", "os.posix_spawn")
_PATHS = ("open", "os.rename", "os.remove", "os.listdir", "os.scandir", "tempfile.mkdtemp")
_GLOBS = ("glob.glob", "pathlib.Path.glob", "pathlib.Path.rglob")
_PROBE = "defarm.probe"
_EVENTS = frozenset(
    (*_FORKS, *_PROGRAMS, *_PATHS, *_GLOBS, _PROBE, "ctypes.dlopen", "sqlite3.connect")
)


class Listener(Protocol):
    strangers: set[threading.Thread]  # the threads of the program around it

    def reads(self, path: str, is_relative: bool, may_write: bool) -> None: ...
    def writes(self, path: str, appends: bool) -> None: ...
    def creates_private(self, path: str) -> None: ...
    def probes(self, path: str, is_relative: bool) -> None: ...
    def globs(self, pattern: str) -> None: ...
    def lists(self, folder: str) -> None: ...
    def loads(self, library: str) -> None: ...
    def starts(self, words: list[str], folder: str) -> None: ...


listener: list[Listener | None] = [None]
_thread = threading.local()


@contextmanager
def unheard() -> Iterator[None]:
    before, _thread.busy = getattr(_thread, "busy", False), True
    try:
        yield
    finally:
        _thread.busy = before


def _caller(frame: FrameType | None) -> tuple[bool, bool]:
    """Whether this is the doing of users' code, and whether it is that code's own line."""
    innermost = frame
    while frame:
        file = frame.f_code.co_filename
        if file.startswith(_MACHINERY):
            return file in _CALLERS, False
        if os.path.isabs(file) and is_local(file):
            break
        frame = frame.f_back
    return True, frame is innermost


def _absolute(path: Any) -> str:
    text = os.fsdecode(path)
    if ".." in text:
        return os.path.join(os.path.realpath(os.path.dirname(text)), os.path.basename(text))
    return os.path.abspath(text)


def _words(command: Any) -> list[str]:
    parts = [command] if isinstance(command, str | bytes | os.PathLike) else command
    texts = [os.fsdecode(part) for part in parts]
    split = (word for text in texts for word in re.split(r"""[\s<>|;&='"()]+""", text))
    return [word for word in dict.fromkeys([*split, *texts]) if 0 < len(word) < 1000]


def _tell(hearer: Listener, event: str, arguments: tuple[Any, ...], is_direct: bool) -> None:
    if event in _FORKS:
        return hearer.starts([], os.getcwd())
    if event in _PROGRAMS:
        folder = arguments[2] if event == "subprocess.Popen" else None
        return hearer.starts(_words(arguments[event != "os.system"]), _absolute(folder or "."))
    written = arguments[1 if event == "os.rename" else 0]
    if event in _GLOBS[1:]:
        written = os.path.join(written, "**" if event.endswith("rglob") else "", arguments[1])
    if isinstance(written, int) or written in (None, "", ":memory:"):
        return None
    if event in ("os.rename", "os.remove") and arguments[-1] not in (-1, None):
        return None  # relative to a folder's descriptor
    path = _absolute(
        re.sub(r"^file:|\?.*", "", written) if str(written)[:5] == "file:" else written
    )
    if not is_local(path) or re.match(r"/(proc|sys|dev(?!/shm))/", path):
        return None
    if not is_direct and is_systems(path) and not path.startswith(os.path.join(os.getcwd(), "")):
        return None
    is_relative = not os.path.isabs(written)
    if event == "open":
        mode, flags = arguments[1:]
        if flags & os.O_EXCL:
            hearer.creates_private(path)
        elif flags & _WRITING and not os.path.isdir(path):
            hearer.writes(path, appends=bool(flags & os.O_APPEND))
        if flags & (os.O_WRONLY | os.O_APPEND) == 0 and (mode or os.path.isfile(path)):
            hearer.reads(path, is_relative, may_write=bool(flags & os.O_RDWR))
    elif event in _GLOBS:
        hearer.globs(path)
    elif event == _PROBE:
        hearer.probes(path, is_relative)
    elif event == "sqlite3.connect":
        hearer.reads(path, is_relative, may_write=True)
    elif event == "ctypes.dlopen" and os.path.isfile(path):
        hearer.loads(path)
    elif event == "tempfile.mkdtemp":
        hearer.creates_private(path)
    elif event in ("os.rename", "os.remove"):
        hearer.writes(path, appends=False)
    elif event in ("os.listdir", "os.scandir"):
        hearer.lists(path)
    return None


def _hook(event: str, arguments: tuple[Any, ...], frame: FrameType | None = None) -> None:
    if event in _EVENTS and (hearer := listener[0]) and not getattr(_thread, "busy", False):
        with unheard(), suppress(TypeError, ValueError, OSError):  # the call itself will say
            if threading.current_thread() not in hearer.strangers:
                is_users, is_direct = _caller(frame or sys._getframe(1))
                if is_users:
                    listing = event in ("os.listdir", "os.scandir") and arguments[0] is None
                    _tell(hearer, event, (".",) if listing else arguments, is_direct)


def _reporting(function: Callable[..., Any], only_links: bool = False) -> Callable[..., Any]:
    @wraps(function)
    def report(path: Any, *arguments: Any, **named: Any) -> Any:
        answer = function(path, *arguments, **named)
        file = sys._getframe(1).f_code.co_filename
        if listener[0] and not getattr(_thread, "busy", False) and os.path.isabs(file):
            with unheard():
                is_users = is_local(file)
            if is_users and not (only_links and os.fspath(answer) == os.path.abspath(path)):
                _hook(_PROBE, (path,), sys._getframe(1))
        return answer

    return report


_PROBES = [
    *(
        (os.path, name, _reporting(getattr(os.path, name)))
        for name in ("exists", "isfile", "getmtime")
    ),
    *((Path, name, _reporting(getattr(Path, name))) for name in ("exists", "is_file", "stat")),
    *(
        (owner, name, _reporting(getattr(owner, name), True))
        for owner, name in ((os.path, "realpath"), (Path, "resolve"))
    ),
]


@contextmanager
def reporting_probes() -> Iterator[None]:
    """Python has no event for asking whether a file exists, how old it is or where it leads."""
    with ExitStack() as stack:
        for owner, name, report in _PROBES:
            stack.enter_context(replaced(owner, name, report))
        yield


@cache
def listen() -> None:
    """A hook stays for the life of the process, and says nothing while there is no listener."""
    sys.addaudithook(_hook)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: listener.__setitem__(0, None))
