"""Users' compiled libraries. A process loads each path once, and keeps its code and its state."""

import ctypes
import os
import shutil
import sys
import tempfile
from collections import Counter
from typing import Any

from defarm.locality import is_local, is_systems
from defarm.usercode.process.rooms import remove, room
from defarm.usercode.provenance import events
from defarm.usercode.provenance.digests import file_digest

_OPEN = ctypes._dlopen  # type: ignore[attr-defined]
_MOST_COPIES, _MOST_BYTES = 5000, 2 * 10**9  # they stay mapped until the process ends

_loads: Counter[str] = Counter()
_latest: dict[tuple[str, str | None], Any] = {}
_first_digests: dict[str, str | None] = {}


def open_anew(name: Any, *mode: Any) -> Any:
    """In place of ctypes' loader: a library that was loaded before is loaded from a new copy."""
    path = os.path.abspath(name) if isinstance(name, str) and os.sep in name else ""
    if not (os.path.isfile(path) and is_local(path)) or is_systems(path):
        return _OPEN(name, *mode)
    sys.audit("ctypes.dlopen", path)
    with events.unheard():
        version = path, file_digest(path)
        is_spent = _loads.total() > min(_MOST_COPIES, _MOST_BYTES / (os.path.getsize(path) + 1))
        if not (is_spent and version in _latest):
            _latest[version] = _open_copy(path, mode) if _loads[path] else _OPEN(path, *mode)
            _loads[path] += 1
        return _latest[version]


def _open_copy(path: str, mode: tuple[Any, ...]) -> Any:
    home, name = os.path.split(path)
    folder = tempfile.mkdtemp(dir=room(f"scratch-{os.getpid()}"))
    try:
        for other in os.listdir(home):  # it may look for the libraries that it needs beside itself
            if other != name and ".so" in other:
                os.symlink(os.path.join(home, other), os.path.join(folder, other))
        return _OPEN(shutil.copy(path, folder), *mode)
    finally:
        remove(folder)


def digest_as_loaded(path: str) -> str | None:
    """Of an extension module, which Python cannot load a second time."""
    if path not in _first_digests:
        _first_digests[path] = file_digest(path)
    return _first_digests[path]
