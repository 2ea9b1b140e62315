"""`minimize(workers=...)`: a model's calls through a function like `map`."""

import os
import pickle
import random
import secrets
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from defarm.core.types import Matrix, Vector
from defarm.errors import DefarmError
from defarm.usercode.calling.details import Details
from defarm.usercode.calling.listeners import CallListener, Collector, FailedCall
from defarm.usercode.calling.objective import Model, Rules
from defarm.usercode.calling.randomness import reseed, seeded
from defarm.usercode.declaring import declared
from defarm.usercode.errors import Abort, CodeFailed, describe
from defarm.usercode.process.hosting import Hosted

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_LONE_CALLS = 20  # in a row, after which the workers count as idle


def _generators_of(function: Any, depth: int = 3) -> list[Any]:
    """Finds those in its module, its closure, its arguments and its object."""
    if isinstance(function, _GENERATORS):
        return [] if isinstance(function, random.SystemRandom) else [function]
    if not depth or isinstance(function, type | type(os)):
        return []
    held = list(getattr(function, "__dict__", {}).values())
    if isinstance(function, tuple):
        held += function
    if isinstance(function, partial):
        held += [function.func, function.args, *function.keywords.values()]
    held += [getattr(function, name, None) for name in ("__self__", "__func__", "__defaults__")]
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # it is empty
            held.append(cell.cell_contents)
    names = getattr(function, "__globals__", {})
    found = [each for each in names.values() if isinstance(each, _GENERATORS)]
    return found + [each for part in held for each in _generators_of(part, depth - 1)]


class _Value(NamedTuple):
    value: float = np.nan
    failed: list[FailedCall] = []
    details: Details | None = None
    error: BaseException | None = None


class _Served:
    """A model, as each process holds it."""

    def __init__(self, function: Any, rules: Rules, home: int) -> None:
        self.function = function
        self.rules = rules
        self.home = home

    @cached_property
    def _generators(self) -> list[Any]:
        return _generators_of(declared(self.function).function)

    def value_at(self, point: Vector, seed: int, is_polishing: bool) -> _Value:
        value = np.empty(1)
        collector = Collector()
        with ExitStack() as stack:
            if os.getpid() != self.home:  # every worker has a copy of the same generators
                stack.enter_context(seeded(seed, all_threads=True))
                reseed(self._generators, seed)
            model = Model(Hosted(self.function, Abort()), self.rules, seed)
            if is_polishing:
                model.begin_polishing()
            try:
                model.fill(point[np.newaxis], value, collector)
            except (Exception, SystemExit) as error:
                return _Value(error=error if os.getpid() == self.home else _portable(error))
        return _Value(float(value[0]), collector.failed, collector.details)


def _portable(error: BaseException) -> CodeFailed:
    """A pool hangs or breaks on an exception that it cannot unpickle."""
    try:
        return CodeFailed(*describe(error), pickle.dumps(error))
    except Exception:
        return CodeFailed(*describe(error), None)


# By token. A forked worker inherits them, and any other is sent the one that it lacks.
_served: dict[str, _Served] = {}


def _call(
    token: str, payload: bytes, is_polishing: bool, task: tuple[Vector, int]
) -> _Value | None:
    """Returns None if this process needs the payload."""
    if token not in _served:
        if not payload:
            return None
        for old in [key for key, each in _served.items() if each.home != os.getpid()]:
            del _served[old]
        try:
            _served[token] = _Served(*pickle.loads(payload))
        except Exception as error:
            return _Value(error=DefarmError(f"a worker cannot load f: {describe(error)[0]}"))
    return _served[token].value_at(*task, is_polishing)


class MappedCalls:
    """Each call has a seed of its own, so it does not matter which worker makes it."""

    def __init__(self, spread: Callable[..., Any], model: Model) -> None:
        self._spread = spread
        self._model = model
        self._token = secrets.token_hex(8)
        self._seeds = random.Random(model.noise_seed)
        self._sizes: deque[int] | None = deque(maxlen=_LONE_CALLS)

    @contextmanager
    def serving(self) -> Iterator[None]:
        _served[self._token] = _Served(self._model.hosted.function, self._model.rules, os.getpid())
        try:
            yield
        finally:
            del _served[self._token]

    @cached_property
    def _payload(self) -> bytes:
        """By value if it can be, as a notebook's function must; else by its module's name."""
        parts = (self._model.hosted.function, self._model.rules, -1)
        try:
            return bytes(cloudpickle.dumps(parts))
        except Exception as error:
            try:
                return pickle.dumps(parts)
            except Exception:
                raise DefarmError(f"f cannot be sent to workers: {describe(error)[0]}") from None

    def _warn_if_idle(self, size: int) -> None:
        if self._sizes is not None and not self._model.is_polishing:
            self._sizes.append(size)
            if len(self._sizes) == _LONE_CALLS and self._sizes.count(1) > _LONE_CALLS / 2:
                self._sizes = None
                warnings.warn(
                    "the algorithm asks for one point at a time, so workers gains nothing; "
                    'use "lshade", or DE with updating="generational"',
                    stacklevel=1,
                )

    def _mapped(self, payload: bytes, tasks: list[Any]) -> Iterator[_Value | None]:
        count = 0
        call = partial(_call, self._token, payload, self._model.is_polishing)
        for count, found in enumerate(self._spread(call, tasks), 1):
            if count <= len(tasks):
                yield found
        if count != len(tasks):
            raise ValueError("workers must be called like map(function, points)")

    def fill(self, points: Matrix, values: Vector, listener: CallListener) -> None:
        self._warn_if_idle(len(points))
        tasks = [(point, self._seeds.getrandbits(63)) for point in points.copy()]
        waiting: dict[int, _Value | None] = {}
        row = 0

        def pass_on() -> None:
            nonlocal row
            while found := waiting.get(row):
                if error := found.error:
                    raise error.as_original() if isinstance(error, CodeFailed) else error
                values[row], failed = found.value, [f._replace(row=row) for f in found.failed]
                listener.done(row, row + 1, failed, False, found.details)
                row += 1

        for place, found in enumerate(self._mapped(b"", tasks)):
            waiting[place] = found
            pass_on()
        if unserved := [place for place, found in waiting.items() if found is None]:
            again = self._mapped(self._payload, [tasks[place] for place in unserved])
            for place, found in zip(unserved, again, strict=True):
                waiting[place] = found
                pass_on()
