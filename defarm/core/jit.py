"""How kernels are compiled and cached. `fastmath` stays off: it changes bits between CPUs."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from defarm.caches import user_cache
from defarm.locks import Lock
from defarm.patching import replaced

KERNEL_PACKAGES = ("core", "kit", "algorithms", "problems")
_LOCK_SECONDS = 120
# Spelled out, as a callee would otherwise inherit these from whichever caller compiles it.
OPTIONS = {
    "error_model": "numpy",
    "forceinline": False,
    "fastmath": False,
    "boundscheck": False,
    "no_cfunc_wrapper": True,
}


@cache
def source_hash() -> str:
    """Identifies the kernel sources. numba's own cache misses an edit to a callee's file."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for path in sorted(path for name in KERNEL_PACKAGES for path in (package / name).rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


@cache
def cache_folder() -> Path:
    folder = user_cache() / f"{source_hash()}-numba-{numba.__version__}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="defarm-kernels-"))
    return folder


def cached_files() -> int:
    return sum(name.endswith(".nbc") for _, _, names in os.walk(cache_folder()) for name in names)


class _Locator(caching._CacheLocator):
    """The folder's name stands for the sources, so their own paths and dates do not matter."""

    def __init__(self, function: Any) -> None:
        self._function, self._py_file = function, function.__code__.co_filename

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return f"{self._function.__module__}-{self._function.__code__.co_firstlineno}"

    @classmethod
    def from_function(cls, function: Any, _: str) -> "_Locator":
        return cls(function)


class _Cache(caching.FunctionCache):
    class _impl_class(caching.CompileResultCacheImpl):
        _locator_classes = [_Locator]

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return signature, codegen.magic_tuple()


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = numba.njit(**OPTIONS | options)(function)
    cached_as(dispatcher, f"{function.__module__}.{function.__name__}")
    return dispatcher


def cached_as(dispatcher: Any, name: str) -> None:
    """Keeps its compiled code in defarm's cache. Users' own numba code keeps its own."""
    dispatcher._cache = _Cache(dispatcher.py_func)
    compile_unlocked = dispatcher.compile
    # A lock for each kernel: processes share the work, and never write one index at once.
    lock = Lock(cache_folder() / f"{name}.lock")

    def compile_once_per_node(signature: Any) -> Any:
        with global_compiler_lock:
            if not lock.acquire(_LOCK_SECONDS):  # its holder hangs, so do without the cache
                with replaced(dispatcher, "_cache", caching.NullCache()):
                    return compile_unlocked(signature)
            try:
                return compile_unlocked(signature)
            finally:
                lock.release()

    dispatcher.compile = compile_once_per_node


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled code that may allocate."""
    return _cached(function, _nrt=True)


def operator(function: Callable[..., Any]) -> Any:
    """Compiled code on its caller's arrays. It cannot allocate, so it counts no references."""
    return _cached(function, _nrt=False)


class _CompiledOnly(CPUDispatcher):
    def __call__(self, *arguments: Any) -> None:  # numba would jump to an entry that is not there
        raise TypeError(f"{self.__name__} can only be called from compiled code")


class _Part(CPUDispatcher):
    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if "callable_twin" not in vars(self):
            self.callable_twin = operator(self.py_func)
        return self.callable_twin(*arguments, **named)


def inline(function: Callable[..., Any]) -> Any:
    """Makes an operator that is merged into its callers."""
    options = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True}
    dispatcher = numba.njit(**OPTIONS | options)(function)
    dispatcher.__class__ = _CompiledOnly
    return dispatcher


def part(function: Callable[..., Any]) -> Any:
    """Does as `inline` does, but lets Python call the function too."""
    dispatcher = inline(function)
    dispatcher.__class__ = _Part
    return dispatcher
