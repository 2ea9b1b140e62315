"""What a worker does with a group of trials."""

import socket
import time
from collections.abc import Iterable
from typing import NamedTuple

from defarm.store.encoding import Chunk, encode
from defarm.trial.cell import Cell, Failure, Result, Trial
from defarm.trial.link import Link, Order
from defarm.trial.runner import Runner
from defarm.usercode.snapshot import Fetch


class Report(NamedTuple):
    """About the first len(seconds) trials of a group. There was no time for the others."""

    seconds: list[float]
    chunk: Chunk | None
    failures: dict[int, Failure]  # by position in the group
    host: str


def fetch_code(cells: Iterable[Cell], fetch: Fetch) -> None:
    """Sees to it that this machine has the code and files of these cells."""
    for code in (code for cell in cells for code in cell.own_code.values()):
        assert code.snapshot
        code.snapshot.deposit(fetch)


def work(order: Order, link: Link, runner: Runner) -> Report:
    """Starts no further trial once the order's seconds are over, or after Ctrl-C."""
    outcomes: list[Result | Failure] = []
    deadline = time.monotonic() + order.seconds
    try:
        for trial in order.trials:
            outcomes.append(outcome := runner.attempt(trial, link, order.alone))
            if time.monotonic() > deadline or (
                isinstance(outcome, Failure) and outcome.shares_file
            ):
                break
    except KeyboardInterrupt:
        if not runner.in_process:
            raise
    if order.trials[0].cell.needs.gpus:  # the GPU may go to another worker now
        runner.end_processes()
    return _report(order.trials, outcomes)


def _report(trials: list[Trial], outcomes: list[Result | Failure]) -> Report:
    failures = {k: each for k, each in enumerate(outcomes) if isinstance(each, Failure)}
    results = {k: each for k, each in enumerate(outcomes) if isinstance(each, Result)}
    seconds = [results[k].seconds if k in results else 0.0 for k in range(len(outcomes))]
    chunk = encode([trials[k] for k in results], list(results.values())) if results else None
    return Report(seconds, chunk, failures, socket.gethostname())
