"""Ctrl-C and SIGTERM as a request to stop, so that neither lands in the middle of a write."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupts:
    def __init__(self) -> None:
        self.received = False
        self._raising = False
        self._usual: dict[signal.Signals, Any] = {}

    def _handle(self, *_: object) -> None:
        self.received = True
        if self._raising:
            self._raising = False
            raise KeyboardInterrupt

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

    def __enter__(self) -> "Interrupts":
        self.listen()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._usual.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
