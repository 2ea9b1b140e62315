"""What a worker does with a group of trials."""

import socket
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from defarm.store.encoding import Chunk, encode
from defarm.trial.cell import Cell, Failure, Needs, Result
from defarm.trial.child import Order, attempt
from defarm.trial.link import Answer, Link, Request
from defarm.trial.sandbox import Sandbox
from defarm.usercode.code import Code
from defarm.usercode.process.hosting import unload_all
from defarm.usercode.snapshot import Fetch

_sandbox = Sandbox()


class Report(NamedTuple):
    """About the first len(seconds) trials of a group. There was no time for the others."""

    seconds: list[float]
    chunk: Chunk | None
    failures: dict[int, Failure]  # by position in the group
    host: str


def _here(order: Order, link: Link) -> Iterator[Result | Failure]:
    deadline = time.monotonic() + order.seconds
    for trial in order.trials:
        yield attempt(trial, link=link)
        if time.monotonic() > deadline:
            return


def _needs_a_child(cell: Cell, in_process: bool) -> bool:
    """Even in process, a timeout needs a process that can be ended."""
    function, algorithm = cell.hosted_code
    if cell.needs.timeout or (function and cell.needs.evaluation_timeout):
        return True
    return bool(function or algorithm) and not in_process


def _deposit(codes: Iterable[Code | None], fetch: Fetch | None) -> None:
    for code in filter(None, codes):
        assert code.snapshot
        code.snapshot.deposit(fetch)


def outcomes(
    order: Order,
    link: Link,
    in_process: bool = False,
    fetch: Fetch | None = None,
    sandbox: Sandbox | None = None,
) -> Iterator[Result | Failure]:
    """Given a sandbox, all trials run in that."""
    cells = {trial.cell for trial in order.trials}
    if not (sandbox or any(_needs_a_child(cell, in_process) for cell in cells)):
        return _here(order, link)
    _deposit((code for cell in cells for code in cell.hosted_code), fetch)
    return (sandbox or _sandbox).attempts(order, link)


def work(
    order: Order,
    link: Link,
    in_process: bool = False,
    fetch: Fetch | None = None,
    sandbox: Sandbox | None = None,
) -> Report:
    """Starts no further trial once the order's seconds are over."""
    finished, results, failures, seconds = [], [], {}, []
    try:
        for position, outcome in enumerate(outcomes(order, link, in_process, fetch, sandbox)):
            if isinstance(outcome, Failure):
                failures[position] = outcome
            else:
                finished.append(order.trials[position])
                results.append(outcome)
            seconds.append(getattr(outcome, "seconds", 0.0))
    except KeyboardInterrupt:
        if not in_process:
            raise
        del finished[len(seconds) - len(failures) :], results[len(finished) :]
    if order.trials[0].cell.needs.gpus:  # the GPU may go to another worker now
        _sandbox.close()
    chunk = encode(finished, results) if results else None
    return Report(seconds, chunk, failures, socket.gethostname())


def evaluate(request: Request, fetch: Fetch) -> Answer | Failure:
    _deposit([request.trial.cell.function_code], fetch)
    return _sandbox.evaluate(request)


def warm_up(needs: Needs) -> None:
    _sandbox.warm_up(needs)


def release_own_code() -> None:
    _sandbox.close()
    unload_all()
