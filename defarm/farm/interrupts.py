"""Ctrl-C and SIGTERM as a request to stop, so that neither lands in the middle of a write."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from defarm.usercode.process.hosting import is_hosting
from defarm.usercode.process.processes import FAMILY, end_marked
from defarm.usercode.process.stopping import pending, stop

_GRACE_SECONDS = 0.5
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupts:
    def __init__(self) -> None:
        self.received = False
        self._raising = False
        self._endings: list[threading.Timer] = []
        self._usual: dict[signal.Signals, Any] = {}

    def _handle(self, *_: object) -> None:
        self.received = True
        if self._raising:
            # The trial may wait for its processes as it unwinds, so they get only a moment.
            ending = threading.Timer(_GRACE_SECONDS, end_marked, [FAMILY.marks])
            ending.daemon = True
            ending.start()
            self._endings.append(ending)
            self._raising = is_hosting()  # own code may catch it; defarm's must not get it twice
            stop(KeyboardInterrupt())

    def listen(self) -> None:
        """Call it again after ray.init, which takes SIGTERM for itself."""
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                self._usual.setdefault(number, signal.signal(number, self._handle))

    @contextmanager
    def raising(self) -> Iterator[None]:
        """Around a trial in this process, which might not return by itself."""
        self._raising = True
        try:
            yield
        finally:
            self._raising = False
            pending.clear()
            while self._endings:
                self._endings.pop().cancel()

    def __enter__(self) -> "Interrupts":
        self.listen()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._usual.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
