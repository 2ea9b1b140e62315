"""How kernels are compiled and cached. `fastmath` stays off: it changes bits between CPUs."""

import gc
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, wraps
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, event, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.extending import overload

from defarm.caches import user_cache
from defarm.core.linking import MergingPipeline, Pipeline, merging_numbas_functions, register
from defarm.locks import Lock

KERNEL_PACKAGES = ("core", "kit", "algorithms", "problems")
_LOCK_SECONDS = 120
# Spelled out, as a callee would otherwise inherit these from whichever caller compiles it.
OPTIONS = {
    "error_model": "numpy",
    "forceinline": False,
    "fastmath": False,
    "boundscheck": False,
    "no_cfunc_wrapper": True,
    "nopython": True,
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
    try:
        return sum(name.endswith(".nbc") for name in os.listdir(cache_folder()))
    except OSError:  # someone has just cleared the cache
        return 0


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

        def reduce(self, result: Any) -> dict[str, Any]:
            result.fndesc.typemap = result.fndesc.calltypes = None
            fields = ("library", "fndesc", "environment", "signature")
            return {name: getattr(result, name) for name in fields}

        def rebuild(self, context: Any, fields: dict[str, Any]) -> Any:
            contexts = {"target_context": context, "typing_context": context.typing_context}
            return compiler.compile_result(**fields, **contexts, objectmode=False, lifted=())

    def __init__(self, function: Any, form: str) -> None:
        super().__init__(function)
        self._form = form

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return self._form, signature, codegen.magic_tuple()


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and Python would keep sweeping them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Callee(CPUDispatcher):
    """A function as compiled code calls it. Python cannot."""

    _OPTIONS = {"no_cpython_wrapper": True}

    def __init__(self, function: Any, pipeline: Any, is_cached: bool, **options: Any) -> None:
        options = OPTIONS | self._OPTIONS | options
        super().__init__(function, targetoptions=options, pipeline_class=pipeline)
        self._is_cached = is_cached

    @cached_property
    def _disk(self) -> tuple[_Cache, Lock]:
        """The lock lets processes share the work, and never write one index at once."""
        name = f"{self.py_func.__module__}.{self.py_func.__qualname__}".replace("<locals>", "")
        return _Cache(self.py_func, type(self).__name__), Lock(cache_folder() / f"{name}.lock")

    @contextmanager
    def _locked_cache(self) -> Iterator[Any]:
        if not (self._is_cached and self._disk[1].acquire(_LOCK_SECONDS)):
            yield caching.NullCache()  # a holder that hangs must not stop this process too
            return
        try:
            yield self._disk[0]
        finally:
            self._disk[1].release()

    def _compiled(self, kinds: tuple[Any, ...]) -> Any:
        details = {"dispatcher": self, "args": kinds, "return_type": None}
        with (
            _without_garbage_collection(),
            merging_numbas_functions(),
            self._compiling_counter,
            event.trigger_event("numba:compile", data=details),
        ):
            result = self._compiler.compile(kinds, None)
            result.library._ensure_finalized()
        return result

    def _entry_point(self, result: Any) -> Any:
        return register(result.fndesc, result.library)

    def _register(self, result: Any) -> None:
        if result.entry_point is None:  # it comes from the cache
            result = result._replace(entry_point=self._entry_point(result))
        self.add_overload(result)

    @global_compiler_lock
    def compile(self, signature: Any, unless_cached: Callable[[], None] = lambda: None) -> Any:
        """Compiles or loads it. `unless_cached` is called before the compiler starts."""
        kinds = tuple(signature)
        if kinds not in self.overloads:
            with self._locked_cache() as disk:
                if (result := disk.load_overload(kinds, self.targetctx)) is None:
                    unless_cached()
                    result = self._compiled(kinds)
                    disk.save_overload(kinds, result)
            self._register(result)
        return self.overloads[kinds].entry_point

    def get_call_template(self, kinds: Any, named: Any) -> Any:
        """Takes constant numbers and defaults by their types, so that such calls share code."""
        _, folded = self.fold_argument_types(kinds, named)
        return super().get_call_template(tuple(map(_without_value, folded)), {})

    @property
    def callee(self) -> "Callee":
        return self

    def address(self, kinds: tuple[Any, ...]) -> int:
        self.compile(kinds)
        result = self.overloads[kinds]
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))

    def __reduce__(self) -> str:
        return str(self.__qualname__)  # by name, as a plain function

    def __call__(self, *arguments: Any, **named: Any) -> None:
        raise TypeError(f"{self.__name__} can only be called from compiled code")


def _without_value(kind: Any) -> Any:
    if isinstance(kind, types.Omitted) and isinstance(kind.value, int | float):
        return numba.typeof(kind.value)
    if isinstance(kind, types.IntegerLiteral | types.BooleanLiteral):
        return types.unliteral(kind)
    return kind


class Kernel(Callee):
    """A function as Python calls it. Compiled code calls its `callee`, which needs no wrapper."""

    _OPTIONS = {}
    __call__ = CPUDispatcher.__call__

    def __init__(self, function: Any, pipeline: Any, callee: Callee | None, **options: Any) -> None:
        self._callee = callee
        super().__init__(function, pipeline, is_cached=True, **options)

    @property
    def callee(self) -> Callee:
        return self._callee or self

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.callee)

    def _entry_point(self, result: Any) -> Any:
        return self.targetctx.get_executable(result.library, result.fndesc, result.environment)


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled code that may allocate."""
    callee = Callee(function, Pipeline, is_cached=True, _nrt=True)
    return Kernel(function, Pipeline, callee, _nrt=True)


def uncached_kernel(function: Callable[..., Any]) -> Any:
    """Does as `kernel` does, for a function that depends on more than defarm's sources."""
    return Callee(function, Pipeline, is_cached=False, _nrt=True)


def operator(function: Callable[..., Any]) -> Any:
    """Compiled code on its caller's arrays. It cannot allocate, so it counts no references."""
    callee = Callee(function, Pipeline, is_cached=True, _nrt=False)
    return Kernel(function, Pipeline, callee, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """Makes an operator that is merged into its callers. Python cannot call it."""
    return Callee(function, MergingPipeline, is_cached=False, _nrt=False, forceinline=True)


def part(function: Callable[..., Any]) -> Any:
    """Does as `inline` does, for a function that users' code calls, from Python too."""
    callee = Callee(function, MergingPipeline, is_cached=True, _nrt=False, forceinline=True)
    return Kernel(function, Pipeline, callee, _nrt=False)


def by_types(choose: Callable[..., Any], **options: Any) -> Any:
    """Makes a function for compiled code, which is merged into its callers.

    `choose` is called with the arguments' types, and returns the code for them.
    """

    @wraps(choose)
    def function(*arguments: Any, **named: Any) -> None:
        raise TypeError(f"{choose.__name__} can only be called from compiled code")

    usual = {"pipeline_class": MergingPipeline, "error_model": "numpy", "forceinline": True}
    overload(function, usual | options, strict=False, prefer_literal=True)(choose)
    return function
