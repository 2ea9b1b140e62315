"""How kernels are compiled and cached. `fastmath` stays off: it changes bits between CPUs."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from defarm.caches import user_cache

KERNEL_PACKAGES = ("core", "kit", "algorithms", "problems")


@cache
def source_hash() -> str:
    """Identifies the kernel sources. numba's own cache misses an edit to a callee's file."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for path in sorted(path for name in KERNEL_PACKAGES for path in (package / name).glob("*.py")):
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


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    # Spelled out, as a callee would otherwise inherit these from whichever caller compiles it.
    options |= {"error_model": "numpy", "forceinline": False, "fastmath": False}
    dispatcher = numba.njit(no_cfunc_wrapper=True, **options)(function)
    # The folder is read once, here, so users' own numba code keeps its own.
    usual_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = usual_folder
    compile_unlocked = dispatcher.compile
    # A lock for each kernel: processes share the work, and never write one index at once.
    lock = FileLock(cache_folder() / f"{function.__module__}.{function.__name__}.lock")

    def compile_once_per_node(signature: Any) -> Any:
        with global_compiler_lock, lock:
            return compile_unlocked(signature)

    dispatcher.compile = compile_once_per_node
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled code that may allocate."""
    return _cached(function, _nrt=True)


def operator(function: Callable[..., Any]) -> Any:
    """Compiled code on its caller's arrays. It cannot allocate, so it counts no references."""
    return _cached(function, _nrt=False)


class _CompiledOnly(CPUDispatcher):
    def __call__(self, *arguments: Any) -> None:  # numba would jump to an entry that is not there
        raise TypeError(f"{self.__name__} can only be called from compiled code")


def inline(function: Callable[..., Any]) -> Any:
    """An operator that is merged into its callers."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "fastmath": False}
    dispatcher = numba.njit(error_model="numpy", _nrt=False, forceinline=True, **options)(function)
    dispatcher.__class__ = _CompiledOnly
    return dispatcher
