"""A child process for trials that may crash or hang, so that each fails alone and with a cause."""

import atexit
import ctypes
import faulthandler
import gc
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from defarm.own.hosting import unload_all
from defarm.own.processes import FAMILY, end_marked, new_family
from defarm.own.stopping import SharedFile
from defarm.own.tracebacks import describe, is_users
from defarm.trial.cell import Failure, Result, Trial
from defarm.trial.running import run_trial
from defarm.trial.stopwatch import Stopwatch

_CHILD = "import sys; sys.path[:] = sys.argv[3:]; from defarm.trial.sandbox import serve; serve()"
_SET_PARENT_DEATH_SIGNAL = 1
_TIDY_SECONDS = 3


def attempt(trial: Trial, log: IO[bytes] | None = None, alone: bool = True) -> Result | Failure:
    process = os.getpid()
    try:
        return run_trial(trial, Stopwatch(trial.cell.needs.timeout, log), alone)
    except SharedFile as shared:
        return Failure(str(shared), shares_file=True)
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


def serve() -> None:
    """The child: answers each request with outcomes, until its trials or its time are used up."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    FAMILY.marks = new_family(int(sys.argv[2]))
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the user's code prints must stay out of the answers
    with open(sys.argv[1], "ab") as log, suppress(EOFError, BrokenPipeError):
        with suppress(OSError):
            os.unlink(log.name)  # the parent has it open, and so it cannot be left behind
        faulthandler.enable(log, all_threads=False)
        while True:
            trials, seconds, alone = pickle.load(requests)
            deadline = time.monotonic() + seconds
            for trial in trials:
                outcome = attempt(trial, log, alone)
                is_last = time.monotonic() > deadline or getattr(outcome, "shares_file", False)
                with suppress(ValueError):
                    sys.stdout.flush()
                pickle.dump((outcome, is_last), answers)
                answers.flush()
                if is_last:
                    break
    unload_all()
    gc.collect()  # a module's temporary folder goes when the module does
    os._exit(0)  # without waiting for threads that the user's code has left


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


def _reap(child: "subprocess.Popen[bytes]", marks: range) -> None:
    """What the child has forked would live on, and keep its pipe open."""
    child.wait()
    if sys.platform not in ("linux", "win32"):
        with suppress(OSError):
            os.killpg(child.pid, signal.SIGKILL)
    end_marked(marks)


class Sandbox:
    """Starts its child when needed, and anew after each death."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._log: IO[str]
        self._reaper: threading.Thread
        self._is_busy = False
        atexit.register(self.close)

    def _start(self) -> subprocess.Popen[bytes]:
        descriptor, path = tempfile.mkstemp(prefix="defarm-stack-")
        self._log = os.fdopen(descriptor, errors="replace")
        marks = new_family()
        child = subprocess.Popen(
            [sys.executable, "-c", _CHILD, path, str(marks.start), *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"PYTHONHASHSEED": "0"} | os.environ,  # so that sets have one order everywhere
            start_new_session=True,
        )
        self._reaper = threading.Thread(target=_reap, args=[child, marks], daemon=True)
        self._reaper.start()
        return child

    def close(self) -> tuple[int, str]:
        """Ends the child. Returns its exit status, and what it wrote of its stack."""
        if (child := self._child) is None:
            return 0, ""
        self._child = None
        assert child.stdin and child.stdout
        if not self._is_busy:  # it may tidy up
            with suppress(OSError):
                child.stdin.close()
            self._reaper.join(_TIDY_SECONDS)
        child.kill()
        self._reaper.join()
        for pipe in (child.stdin, child.stdout):
            with suppress(OSError):
                pipe.close()
        with self._log as log:
            return child.wait(), log.read()

    def attempts(
        self, trials: list[Trial], seconds: float, alone: bool
    ) -> Iterator[Result | Failure]:
        """The outcomes of the first trials: at least one, and more while the time lasts."""
        if self._child and not self._reaper.is_alive():
            self.close()
        child = self._child = self._child or self._start()
        assert child.stdin and child.stdout
        trial = trials[0]
        try:
            self._is_busy = True
            pickle.dump((trials, seconds, alone), child.stdin)
            child.stdin.flush()
            for trial in trials:  # noqa: B007  # the handler below needs it
                outcome, is_last = pickle.load(child.stdout)
                yield outcome
                if is_last:
                    break
            self._is_busy = False
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            self._reaper.join(1)
            yield _cause_of_death(trial, *self.close())
        except BaseException:
            self.close()
            raise
