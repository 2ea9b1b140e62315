"""A child process for trials that may crash or hang, so that each fails alone and with a cause."""

import atexit
import ctypes
import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from defarm.own.tracebacks import describe, is_users
from defarm.trial.cell import Failure, Result, Trial
from defarm.trial.running import run_trial
from defarm.trial.stopwatch import Stopwatch

_CHILD = "import sys; sys.path[:] = sys.argv[2:]; from defarm.trial.sandbox import serve; serve()"
_SET_PARENT_DEATH_SIGNAL = 1


def attempt(trial: Trial, log: IO[bytes] | None = None) -> Result | Failure:
    try:
        return run_trial(trial, Stopwatch(trial.cell.needs.timeout, log))
    except KeyboardInterrupt as error:
        if log is None:
            raise
        return Failure(*describe(error))
    except BaseException as error:
        return Failure(*describe(error))


def serve() -> None:
    """The child: reads (trials, seconds), and answers with outcomes until either is used up."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the user's code prints must stay out of the answers
    with open(sys.argv[1], "ab") as log, suppress(EOFError, BrokenPipeError):
        with suppress(OSError):
            os.unlink(log.name)  # the parent has it open, and so it cannot be left behind
        faulthandler.enable(log, all_threads=False)
        while True:
            trials, seconds = pickle.load(requests)
            deadline = time.monotonic() + seconds
            for trial in trials:
                outcome = attempt(trial, log)
                out_of_time = time.monotonic() > deadline
                sys.stdout.flush()
                pickle.dump((outcome, out_of_time), answers)
                answers.flush()
                if out_of_time:
                    break


def _cause_of_death(trial: Trial, code: int, log: str) -> Failure:
    frames = [line for line in log.splitlines() if line.startswith('  File "')]
    own = [line for line in frames if is_users(line[8:]) and "<string>" not in line]
    stack = "\n".join(["Traceback (most recent call last):", *reversed(own or frames)])
    if log.startswith("Timeout"):
        return Failure(f"Timeout: still running after {trial.cell.needs.timeout:g} s", stack)
    how = f"exited with status {code}"
    if code < 0:
        how = f"was ended by {signal.Signals(-code).name} ({signal.strsignal(-code)})"
    return Failure(f"Crash: the trial's process {how}", stack if frames else "", crashed=True)


class Sandbox:
    """Starts its child when needed, and anew after each death."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._log: IO[str]
        atexit.register(self.close)

    def _start(self) -> subprocess.Popen[bytes]:
        descriptor, path = tempfile.mkstemp(prefix="defarm-stack-")
        self._log = os.fdopen(descriptor, errors="replace")
        command = [sys.executable, "-c", _CHILD, path, *sys.path]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def close(self) -> tuple[int, str]:
        """Ends the child. Returns its exit status, and what it wrote of its stack."""
        if (child := self._child) is None:
            return 0, ""
        self._child = None
        child.kill()
        with suppress(BrokenPipeError):
            child.communicate()
        with self._log as log:
            return child.wait(), log.read()

    def attempts(self, trials: list[Trial], seconds: float) -> Iterator[Result | Failure]:
        """The outcomes of the first trials: at least one, and more while the time lasts."""
        if self._child and self._child.poll() is not None:
            self.close()
        child = self._child = self._child or self._start()
        assert child.stdin and child.stdout
        trial = trials[0]
        try:
            pickle.dump((trials, seconds), child.stdin)
            child.stdin.flush()
            for trial in trials:  # noqa: B007  # the handler below needs it
                outcome, out_of_time = pickle.load(child.stdout)
                yield outcome
                if out_of_time:
                    return
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                child.wait(1)
            yield _cause_of_death(trial, *self.close())
        except BaseException:
            self.close()
            raise
