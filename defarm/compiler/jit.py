"""The decorators that make kernels: `kernel`, `operator`, `inline`, `part` and `by_types`.

Each gives a numba dispatcher that links through linking.py, and is cached by kernel_cache.py.
`fastmath` stays off, since it changes bits between CPUs.
"""

import os
from collections.abc import Callable, Iterable
from functools import wraps

import numba
from numba.core import event, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.extending import overload

from defarm.compiler import NUMBA
from defarm.compiler.aliases import CompiledFunction, CompileResult, Implementation, NumbaType
from defarm.compiler.kernel_cache import SUFFIX, CachedKernel, cache_folder, can_cache
from defarm.compiler.linking import MergingPipeline, Pipeline, merging_numbas_functions, register
from defarm.system.garbage import without_garbage_collection

NUMBA.require_names(CPUDispatcher, ["compile", "get_call_template", "_numba_type_"])

# Spelled out, as a callee would otherwise inherit these from whichever caller compiles it.
OPTIONS = {
    "error_model": "numpy",
    "forceinline": False,
    "fastmath": False,
    "boundscheck": False,
    "no_cfunc_wrapper": True,
    "nopython": True,
}


def cached_files() -> int:
    """Returns the number of kernels in the cache."""
    try:
        return sum(name.endswith(SUFFIX) for name in os.listdir(cache_folder()))
    except OSError:  # nothing is cached yet, or someone has just cleared the cache
        return 0


class Callee(CPUDispatcher):
    """A function as compiled code calls it. Python cannot."""

    _OPTIONS = {"no_cpython_wrapper": True}

    def __init__(
        self,
        function: Callable[..., object],
        pipeline: type[Pipeline],
        is_cached: bool,
        **options: bool,
    ) -> None:
        all_options = OPTIONS | self._OPTIONS | options
        super().__init__(function, targetoptions=all_options, pipeline_class=pipeline)
        self._is_cached = is_cached and can_cache(function)

    def _compiled(
        self, kinds: tuple[NumbaType, ...], unless_cached: Callable[[], None]
    ) -> CompileResult:
        unless_cached()
        details = {"dispatcher": self, "args": kinds, "return_type": None}
        with (
            without_garbage_collection(),
            merging_numbas_functions(),
            self._compiling_counter,
            event.trigger_event("numba:compile", data=details),
        ):
            result = self._compiler.compile(kinds, None)
            result.library._ensure_finalized()
        return result

    def _loaded_or_compiled(
        self, kinds: tuple[NumbaType, ...], unless_cached: Callable[[], None]
    ) -> CompileResult:
        cached = CachedKernel(self.py_func, type(self).__name__, kinds, self.targetctx)
        if (result := cached.load()) is not None:
            return result
        with cached.compiling():
            result = cached.load()  # another process may have compiled it while this one waited
            if result is None:
                result = self._compiled(kinds, unless_cached)
                cached.save(result)
        return result

    def _entry_point(self, result: CompileResult) -> CompiledFunction:
        return register(result.fndesc, result.library)

    def _register(self, result: CompileResult) -> None:
        if result.entry_point is None:  # it comes from the cache
            result = result._replace(entry_point=self._entry_point(result))
        self.add_overload(result)

    @global_compiler_lock
    def compile(
        self, signature: Iterable[NumbaType], unless_cached: Callable[[], None] = lambda: None
    ) -> CompiledFunction:
        """Compiles or loads it. `unless_cached` is called before the compiler starts."""
        kinds = tuple(signature)
        if kinds not in self.overloads:
            if self._is_cached:
                result = self._loaded_or_compiled(kinds, unless_cached)
            else:
                result = self._compiled(kinds, unless_cached)
            self._register(result)
        return self.overloads[kinds].entry_point

    def get_call_template(
        self, kinds: tuple[NumbaType, ...], named: dict[str, NumbaType]
    ) -> object:
        """Takes constant numbers and defaults by their types, so that such calls share code."""
        _, folded = self.fold_argument_types(kinds, named)
        return super().get_call_template(tuple(map(_without_value, folded)), {})

    @property
    def callee(self) -> "Callee":
        return self

    def address(self, kinds: tuple[NumbaType, ...]) -> int:
        self.compile(kinds)
        result = self.overloads[kinds]
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))

    def __reduce__(self) -> str:
        return str(self.__qualname__)  # by name, as a plain function

    def __call__(self, *arguments: object, **named: object) -> None:
        raise TypeError(f"{self.__name__} can only be called from compiled code")


def _without_value(kind: NumbaType) -> NumbaType:
    if isinstance(kind, types.Omitted) and isinstance(kind.value, int | float):
        return numba.typeof(kind.value)
    if isinstance(kind, types.IntegerLiteral | types.BooleanLiteral):
        return types.unliteral(kind)
    return kind


class Kernel(Callee):
    """A function as Python calls it. Compiled code calls its `callee`, which needs no wrapper."""

    _OPTIONS = {}
    __call__ = CPUDispatcher.__call__

    def __init__(
        self,
        function: Callable[..., object],
        pipeline: type[Pipeline],
        callee: Callee | None,
        **options: bool,
    ) -> None:
        self._callee = callee
        super().__init__(function, pipeline, is_cached=True, **options)

    @property
    def callee(self) -> Callee:
        return self._callee or self

    @property
    def _numba_type_(self) -> NumbaType:
        return types.Dispatcher(self.callee)

    def _entry_point(self, result: CompileResult) -> CompiledFunction:
        return self.targetctx.get_executable(result.library, result.fndesc, result.environment)


def kernel(function: Callable[..., object]) -> CompiledFunction:
    """Compiled code that may allocate."""
    callee = Callee(function, Pipeline, is_cached=True, _nrt=True)
    return Kernel(function, Pipeline, callee, _nrt=True)


def uncached_kernel(function: Callable[..., object]) -> Callee:
    """Does as `kernel` does, for a function that depends on more than defarm's sources."""
    return Callee(function, Pipeline, is_cached=False, _nrt=True)


def operator(function: Callable[..., object]) -> CompiledFunction:
    """Compiled code on its caller's arrays. It cannot allocate, so it counts no references."""
    callee = Callee(function, Pipeline, is_cached=True, _nrt=False)
    return Kernel(function, Pipeline, callee, _nrt=False)


def inline(function: Callable[..., object]) -> CompiledFunction:
    """Makes an operator that is merged into its callers. Python cannot call it."""
    return Callee(function, MergingPipeline, is_cached=False, _nrt=False, forceinline=True)


def part(function: Callable[..., object]) -> CompiledFunction:
    """Does as `inline` does, for a function that users' code calls, from Python too."""
    callee = Callee(function, MergingPipeline, is_cached=True, _nrt=False, forceinline=True)
    return Kernel(function, Pipeline, callee, _nrt=False)


def by_types(choose: Callable[..., Implementation | None], **options: bool) -> CompiledFunction:
    """Makes a function for compiled code, which is merged into its callers.

    `choose` is called with the arguments' types, and returns the code for them.
    """

    @wraps(choose)
    def function(*arguments: object, **named: object) -> None:
        raise TypeError(f"{choose.__name__} can only be called from compiled code")

    usual = {"pipeline_class": MergingPipeline, "error_model": "numpy", "forceinline": True}
    overload(function, usual | options, strict=False, prefer_literal=True)(choose)
    return function
