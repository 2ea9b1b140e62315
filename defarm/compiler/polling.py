"""Gives Python a turn every few milliseconds while compiled code runs.

Python handles a signal only while it runs, so Ctrl-C and SIGTERM would otherwise wait for the
compiled code to return. Each loop that can take long therefore calls `count_work`. Once enough
work is done, that calls `_poll`, in which Python runs its signal handlers and then the listener
that `polled_by` has set. A trial's listener reports progress and keeps the time limit.

An exception from a handler or the listener passes through the compiled code to its caller.
Polling changes no result.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_SECONDS_BETWEEN_POLLS = 0.005
# A run may turn from quick work to slow work at any time, so the wait has this limit.
_MOST_WORK_BETWEEN_POLLS = 2**20
_WORK_LEFT_SYMBOL = "defarm_work_left"
_POLL_SYMBOL = "defarm_poll"
_INT = ir.IntType(64)


@dataclass
class _Pace:
    work_between_polls: int = 1
    last_poll: float = 0.0


_pace = _Pace()
_work_left = ctypes.c_int64()
_listener: ContextVar[Callable[[], None] | None] = ContextVar("listener", default=None)


def _poll() -> None:
    now = perf_counter()
    seconds = now - _pace.last_poll
    if seconds < _SECONDS_BETWEEN_POLLS:
        work = min(2 * _pace.work_between_polls, _MOST_WORK_BETWEEN_POLLS)
    else:
        work = int(_pace.work_between_polls * _SECONDS_BETWEEN_POLLS / seconds) + 1
    _pace.last_poll = now
    _pace.work_between_polls = work
    _work_left.value = work
    if listener := _listener.get():
        listener()


# Cached machine code finds both by name, as their addresses differ in each process.
binding.add_symbol(_WORK_LEFT_SYMBOL, ctypes.addressof(_work_left))
binding.add_symbol(_POLL_SYMBOL, id(_poll))


@contextmanager
def polled_by(listener: Callable[[], None]) -> Iterator[None]:
    """Has the listener called at each poll of this thread, from the first work on."""
    _pace.work_between_polls = 1
    _work_left.value = 0
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def _global(builder: Any, name: str) -> Any:
    return builder.module.globals.get(name) or ir.GlobalVariable(builder.module, _INT, name)


def _call_poll(context: Any, builder: Any) -> None:
    python = context.get_python_api(builder)
    lock = python.gil_ensure()
    function = builder.bitcast(_global(builder, _POLL_SYMBOL), python.pyobj)
    returned = python.call_function_objargs(function, ())
    python.decref(returned)
    python.gil_release(lock)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, returned)):
        context.call_conv.return_exc(builder)


@intrinsic
def count_work(_: Any, amount: Any) -> Any:
    """For compiled code: counts about this many multiplications, and polls if it is time."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = _global(builder, _WORK_LEFT_SYMBOL)
        left = builder.sub(builder.load(counter), arguments[0])
        builder.store(left, counter)
        with cgutils.if_unlikely(builder, builder.icmp_signed("<=", left, _INT(0))):
            _call_poll(context, builder)
        return context.get_dummy_value()

    return types.none(types.int64), generate
