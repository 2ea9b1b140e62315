"""What a worker does with a group of trials."""

import socket
import time
from collections.abc import Iterator
from typing import NamedTuple

from defarm.own.hosting import unload_all
from defarm.own.snapshot import Fetch
from defarm.store.encoding import Chunk, encode
from defarm.trial.cell import Failure, Result, Trial
from defarm.trial.sandbox import Sandbox, attempt

_sandbox = Sandbox()


class Report(NamedTuple):
    """About the first len(seconds) trials of a group. There was no time for the others."""

    seconds: list[float]
    chunk: Chunk | None
    failures: dict[int, Failure]  # by position in the group
    host: str


def _here(trials: list[Trial], seconds: float) -> Iterator[Result | Failure]:
    deadline = time.monotonic() + seconds
    for trial in trials:
        yield attempt(trial)
        if time.monotonic() > deadline:
            return


def outcomes(
    trials: list[Trial],
    seconds: float = 0,
    alone: bool = False,
    in_process: bool = False,
    fetch: Fetch | None = None,
) -> Iterator[Result | Failure]:
    """Even in process, a timeout needs a process that can be ended."""
    cells = {trial.cell for trial in trials}
    if not any(cell.needs.timeout or not (cell.compiled or in_process) for cell in cells):
        return _here(trials, seconds)
    for cell in cells:
        for code in cell.own_code.values():
            assert code.snapshot
            code.snapshot.deposit(fetch)
    return _sandbox.attempts(trials, seconds, alone)


def work(
    trials: list[Trial],
    allowed: float,
    alone: bool = False,
    in_process: bool = False,
    fetch: Fetch | None = None,
) -> Report:
    """Starts no further trial once the allowed seconds are over. `alone`: no others are running."""
    finished, results, failures, seconds = [], [], {}, []
    try:
        for position, outcome in enumerate(outcomes(trials, allowed, alone, in_process, fetch)):
            if isinstance(outcome, Failure):
                failures[position] = outcome
            else:
                finished.append(trials[position])
                results.append(outcome)
            seconds.append(getattr(outcome, "seconds", 0.0))
    except KeyboardInterrupt:
        if not in_process:
            raise
        del finished[len(seconds) - len(failures) :], results[len(finished) :]
    chunk = encode(finished, results) if results else None
    return Report(seconds, chunk, failures, socket.gethostname())


def release_own_code() -> None:
    _sandbox.close()
    unload_all()
