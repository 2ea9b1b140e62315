"""Bringing a user's code into a job: named, bundled and imported once before any work starts."""

import sys
import traceback
import unicodedata
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from defarm.errors import DefarmError
from defarm.own.callables import from_callable
from defarm.own.code import Code
from defarm.own.declared import declared
from defarm.own.imports import from_reference, is_local
from defarm.own.tracebacks import describe, is_users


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
            raise DefarmError(f"it does not import: {describe(error)[0]}{place}") from None
        if not callable(function):
            raise DefarmError(f"{code.attribute} is a {type(function).__name__}, not a function")
        return code, function
