"""Exceptions in users' code, and those with which defarm stops that code."""

import os
import pickle
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from defarm.locality import PACKAGE

_MACHINERY = (PACKAGE + os.sep, "<frozen ", str(Path(traceback.__file__).parent / "contextlib.py"))


class Restart(BaseException):
    """The trial starts again in a new process, as data have changed since the import."""


class Edited(Restart):
    """A file is no longer as it was submitted, so the new process runs the submitted copy."""


class SharedFile(BaseException):
    """The code passes data through this file, which other trials may be using."""


class CodeFailed(Exception):
    """An exception from another process: its summary, its traceback and perhaps its pickle."""

    def as_original(self) -> BaseException:
        """Returns a copy of that exception, or a RuntimeError in its place."""
        error: BaseException = RuntimeError(self.args[0])
        with suppress(Exception):
            error = pickle.loads(self.args[2])
        error.add_note(self.args[1])
        return error


class Abort:
    """Stops a trial even if its code catches every exception: once set, nothing is evaluated."""

    reason: BaseException | None = None

    def now(self, reason: BaseException) -> NoReturn:
        self.reason = self.reason or reason
        raise self.reason

    def check(self) -> None:
        if self.reason:
            raise self.reason


def is_users(filename: str) -> bool:
    return not filename.startswith(_MACHINERY)


def describe(error: BaseException) -> tuple[str, str]:
    """Returns one line, and the traceback, without defarm's frames if there are others."""
    if isinstance(error, CodeFailed):
        return error.args[0], error.args[1]
    report = traceback.TracebackException.from_exception(error)
    if frames := [frame for frame in report.stack if is_users(frame.filename)]:
        report.stack = traceback.StackSummary.from_list(frames)
    message = " ".join(" ".join([str(error), *getattr(error, "__notes__", ())]).split())
    summary = f"{type(error).__name__}: {message}"[:500].removesuffix(": ")
    texts = (summary, "".join(report.format())[-20_000:])
    summary, details = (text.encode(errors="replace").decode() for text in texts)
    return summary, details
