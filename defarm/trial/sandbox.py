"""A child process for trials that may crash or hang, so that each fails alone and with a cause."""

import atexit
import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np

from defarm.trial.cell import Failure, Needs, Result, Trial, trial_id
from defarm.trial.child import Order
from defarm.trial.journal import Piece
from defarm.trial.link import Answer, Link, News, Request
from defarm.usercode.calling.objective import Mishap
from defarm.usercode.calling.tracebacks import describe, is_users
from defarm.usercode.process.alarm import GRACE_SECONDS, overdue_error
from defarm.usercode.process.processes import end_marked, new_family
from defarm.usercode.provenance.record import joined_records

_CHILD = "import sys; sys.path[:] = sys.argv[3:]; from defarm.trial.child import serve; serve()"
_TIDY_SECONDS = 3
_THREAD_COUNTS = [
    *(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
]


class _Overdue(Exception):
    """The child was ended, since a call had passed its time and did not hear the alarm."""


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


def _share_of_the_machine(needs: Needs) -> dict[str, str]:
    """Variables that libraries read only as they load. Ray sets those that name the GPUs."""
    usual = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip() or "1"
    threads = {
        name: str(int(needs.cpus)) if needs.cpus > 1 else os.environ.get(name, usual)
        for name in _THREAD_COUNTS
    }
    return threads | {k: os.environ[k] for k in os.environ if k.endswith("_VISIBLE_DEVICES")}


def _reap(child: "subprocess.Popen[bytes]", marks: range) -> None:
    """What the child has forked would live on, and keep its pipe open."""
    child.wait()
    if sys.platform not in ("linux", "win32"):
        with suppress(OSError):
            os.killpg(child.pid, signal.SIGKILL)
    end_marked(marks)


class Sandbox:
    """Starts its child when needed, and anew after each death."""

    def __init__(self, is_quiet: bool = False) -> None:
        self._stderr = subprocess.DEVNULL if is_quiet else None
        self._child: subprocess.Popen[bytes] | None = None
        self._log: IO[str]
        self._reaper: threading.Thread
        self._is_busy = False
        self._share: dict[str, str] = {}
        self._timer: threading.Timer | None = None
        self._overdue: Piece | None = None
        atexit.register(self.close)

    def _start(self) -> subprocess.Popen[bytes]:
        descriptor, path = tempfile.mkstemp(prefix="defarm-stack-")
        self._log = os.fdopen(descriptor, errors="replace")
        marks = new_family()
        child = subprocess.Popen(
            [sys.executable, "-c", _CHILD, path, str(marks.start), *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._stderr,
            # With one hash seed, sets have one order everywhere.
            env={"PYTHONHASHSEED": "0"} | os.environ | self._share,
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

    def kill(self) -> None:
        """From any thread. The trial under way then counts as crashed."""
        if child := self._child:
            child.kill()

    def _write(self, message: Any) -> None:
        assert self._child and self._child.stdin
        pickle.dump(message, self._child.stdin)
        self._child.stdin.flush()

    def warm_up(self, needs: Needs) -> None:
        share = _share_of_the_machine(needs)
        if self._child and (share != self._share or not self._reaper.is_alive()):
            self.close()
        self._share = share
        self._child = self._child or self._start()

    def _wait(self, seconds: float | None, if_overdue: Piece | None) -> None:
        if self._timer:
            self._timer.cancel()
        if seconds is not None:
            self._timer = threading.Timer(seconds + GRACE_SECONDS, self._end_overdue, [if_overdue])
            self._timer.daemon = True
            self._timer.start()

    def _end_overdue(self, piece: Piece) -> None:
        self._overdue = piece
        self.kill()

    def _outcome(self, link: Link) -> tuple[Any, bool]:
        """Serves the child until it has one. Also says whether that is its last."""
        assert self._child and self._child.stdout
        while True:
            kind, *arguments = pickle.load(self._child.stdout)
            if kind == "ended":
                return arguments[0], arguments[1]
            if kind == "waiting":
                self._wait(*arguments)
            elif kind == "answer":
                self._write(link.answer())
            elif kind == "ask":
                link.ask(*arguments)
            else:
                (news,) = arguments
                journal = link.journals.setdefault(trial_id(news.key, news.seed), [])
                if news.starts_afresh:
                    journal.clear()
                journal += filter(None, [news.piece])
                link.send(news)

    def _exchange(self, order: Any, trials: list[Trial], link: Link) -> Iterator[Any]:
        self.warm_up(trials[0].cell.needs)
        trial, self._overdue = trials[0], None
        try:
            self._is_busy = True
            self._write(order)
            for trial in trials:
                outcome, is_last = self._outcome(link)
                self._is_busy = not (is_last or trial is trials[-1])
                yield outcome
                if is_last:
                    break
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            self._reaper.join(1)
            failure = _cause_of_death(trial, *self.close())
            if self._overdue is not None:
                raise _Overdue(trial, self._overdue) from None
            yield failure
        except BaseException:
            if self._is_busy:
                self.close()
            raise
        finally:
            self._wait(None, None)

    def attempts(self, order: Order, link: Link) -> Iterator[Result | Failure]:
        """The outcomes of the first trials: at least one, and more while the time lasts."""
        while True:
            try:
                yield from self._exchange(
                    order._replace(journals=link.journals), order.trials, link
                )
                return
            except _Overdue as overdue:
                trial, piece = overdue.args
            if trial.cell.needs.on_error == "fail":
                yield Failure(_overdue_cause(trial))
                return
            order = order._replace(trials=[trial])  # in its journal, that call has failed
            link.journals.setdefault(trial.id, []).insert(0, piece)
            link.send(News(trial.cell.key, trial.seed, piece=piece))

    def evaluate(self, request: Request) -> Answer | Failure:
        trial, start, points = request
        try:
            (answer,) = self._exchange(request, [trial], Link())
        except _Overdue:
            cause = _overdue_cause(trial)
            if trial.cell.needs.on_error == "fail":
                return Failure(cause)
            if len(points) == 1:
                mishaps, seconds = [Mishap(0, cause, True)], trial.cell.needs.evaluation_timeout
                return Answer(start, np.full(1, math.inf), mishaps, seconds or 0, None, True, False)
            return _joined(
                [self.evaluate(Request(trial, start, row[np.newaxis])) for row in points]
            )
        return answer


def _overdue_cause(trial: Trial) -> str:
    return describe(overdue_error(trial.cell.needs.evaluation_timeout or 0))[0]


def _joined(answers: list[Any]) -> Answer | Failure:
    """Of single points, in order."""
    if failures := [each for each in answers if isinstance(each, Failure)]:
        return failures[0]
    return answers[-1]._replace(
        values=np.concatenate([each.values for each in answers]),
        mishaps=[m._replace(row=row) for row, each in enumerate(answers) for m in each.mishaps],
        record=joined_records([each.record for each in answers if each.record]),
    )
