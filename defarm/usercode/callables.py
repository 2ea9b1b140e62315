"""A callable from the Python API as code that can travel."""

import importlib
import io
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import cloudpickle

from defarm.internals import CachedFunction
from defarm.locality import file_of, is_local_module
from defarm.usercode.imports import local_root
from defarm.usercode.provenance.state import GLOBAL_GENERATORS, State


def _global_generator(number: int) -> Any:
    return GLOBAL_GENERATORS[number]


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        for number, generator in enumerate(GLOBAL_GENERATORS):
            if value is generator:  # a copy would miss the trial's seed
                return _global_generator, (number,)
        if type(value) is CachedFunction and State([value]).caches:  # pickle would only name it
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def pickled(function: Callable[..., Any]) -> bytes:
    """Pickles it with its local modules by value, since workers may not have them."""
    known = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    local = [
        module
        for name, module in list(sys.modules.items())
        if name not in known and is_local_module(module) and str(file_of(module)).endswith(".py")
    ]
    try:
        for module in local:
            with suppress(ValueError):
                cloudpickle.register_pickle_by_value(module)
        _Pickler(sink := io.BytesIO()).dump(function)
        return sink.getvalue()
    finally:
        for module in local:
            with suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)


def state_of(function: Callable[..., Any]) -> tuple[State, dict[Path, Path]]:
    """Returns its state, and the files and roots of the local modules that it imports as it runs.

    Those modules are imported now. What is in memory counts, as the files may have changed since.
    """
    modules: dict[str, Any] = {}
    while True:
        state = State([function, *(modules[name] for name in sorted(modules))])
        computed = state.strings if {"import_module", "__import__"} & state.names else set()
        count = len(modules)
        for name in sorted({*state.imports, *computed} - modules.keys() - {"__main__"}):
            if name.replace(".", "_").isidentifier() and local_root(name):
                with suppress(Exception):  # no module; or the trial will say what is wrong
                    modules[name] = importlib.import_module(name)
        if len(modules) == count:
            found = ((file_of(module), local_root(name)) for name, module in modules.items())
            return state, {Path(f): root for f, root in found if f and f.endswith(".py") and root}
