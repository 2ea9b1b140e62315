"""Progress on stderr: a bar on a terminal, plain lines anywhere else."""

import sys
import time
from collections.abc import Iterator, Sequence
from datetime import timedelta

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TextColumn
from rich.text import Text

from defarm.store.unfinished import Entry
from defarm.trial.cell import describe_trial

_LINE_SECONDS = 10.0
_MOST_SHOWN = 8


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e9))))


def _standing(entry: Entry) -> str:
    facts = [f"{entry['evaluations']:,}/{entry['budget']:,} evaluations"]
    facts += [f"{entry['failed_evaluations']:,} failed"] * bool(entry["failed_evaluations"])
    if entry["best_value"] is not None:
        facts.append(f"best {entry['best_value']:.6g}")
    elif entry["violation"]:
        facts.append(f"none feasible yet, violation {entry['violation']:.3g}")
    left = f"about {_clock(entry['seconds_left'])} left"
    return ", ".join([*facts, left if entry["is_running"] else "stopped"])


def describe_unfinished(entries: list[Entry], most: int = _MOST_SHOWN) -> Iterator[str]:
    yield from (f"  {describe_trial(entry)}: {_standing(entry)}" for entry in entries[:most])
    if len(entries) > most:
        yield f"  and {len(entries) - most:,} more"


class _Bar(Progress):
    lines: Sequence[str] = ()

    def get_renderables(self) -> Iterator[RenderableType]:
        yield from super().get_renderables()
        yield from map(Text, self.lines)


class Meter:
    def __init__(self, total: int) -> None:
        self._total = total
        self._start = self._last_line = time.monotonic()
        self._text = ""
        self._bar: _Bar | None = None
        if sys.stderr.isatty():
            columns = (BarColumn(), TextColumn("{task.description}", markup=False))
            self._bar = _Bar(*columns, console=Console(stderr=True), transient=True)
            self._task = self._bar.add_task("", total=total)

    def __enter__(self) -> "Meter":
        if self._bar:
            self._bar.start()
        return self

    def show(
        self, done: int, failed: int, seconds_left: float | None, running: list[Entry]
    ) -> None:
        now = time.monotonic()
        self._text = f"{done:,}/{self._total:,} trials" + (f", {failed:,} failed" if failed else "")
        self._text += f", {_clock(now - self._start)} elapsed"
        line = self._text + ("" if seconds_left is None else f", about {_clock(seconds_left)} left")
        if self._bar:
            shares = [entry["evaluations"] / entry["budget"] for entry in running]
            self._bar.update(self._task, completed=done + failed + sum(shares), description=line)
            self._bar.lines = list(describe_unfinished(running))
        elif now - self._last_line >= _LINE_SECONDS:
            self._last_line = now
            say("\n".join([line, *describe_unfinished(running)]))

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()
        if self._text:
            say(self._text)
