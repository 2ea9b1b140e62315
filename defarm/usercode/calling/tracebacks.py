"""Exceptions in users' code, as they are shown and stored."""

import os
import traceback
from pathlib import Path

from defarm.locality import PACKAGE

_MACHINERY = (PACKAGE + os.sep, "<frozen ", str(Path(traceback.__file__).parent / "contextlib.py"))


def is_users(filename: str) -> bool:
    return not filename.startswith(_MACHINERY)


def describe(error: BaseException) -> tuple[str, str]:
    """One line, and the traceback. defarm's frames are left out unless there are no others."""
    report = traceback.TracebackException.from_exception(error)
    if frames := [frame for frame in report.stack if is_users(frame.filename)]:
        report.stack = traceback.StackSummary.from_list(frames)
    message = " ".join(" ".join([str(error), *getattr(error, "__notes__", ())]).split())
    summary = f"{type(error).__name__}: {message}"[:500].removesuffix(": ")
    texts = (summary, "".join(report.format())[-20_000:])
    summary, details = (text.encode(errors="replace").decode() for text in texts)
    return summary, details
