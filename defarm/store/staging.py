"""Making a new folder whole or not at all, for `merge`, and leaving nothing else behind.

It is written inside a hidden folder beside its place, and then renamed. The hidden folder is locked
meanwhile. So if its process is killed, the next merge can tell that it is abandoned.
"""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from defarm.locks import Lock
from defarm.store.layout import LOCK
from defarm.system.files import patiently, sync_folder
from defarm.system.paths import is_link

_PREFIX = ".merging-"
_CONTENT = "results"


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Makes SIGTERM act as Ctrl-C does, so that cleaning up gets its turn."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _is_abandoned(hidden: Path) -> bool:
    # The content is made after the lock is taken, so a merge that is just starting is safe.
    if is_link(str(hidden)) or not (hidden / _CONTENT).is_dir():
        return False
    lock = Lock(hidden / LOCK)
    if not lock.acquire(0):
        return False
    lock.release()
    return True


def _remove_abandoned(parent: Path) -> None:
    for hidden in list(parent.glob(f"{_PREFIX}*")):
        with suppress(OSError):
            if _is_abandoned(hidden):
                # Where locks do not reach other machines, it may be in use. Renamed first, its
                # merge fails, and cannot finish with some of its files gone.
                shutil.rmtree(hidden.rename(f"{hidden}-"))


@contextmanager
def new_folder(out: Path) -> Iterator[Path]:
    """Gives an empty folder, which becomes `out` if the block ends well."""
    out.parent.mkdir(parents=True, exist_ok=True)
    target = out.resolve()
    _remove_abandoned(target.parent)
    with sigterm_as_interrupt():
        hidden = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=target.parent))
        try:
            with Lock(hidden / LOCK):
                stage = hidden / _CONTENT
                stage.mkdir()
                yield stage
                if target.exists():  # Windows lets no folder replace another, however empty
                    patiently("replace", out, target.rmdir)
                patiently("create", out, lambda: os.replace(stage, target))
                sync_folder(target.parent)
        finally:
            shutil.rmtree(hidden, ignore_errors=True)
