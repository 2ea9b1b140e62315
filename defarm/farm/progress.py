"""Progress on stderr: a bar on a terminal, plain lines anywhere else."""

import sys
import time
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_LINE_SECONDS = 10.0


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e9))))


class Meter:
    def __init__(self, total: int) -> None:
        self._total = total
        self._start = self._last_line = time.monotonic()
        self._text = ""
        self._bar: Progress | None = None
        if sys.stderr.isatty():
            columns = (BarColumn(), TextColumn("{task.description}", markup=False))
            self._bar = Progress(*columns, console=Console(stderr=True), transient=True)
            self._task = self._bar.add_task("", total=total)

    def __enter__(self) -> "Meter":
        if self._bar:
            self._bar.start()
        return self

    def show(self, done: int, failed: int, seconds_left: float | None) -> None:
        now = time.monotonic()
        self._text = f"{done:,}/{self._total:,} trials" + (f", {failed:,} failed" if failed else "")
        self._text += f", {_clock(now - self._start)} elapsed"
        line = self._text + ("" if seconds_left is None else f", about {_clock(seconds_left)} left")
        if self._bar:
            self._bar.update(self._task, completed=done + failed, description=line)
        elif now - self._last_line >= _LINE_SECONDS:
            self._last_line = now
            say(line)

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()
        if self._text:
            say(self._text)
