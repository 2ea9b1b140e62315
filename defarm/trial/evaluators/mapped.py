"""The evaluator that makes a model's calls through a function like `map`.

Each call has a seed of its own, so it does not matter which worker makes it.
"""

import os
import pickle
import random
import secrets
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from defarm.errors import DefarmError
from defarm.trial.evaluators.local import LocalEvaluator
from defarm.usercode.calling.calls import Answer, Batch, Deadline, Purpose, no_calls
from defarm.usercode.calling.objective import Model
from defarm.usercode.calling.randomness import reseed, seeded
from defarm.usercode.calling.ranking import Rules
from defarm.usercode.declaring import declared
from defarm.usercode.errors import Abort, CodeFailed, describe
from defarm.usercode.process.hosting import Hosted

Map = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]  # the user's, or a pool's
Generator = np.random.Generator | np.random.RandomState | random.Random

# After the first population. Later batches prove nothing, as `auto` has spells of single calls.
_TELLING_BATCHES = 20


def generators_of(function: object, depth: int = 3) -> list[Generator]:
    """Finds those in its module, its closure, its arguments and its object."""
    if isinstance(function, Generator):
        return [] if isinstance(function, random.SystemRandom) else [function]
    if not depth or isinstance(function, type | ModuleType):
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
    found = [each for each in names.values() if isinstance(each, Generator)]
    return found + [each for part in held for each in generators_of(part, depth - 1)]


class _Task(NamedTuple):
    batch: Batch  # of one point
    seed: int


class _HeldModel:
    """A model, as each worker holds it. `home` is the id of the trial's own process."""

    def __init__(self, function: Callable[..., object], rules: Rules, home: int) -> None:
        self.function = function
        self.rules = rules
        self.home = home

    @cached_property
    def _generators(self) -> list[Generator]:
        return generators_of(declared(self.function).function)

    def answer(self, task: _Task) -> Answer:
        is_at_home = os.getpid() == self.home
        with ExitStack() as stack:
            if not is_at_home:  # every worker has a copy of the same generators
                stack.enter_context(seeded(task.seed, all_threads=True))
                reseed(self._generators, task.seed)
            model = Model(Hosted(self.function, Abort()), self.rules, task.seed)
            try:
                (answer,) = model.evaluate(task.batch, Deadline())
            except (Exception, SystemExit) as error:
                answer = Answer(no_calls(), error)
        if isinstance(answer.error, KeyboardInterrupt):
            raise answer.error
        if answer.error and not is_at_home:
            return Answer(no_calls(), _portable(answer.error))
        return answer


def _portable(error: BaseException) -> CodeFailed:
    """A pool hangs or breaks on an exception that it cannot unpickle."""
    try:
        return CodeFailed(*describe(error), pickle.dumps(error))
    except Exception:
        return CodeFailed(*describe(error), None)


# By token. A forked worker inherits them, and any other is sent the one that it lacks.
_held: dict[str, _HeldModel] = {}


def _work(token: str, pickled_model: bytes, task: _Task) -> Answer | None:
    """Returns None if this process needs the pickled model."""
    if token not in _held:
        if not pickled_model:
            return None
        for old in [key for key, each in _held.items() if each.home != os.getpid()]:
            del _held[old]
        try:
            function, rules = pickle.loads(pickled_model)
            _held[token] = _HeldModel(function, rules, home=-1)
        except Exception as error:
            cause, _ = describe(error)
            return Answer(no_calls(), DefarmError(f"a worker cannot load f: {cause}"))
    return _held[token].answer(task)


class MappedEvaluator(LocalEvaluator):
    """Use it within `serving`. A gradient is one point, and so is called right here."""

    def __init__(self, model: Model, is_alone: bool, spread: Map) -> None:
        super().__init__(model, is_alone)
        self._spread = spread
        self._token = secrets.token_hex(8)
        self._seeds = random.Random(model.noise_seed)
        self._first_sizes: list[int] = []

    @contextmanager
    def serving(self) -> Iterator["MappedEvaluator"]:
        model = self.model
        _held[self._token] = _HeldModel(model.hosted.function, model.rules, home=os.getpid())
        try:
            yield self
        finally:
            del _held[self._token]

    @cached_property
    def _pickled_model(self) -> bytes:
        """By value if it can be, as a notebook's function must; else by its module's name."""
        parts = (self.model.hosted.function, self.model.rules)
        try:
            return bytes(cloudpickle.dumps(parts))
        except Exception as error:
            try:
                return pickle.dumps(parts)
            except Exception:
                cause, _ = describe(error)
                raise DefarmError(f"f cannot be sent to workers: {cause}") from None

    def _warn_if_idle(self, batch: Batch) -> None:
        if len(self._first_sizes) > _TELLING_BATCHES or batch.purpose is Purpose.POLISH:
            return
        self._first_sizes.append(len(batch))
        if self._first_sizes[1:] == [1] * _TELLING_BATCHES:
            warnings.warn(
                "the algorithm asks for one point at a time, so workers gains nothing; "
                'use "lshade", or DE with updating="generational"',
                stacklevel=1,
            )

    def _mapped(self, pickled_model: bytes, tasks: list[_Task]) -> Iterator[Answer | None]:
        count = 0
        for answer in self._spread(partial(_work, self._token, pickled_model), tasks):
            count += 1
            if count <= len(tasks):
                yield answer
        if count != len(tasks):
            raise ValueError("workers must be called like map(function, points)")

    def _as_they_come(self, tasks: list[_Task]) -> Iterator[tuple[int, Answer]]:
        unserved = []
        for row, answer in enumerate(self._mapped(b"", tasks)):
            if answer is None:
                unserved.append(row)
            else:
                yield row, answer
        if unserved:
            again = self._mapped(self._pickled_model, [tasks[row] for row in unserved])
            for row, answer in zip(unserved, again, strict=True):
                assert answer is not None
                yield row, answer

    def evaluate(self, batch: Batch, deadline: Deadline) -> Iterator[Answer]:
        """Answers in order, so that an error leaves the same best point with any workers."""
        if batch.purpose is Purpose.GRADIENT:
            yield from super().evaluate(batch, deadline)
            return
        self._warn_if_idle(batch)
        batch = Batch(batch.numbers, batch.points.copy(), batch.purpose)
        rows = range(len(batch))
        tasks = [_Task(batch[row : row + 1], self._seeds.getrandbits(63)) for row in rows]
        waiting: dict[int, Answer] = {}
        next_row = 0
        for row, answer in self._as_they_come(tasks):
            waiting[row] = answer
            while next_row in waiting:
                calls, error = waiting.pop(next_row)
                yield Answer(calls, error.as_original() if isinstance(error, CodeFailed) else error)
                if error or deadline.is_over:
                    return
                next_row += 1
