"""Exceptions in users' code, and those with which defarm stops that code.

Those raised within that code are no `Exception`, so that its `except Exception` lets them through.
"""

import os
import pickle
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, NoReturn

from defarm.locality import PACKAGE

_MACHINERY = (PACKAGE + os.sep, "<frozen ", str(Path(traceback.__file__).parent / "contextlib.py"))
_REMEDY = (
    "Try again when that command has ended. To run both at once, give both jobs scratch = true, "
    "and keep such files in the working folder"
)


class Restart(BaseException):
    """The trial starts again in a new process, as data have changed since the import."""


class Edited(Restart):
    """A file is no longer as it was submitted, so the new process runs the submitted copy."""


class SharedFile(BaseException):
    """The code passes data through this file, which other trials may be using."""


class FileContested(Exception):
    """Another command's trial passes data through the same file, so this trial fails."""

    @staticmethod
    def at(path: str) -> "FileContested":
        return FileContested(
            f"another defarm command has used {path} at the same time, so this trial's calls are "
            f"set aside. {_REMEDY}. `defarm verify --sample N` checks N of the finished trials"
        )


class FileInUse(FileContested):
    """The trial has stopped before it could touch another command's file, so its calls are good."""

    @staticmethod
    def at(path: str) -> "FileInUse":
        return FileInUse(
            f"another defarm command passes data through {path}, which this model might disturb. "
            f"{_REMEDY}"
        )


class CodeFailed(Exception):
    """An exception from another process, whose class may not exist in this one."""

    def __init__(self, summary: str, details: str, pickled: bytes | None) -> None:
        super().__init__(summary, details, pickled)  # an exception is pickled as these arguments
        self.summary = summary
        self.details = details
        self.pickled = pickled

    def as_original(self) -> BaseException:
        """Returns a copy of that exception, or a RuntimeError in its place."""
        error: BaseException = RuntimeError(self.summary)
        if self.pickled:
            with suppress(Exception):
                error = pickle.loads(self.pickled)
        error.add_note(self.details)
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


class Description(NamedTuple):
    summary: str  # one line
    details: str  # the traceback


def _storable(text: str) -> str:
    """A file name that is not Unicode leaves characters in a message that UTF-8 cannot hold."""
    return text.encode(errors="replace").decode()


def describe(error: BaseException) -> Description:
    """The traceback leaves defarm's own frames out, if there are others."""
    if isinstance(error, CodeFailed):
        return Description(summary=error.summary, details=error.details)
    report = traceback.TracebackException.from_exception(error)
    if frames := [frame for frame in report.stack if is_users(frame.filename)]:
        report.stack = traceback.StackSummary.from_list(frames)
    with_notes = " ".join([str(error), *getattr(error, "__notes__", ())])
    in_one_line = " ".join(with_notes.split())
    summary = f"{type(error).__name__}: {in_one_line}"[:500].removesuffix(": ")
    details = "".join(report.format())[-20_000:]
    return Description(summary=_storable(summary), details=_storable(details))
