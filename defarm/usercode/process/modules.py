"""The modules of one import of users' code. They are in sys.modules only while it runs."""

import importlib
import importlib.util
import linecache
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from numba.core.dispatcher import Dispatcher

from defarm.locality import file_of, is_local, is_local_module
from defarm.patching import replaced
from defarm.usercode.code import Code
from defarm.usercode.process.place import Place

_EXECUTE, _ENABLE_CACHING = SourceFileLoader.exec_module, Dispatcher.enable_caching
_libraries = {"__main__", "__mp_main__"}  # the names in sys.modules that are known not to be local
_in_front: list["Modules"] = []


def _local_names() -> set[str]:
    new = sys.modules.keys() - _libraries
    local = {name for name in new if is_local_module(sys.modules.get(name))}
    _libraries.update(new - local)
    return local


def _execute(loader: SourceFileLoader, module: ModuleType) -> None:
    if _in_front and is_local(loader.path):
        _in_front[-1].execute(loader.path, module)
    else:
        _EXECUTE(loader, module)


def _enable_caching(dispatcher: Any) -> None:
    """numba's cache would bring back the data and helpers of an earlier version."""
    if not is_local(dispatcher.py_func.__code__.co_filename):
        _ENABLE_CACHING(dispatcher)


@contextmanager
def without_local_modules() -> Iterator[None]:
    """Those of the calling program, which may have the same names or be out of date."""
    outside = {name: sys.modules.pop(name) for name in _local_names()}
    try:
        yield
    finally:
        sys.modules.update(outside)


class Modules:
    def __init__(self, code: Code, place: Place, on_import: Callable[[ModuleType], None]) -> None:
        assert code.snapshot
        self.own: dict[str, ModuleType] = {}
        self.sources: dict[str, bytes] = {}  # all that has run, by the driver's path
        self.executed: list[ModuleType] = []
        self._code, self._place, self._on_import = code, place, on_import
        self._submitted = code.snapshot.index.sources
        self._displaced: dict[str, ModuleType] = {}
        self._count = 0

    def execute(self, path: str, module: ModuleType) -> None:
        """From the submitted source if there is one, and never from a .pyc, which may be stale."""
        original = self._place.original(path)
        if (source := self._submitted.get(original)) is None:
            source = Path(path).read_bytes()
        self.sources[original] = source
        program = compile(source, path, "exec", dont_inherit=True)
        lines = importlib.util.decode_source(source).splitlines(keepends=True)
        linecache.cache[path] = (len(source), None, lines, path)
        exec(program, vars(module))
        self.executed.append(module)
        self._on_import(module)

    def import_file(self, name: str, entry: str) -> ModuleType:
        importlib.invalidate_caches()
        linecache.checkcache()
        if Path(entry).stem != name or not is_local(entry):
            return importlib.import_module(name)
        path = self._place.local(entry)
        if found := [each for each in self.executed if file_of(each) == path]:
            return found[0]
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    def _shadowed(self) -> list[str]:
        """A sibling may have the name of a library that is imported already."""
        tops = [name for name in self._code.top_names if name in sys.modules]
        packages = tuple(f"{name}." for name in tops if hasattr(sys.modules[name], "__path__"))
        return tops + (
            [name for name in sys.modules if name.startswith(packages)] if packages else []
        )

    def step_in(self) -> None:
        self._displaced = {name: sys.modules.pop(name) for name in self._shadowed()}
        sys.modules.update(self.own)
        self._count = len(sys.modules)
        _in_front.append(self)

    def step_out(self) -> None:
        _in_front.pop()
        is_as_before = len(sys.modules) == self._count
        names = self.own.keys() if is_as_before else {*_local_names(), *self._shadowed()}
        self.own = {name: sys.modules.pop(name) for name in names if name in sys.modules}
        sys.modules.update(self._displaced)

    def files(self) -> dict[str, str]:
        """Each module's file or folder, by the driver's path."""
        found = {name: file_of(module) for name, module in self.own.items()}
        return {name: self._place.original(file) for name, file in found.items() if file}

    def close(self) -> None:
        for path in self.sources:
            linecache.cache.pop(self._place.local(path), None)


@contextmanager
def importing_as_submitted() -> Iterator[None]:
    with (
        replaced(SourceFileLoader, "exec_module", _execute),
        replaced(Dispatcher, "enable_caching", _enable_caching),
    ):
        yield
