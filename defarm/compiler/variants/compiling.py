"""Compiling an algorithm with the functions that it calls, once for each edit.

numba gets copies of the functions, named after a digest of all that they depend on. Its own cache
would miss an edit to a helper or a constant, and would link two edits' helpers by their one name.
"""

import hashlib
import warnings
from collections.abc import Callable
from numbers import Real
from types import CellType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numpy as np
from numba.core.dispatcher import Dispatcher

from defarm.compiler.jit import Callee, Kernel
from defarm.compiler.variants import diagnosis, pipelines
from defarm.compiler.variants.fingerprints import UNKNOWN, fingerprint, names_in
from defarm.compiler.variants.reading import mistakes_in
from defarm.compiler.variants.sources import without_generators
from defarm.locality import is_local, is_local_module

_PIPELINES = {
    False: (pipelines.BuiltInPipeline, pipelines.BuiltInHelperPipeline),
    True: (pipelines.UsersPipeline, pipelines.UsersHelperPipeline),
}


def _as_constant(value: Any) -> Any:
    """Makes a tuple of a global list of numbers, which numba would refuse."""
    if not (type(value) is list and value and all(isinstance(each, Real) for each in value)):
        return value
    return tuple(np.array(value).tolist())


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
        value = _as_constant(value)
        self._facts.append(fingerprint(value, names))
        return value

    def _copy(self, function: Any, is_entry: bool = False) -> Any:
        if function in self._copies:
            return self._copies[function]
        code = without_generators(function.__code__)
        defaults = None if is_entry else function.__defaults__
        scope: dict[str, Any] = {"__name__": __name__}
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, scope, function.__name__, defaults, cells)
        options = {"boundscheck": self._is_checked, "_nrt": True}
        of_entries, of_helpers = _PIPELINES[self._is_checked]
        if is_entry:
            self._copies[function] = Kernel(copy, of_entries, None, **options)
        else:
            self._copies[function] = Callee(copy, of_helpers, is_cached=False, **options)
        self._facts += [function.__name__, fingerprint((code, defaults), [])]
        names = list(dict.fromkeys(names_in(code)))
        for name in (name for name in names if name in function.__globals__):
            self._facts.append(name)
            scope[name] = self._as_numba_sees(function.__globals__[name], names)
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self._as_numba_sees(original.cell_contents, names)
        return self._copies[function]

    def _read(self) -> None:
        pairs = ((copy.py_func, original.__code__) for original, copy in self._copies.items())
        if mistakes := [mistake for pair in pairs for mistake in mistakes_in(*pair)]:
            raise diagnosis.refusal(mistakes)

    def entry(self, signature: tuple[Any, ...]) -> Callable[..., None]:
        """Compiles it for arguments of exactly these types."""
        with warnings.catch_warnings(action="ignore"):
            if not self._is_checked:
                return self._entry.compile(signature)
            with diagnosis.compiling(self._functions):
                call = self._entry.compile(signature, unless_cached=self._read)

        def explaining(*arguments: Any) -> Any:
            with diagnosis.running(self._functions):
                return call(*arguments)

        return explaining
