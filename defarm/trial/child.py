"""The child process of a sandbox: it runs trials, or evaluates points for them."""

import ctypes
import faulthandler
import gc
import os
import pickle
import signal
import sys
import time
from contextlib import suppress
from typing import IO, Any, NamedTuple

from defarm.trial.cell import Failure, Result, Trial
from defarm.trial.evaluator import Evaluator
from defarm.trial.journal import Piece
from defarm.trial.link import Answer, Link, News, Request
from defarm.trial.running import run_trial
from defarm.trial.sources import FailedElsewhere
from defarm.trial.stopwatch import Stopwatch
from defarm.usercode.calling.tracebacks import describe
from defarm.usercode.process.hosting import unload_all
from defarm.usercode.process.processes import FAMILY, new_family
from defarm.usercode.process.stopping import SharedFile

_SET_PARENT_DEATH_SIGNAL = 1


class Order(NamedTuple):
    trials: list[Trial]
    seconds: float  # those that have not started by then come back
    alone: bool  # no others are running
    journals: dict[str, list[Piece]]


def attempt(
    trial: Trial, log: IO[bytes] | None = None, alone: bool = True, link: Link | None = None
) -> Result | Failure:
    process = os.getpid()
    try:
        return run_trial(trial, Stopwatch(trial.cell.needs.timeout, log), alone, link)
    except SharedFile as shared:
        return Failure(str(shared), shares_file=True)
    except FailedElsewhere as failed:
        return failed.args[0]
    except KeyboardInterrupt as error:
        if log is None:
            raise
        return Failure(*describe(error))
    except BaseException as error:
        if os.getpid() != process and isinstance(error, SystemExit):
            os._exit(error.code if isinstance(error.code, int) else 0)
        return Failure(*describe(error))
    finally:
        if os.getpid() != process:  # a fork that the trial made must not go on as a worker
            os._exit(1)


class _Pipes(Link):
    """Each message names a method of the parent's link, or is "ended" with an outcome."""

    keeps_journals = True

    def __init__(self) -> None:
        super().__init__()
        self.requests, self._answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        self._process = os.getpid()

    def say(self, *message: Any) -> None:
        if os.getpid() == self._process:
            self._answers.write(pickle.dumps(message))
            self._answers.flush()

    def send(self, news: News) -> None:
        self.say("send", news)

    def waiting(self, seconds: float | None, if_overdue: Piece | None = None) -> None:
        self.say("waiting", seconds, if_overdue)

    def ask(self, request: Request) -> None:
        self.say("ask", request)

    def answer(self) -> Answer | Failure:
        self.say("answer")
        return pickle.load(self.requests)

    def ended(self, outcome: Any, is_last: bool) -> None:
        with suppress(ValueError):
            sys.stdout.flush()
        self.say("ended", outcome, is_last)


def _run_order(order: Order, pipes: _Pipes, log: IO[bytes]) -> None:
    pipes.journals, deadline = order.journals, time.monotonic() + order.seconds
    for trial in order.trials:
        outcome = attempt(trial, log, order.alone, pipes)
        is_last = time.monotonic() > deadline or getattr(outcome, "shares_file", False)
        pipes.ended(outcome, is_last)
        if is_last:
            break
    pipes.journals = {}


def serve() -> None:
    """Answers each order with outcomes, until its trials or its time are used up."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    FAMILY.marks = new_family(int(sys.argv[2]))
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    pipes = _Pipes()
    evaluator = Evaluator(pipes)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the user's code prints must stay out of the answers
    with open(sys.argv[1], "ab") as log, suppress(EOFError, BrokenPipeError):
        with suppress(OSError):
            os.unlink(log.name)  # the parent has it open, and so it cannot be left behind
        faulthandler.enable(log, all_threads=False)
        while True:
            if isinstance(order := pickle.load(pipes.requests), Request):
                pipes.ended(evaluator.answer(order), True)
            else:
                evaluator.leave()
                _run_order(order, pipes, log)
    evaluator.leave()
    unload_all()
    gc.collect()  # a module's temporary folder goes when the module does
    os._exit(0)  # without waiting for threads that the user's code has left
