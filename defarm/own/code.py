"""A user's own code, in a form that reaches workers which share no file system."""

import atexit
import importlib
import importlib.util
import pickle
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from defarm.errors import unknown


@dataclass
class _Home:
    """Where a version of some files lives in this process, and the modules made from them."""

    root: Path
    modules: dict[str, ModuleType] = field(default_factory=dict)
    added_to_path: list[str] = field(default_factory=list)


_homes: dict[tuple[str, str], _Home] = {}


@dataclass(frozen=True, eq=False)
class Code:
    """A function in a module, or a callable from the Python API."""

    name: str
    digest: str
    module: str = ""
    attribute: str = ""
    script: str = ""  # the module's file, if it stands outside any package
    root: str = ""  # a folder on the driver, which the paths here are relative to
    files: dict[str, bytes] = field(default_factory=dict)
    search_path: tuple[str, ...] = ()
    top_names: frozenset[str] = frozenset()  # of the modules and packages among the files
    pickled: bytes = b""
    live: list[Any] = field(default_factory=list)  # the callable, once it is in this process

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"live": []}

    def _home(self) -> _Home:
        """The original folder if it holds this very version, so that data files beside it work."""
        if (self.root, self.digest) not in _homes:
            root = Path(self.root)
            paths = {root / name: content for name, content in self.files.items()}
            if not all(path.is_file() and path.read_bytes() == paths[path] for path in paths):
                root = Path(tempfile.mkdtemp(prefix="defarm-code-"))
                atexit.register(shutil.rmtree, root, ignore_errors=True)
                for name, content in self.files.items():
                    (root / name).parent.mkdir(parents=True, exist_ok=True)
                    (root / name).write_bytes(content)
            importlib.invalidate_caches()
            _homes[self.root, self.digest] = _Home(root)
        return _homes[self.root, self.digest]

    def _own_modules(self) -> dict[str, ModuleType]:
        tops = [name for name in self.top_names if name in sys.modules]
        packages = tuple(f"{name}." for name in tops if hasattr(sys.modules[name], "__path__"))
        inner = [name for name in sys.modules if name.startswith(packages)] if packages else []
        return {name: sys.modules[name] for name in tops + inner}

    def _swap_modules(self, incoming: dict[str, ModuleType]) -> dict[str, ModuleType]:
        outgoing = {name: sys.modules.pop(name) for name in self._own_modules()}
        sys.modules.update(incoming)
        return outgoing

    def _import(self, root: Path) -> ModuleType:
        if not self.script or self.module in sys.modules:
            return importlib.import_module(self.module)
        spec = importlib.util.spec_from_file_location(self.module, root / self.script)
        assert spec is not None and spec.loader is not None
        module = sys.modules[self.module] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[self.module]
            raise
        return module

    def folders_it_added(self) -> list[Path]:
        """Those that the module put on sys.path when it was imported."""
        return [Path(entry).resolve() for entry in self._home().added_to_path]

    @contextmanager
    def loaded(self) -> Iterator[Any]:
        """The function. Its modules are importable only meanwhile, so versions never mix."""
        if not self.module:
            if not self.live:
                self.live.append(pickle.loads(self.pickled))
            yield self.live[0]
            return
        home = self._home()
        usual_path, usual_bytecode = sys.path[:], sys.dont_write_bytecode
        sys.path[:0] = [str(home.root / folder) for folder in self.search_path]
        sys.dont_write_bytecode = True  # a stale .pyc could outlive a quick edit
        displaced = self._swap_modules(home.modules)
        try:
            given = set(sys.path)
            module = self._import(home.root)
            home.added_to_path += [entry for entry in sys.path if entry not in given]
            home.modules = self._own_modules()
            first = self.attribute.partition(".")[0]
            if not hasattr(module, first):
                names = [name for name, value in vars(module).items() if callable(value)]
                raise unknown("function", first, names)
            yield reduce(getattr, self.attribute.split("."), module)
        finally:
            home.modules = self._swap_modules(displaced)
            sys.path[:], sys.dont_write_bytecode = usual_path, usual_bytecode
