"""Timing a trial, without the time that numba spends compiling for it."""

import faulthandler
import time
from typing import IO, Any

from numba.core import event

_COMPILING = "numba:compiler_lock"


class Stopwatch(event.Listener):
    """Given a timeout, it writes the stack to `log` and ends the process when that has passed.

    Nothing gentler interrupts a compiled loop.
    """

    def __init__(self, timeout: float | None = None, log: IO[bytes] | None = None) -> None:
        self.seconds = 0.0
        self._timeout, self._log = timeout, log
        self._pauses, self._since = 1, 0.0

    def on_start(self, _: Any = None) -> None:
        self._pauses += 1
        if self._pauses == 1:
            self.seconds += time.perf_counter() - self._since
            if self._timeout and self._log:
                faulthandler.cancel_dump_traceback_later()

    def on_end(self, _: Any = None) -> None:
        self._pauses -= 1
        if self._pauses == 0:
            self._since = time.perf_counter()
            if self._timeout and self._log:
                left = max(self._timeout - self.seconds, 1e-3)
                faulthandler.dump_traceback_later(left, file=self._log, exit=True)

    def elapsed(self) -> float:
        return self.seconds + (0.0 if self._pauses else time.perf_counter() - self._since)

    def __enter__(self) -> None:
        self.seconds = 0.0
        event.register(_COMPILING, self)
        self.on_end()

    def __exit__(self, *_: object) -> None:
        self.on_start()
        event.unregister(_COMPILING, self)
