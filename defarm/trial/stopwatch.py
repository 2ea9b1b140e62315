"""Timing a trial, without the time that numba spends compiling for it."""

import faulthandler
import time
from typing import IO

from defarm.compiler.runtime import CompilerListener


class Stopwatch:
    """Given a timeout, it writes the stack to `log` and ends the process when that has passed.

    Nothing gentler interrupts a loop in a user's compiled code.
    """

    def __init__(self, timeout: float | None = None, log: IO[bytes] | None = None) -> None:
        self.seconds = 0.0  # until the latest pause
        self._timeout = timeout
        self._log = log
        self._pauses = 1  # it runs while there is none
        self._resumed_at = 0.0
        self._compiler = CompilerListener(on_start=self._pause, on_end=self._resume)

    def _pause(self) -> None:
        self._pauses += 1
        if self._pauses == 1:
            self.seconds += time.perf_counter() - self._resumed_at
            if self._timeout and self._log:
                faulthandler.cancel_dump_traceback_later()

    def _resume(self) -> None:
        self._pauses -= 1
        if self._pauses == 0:
            self._resumed_at = time.perf_counter()
            if self._timeout and self._log:
                left = max(self._timeout - self.seconds, 1e-3)
                faulthandler.dump_traceback_later(left, file=self._log, exit=True)

    def elapsed(self) -> float:
        if self._pauses:
            return self.seconds
        return self.seconds + time.perf_counter() - self._resumed_at

    def __enter__(self) -> None:
        self.seconds = 0.0
        self._compiler.register()
        self._resume()

    def __exit__(self, *_: object) -> None:
        self._pause()
        self._compiler.unregister()
