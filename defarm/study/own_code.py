"""Bringing a user's code into a job: named, bundled and imported once before any work starts."""

import sys
import traceback
import unicodedata
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from defarm.errors import DefarmError
from defarm.study.bundling import from_reference, is_local
from defarm.study.callables import from_callable
from defarm.study.cell import Failure
from defarm.study.code import Code
from defarm.study.declared import declared

_PACKAGE = str(Path(__file__).parent.parent / "_")[:-1]
_MACHINERY = (_PACKAGE, "<frozen ", str(Path(traceback.__file__).parent / "contextlib.py"))


def is_users(filename: str) -> bool:
    return not filename.startswith(_MACHINERY)


def describe(error: BaseException) -> Failure:
    """An exception, with the frames of defarm itself left out unless there are no others."""
    report = traceback.TracebackException.from_exception(error)
    if frames := [frame for frame in report.stack if is_users(frame.filename)]:
        report.stack = traceback.StackSummary.from_list(frames)
    message = " ".join(str(error).split())
    summary = f"{type(error).__name__}: {message}"[:500].removesuffix(": ")
    texts = (summary, "".join(report.format())[-20_000:])
    summary, details = (text.encode(errors="replace").decode() for text in texts)
    return Failure(summary, details)


def check_name(name: Any) -> None:
    if not isinstance(name, str) or not name.strip() or len(name) > 200:
        raise DefarmError("a label must be text of 1 to 200 characters")
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise DefarmError("a label cannot hold line breaks or control characters")


def name_of(function: Any, taken: set[str]) -> str:
    """A callable's name, numbered if it is taken already."""
    inner = declared(function).function
    inner = getattr(inner, "func", inner)
    name = stem = getattr(inner, "__name__", type(inner).__name__).strip("<>")
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    taken.add(name)
    return name


class OwnCode:
    """The own code of one job."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._found: dict[str, tuple[Code, Any]] = {}

    def find(self, use: Any, name: str) -> tuple[Code, Any]:
        """The bundle and the function, for a callable or a reference to one."""
        if callable(use):
            return from_callable(use, name), use
        if use not in self._found:
            before = set(sys.modules)
            code, function = self._import(from_reference(use, self._folder))
            if code.files and (extra := list(filter(is_local, code.folders_it_added()))):
                code = from_reference(use, self._folder, extra)
                for stray in set(sys.modules) - before:
                    if stray.partition(".")[0] in code.top_names:
                        del sys.modules[stray]
                code, function = self._import(code)
            self._found[use] = code, function
        return self._found[use]

    @staticmethod
    def _import(code: Code) -> tuple[Code, Any]:
        try:
            with redirect_stdout(sys.stderr), code.loaded() as function:
                pass
        except DefarmError:
            raise
        except (Exception, SystemExit) as error:
            frames = [f for f in traceback.extract_tb(error.__traceback__) if is_users(f.filename)]
            place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
            raise DefarmError(f"it does not import: {describe(error).error}{place}") from None
        if not callable(function):
            raise DefarmError(f"{code.attribute} is a {type(function).__name__}, not a function")
        return code, function
