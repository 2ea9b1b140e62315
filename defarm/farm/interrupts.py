"""Ctrl-C and SIGTERM as a request to stop, so that neither lands in the middle of a write."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from defarm.system.signals import USERS_SIGNALS
from defarm.usercode.process.hosting import Host


class Interrupts:
    def __init__(self) -> None:
        self.received = False
        self._host: Host | None = None  # of the trial that is to be interrupted
        self._usual: dict[signal.Signals, Any] = {}

    def handle(self, *_: object) -> None:
        self.received = True
        if host := self._host:
            if not host.is_hosting:  # own code may catch it; defarm's must not get it twice
                self._host = None
            host.abort.now(KeyboardInterrupt())

    def listen(self) -> None:
        """Call it again after ray.init, which takes SIGTERM for itself."""
        if threading.current_thread() is threading.main_thread():
            for number in USERS_SIGNALS:
                self._usual.setdefault(number, signal.signal(number, self.handle))

    @contextmanager
    def raising(self, host: Host) -> Iterator[None]:
        """Lets a signal raise KeyboardInterrupt in a trial, which might not return by itself."""
        self._host = host
        try:
            yield
        finally:
            self._host = None

    def __enter__(self) -> "Interrupts":
        self.listen()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._usual.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
