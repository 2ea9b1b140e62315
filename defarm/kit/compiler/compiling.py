"""Compiling an algorithm with the functions that it calls, once for each edit.

numba gets copies of the functions, named after a digest of all that they depend on. Its own cache
would miss an edit to a helper or a constant, and would link two edits' helpers by their one name.
"""

import hashlib
import warnings
from collections.abc import Callable
from types import CellType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from defarm.core.jit import OPTIONS, cached_as
from defarm.kit.compiler import diagnosis
from defarm.kit.compiler.fingerprints import UNKNOWN, fingerprint, names_in
from defarm.kit.compiler.lowering import Pipeline
from defarm.locality import is_local, is_local_module


class Compiled:
    def __init__(self, function: Any, is_checked: bool) -> None:
        """With `is_checked`, each index is checked, and an error says on which line it arose."""
        self._is_checked = is_checked
        self._copies: dict[Any, Any] = {}
        self._facts: list[Any] = [is_checked, np.__version__, llvmlite.__version__]
        self._entry = self._copy(function, is_entry=True)
        facts = repr(self._facts)
        self.is_sealed = UNKNOWN not in facts and "objmode" not in facts
        digest = hashlib.sha256(facts.encode()).hexdigest()[:16]
        self._functions = [copy.py_func for copy in self._copies.values()]
        for copy in self._functions:
            copy.__qualname__ = f"{copy.__name__.strip('<>')}_{digest}"
        cached_as(self._entry, digest)

    def _is_ours_to_compile(self, value: Any) -> bool:
        if isinstance(value, Dispatcher):  # a user's own is compiled anew, with the checks
            return self._is_checked and is_local(value.py_func.__code__.co_filename)
        return isinstance(value, FunctionType) and (
            (value.__module__ or "").startswith("defarm.algorithms.")
            or (
                is_local(value.__code__.co_filename)
                and not value.__code__.co_filename.startswith("<frozen")
            )
        )

    def _as_numba_sees(self, value: Any, names: list[str], within: tuple[Any, ...] = ()) -> Any:
        if self._is_ours_to_compile(value):
            copy = self._copy(getattr(value, "py_func", value))
            self._facts.append(list(self._copies.values()).index(copy))
            return copy
        if isinstance(value, ModuleType) and is_local_module(value) and value not in within:
            twin = ModuleType(value.__name__)
            for name in (name for name in names if name in vars(value)):
                self._facts.append(name)
                setattr(twin, name, self._as_numba_sees(vars(value)[name], names, (*within, value)))
            return twin
        self._facts.append(fingerprint(value, names))
        return value

    def _copy(self, function: Any, is_entry: bool = False) -> Any:
        if function in self._copies:
            return self._copies[function]
        code, defaults = function.__code__, None if is_entry else function.__defaults__
        scope: dict[str, Any] = {"__name__": __name__}
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, scope, function.__name__, defaults, cells)
        options = {
            "boundscheck": self._is_checked,
            "_nrt": True,
            "no_cpython_wrapper": not is_entry,
        }
        self._copies[function] = numba.njit(pipeline_class=Pipeline, **OPTIONS | options)(copy)
        self._facts += [function.__name__, fingerprint((code, defaults), [])]
        names = list(dict.fromkeys(names_in(code)))
        for name in (name for name in names if name in function.__globals__):
            self._facts.append(name)
            scope[name] = self._as_numba_sees(function.__globals__[name], names)
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self._as_numba_sees(original.cell_contents, names)
        return self._copies[function]

    def entry(self, signature: tuple[Any, ...]) -> Callable[..., None]:
        """Compiles it for arguments of exactly these types."""
        with (
            warnings.catch_warnings(action="ignore"),
            diagnosis.compiling(self._functions, self._is_checked),
        ):
            call = self._entry.compile(signature)

        def explaining(*arguments: Any) -> None:
            with diagnosis.running(self._functions):
                call(*arguments)

        return explaining if self._is_checked else call
