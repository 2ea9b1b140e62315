"""The random numbers that users' code reaches without being handed a generator."""

import ctypes
import os
import pickle
import random
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import _helperlib

from defarm.locality import is_local
from defarm.patching import SharedPatch

_MOST_REMEMBERED = 1000
_MERSENNE_BYTES = 4 * (624 + 1)  # its words, and its position among them


class _NumbaState(ctypes.Structure):
    _fields_ = (
        *(("index", ctypes.c_int), ("words", ctypes.c_uint * 624)),
        *(("has_spare_normal", ctypes.c_int), ("spare_normal", ctypes.c_double)),
    )


def _numba_generators() -> list[_NumbaState]:
    """Returns `np.random` and `random` as this thread's compiled code sees them."""
    addresses = _helperlib.rnd_get_np_state_ptr(), _helperlib.rnd_get_py_state_ptr()
    return list(map(_NumbaState.from_address, addresses))


@contextmanager
def _seeded_numba(seed: int) -> Iterator[None]:
    generators = _numba_generators()
    saved = list(map(bytes, generators))
    for generator in generators:
        _helperlib.rnd_seed(ctypes.addressof(generator), seed % 2**32)
    try:
        yield
    finally:
        for generator, state in zip(generators, saved, strict=True):
            ctypes.memmove(ctypes.addressof(generator), state, len(state))


class Entropy:
    """Stands in for the system's, for generators that are made with no seed."""

    def __init__(self, seed: int, thread: threading.Thread | None) -> None:
        self.source, self._process = random.Random(f"entropy {seed}"), os.getpid()
        self.thread = thread  # None if it serves all threads
        self.callers_states: tuple[Any, Any] | None = None  # of the global generators
        self._given: set[int] = set()
        self.python_generators: list[random.Random] = []

    @property
    def is_inherited(self) -> bool:
        return os.getpid() != self._process

    def serves_this_thread(self) -> bool:
        """Forked workers are not served, or they would all draw alike."""
        return self.thread in (None, threading.current_thread()) and not self.is_inherited

    def bits(self, count: int) -> int:
        number = self.source.getrandbits(count)
        if len(self._given) < _MOST_REMEMBERED:
            self._given.add(number)
        return number

    def has_seeded(self, generator: Any) -> bool:
        if isinstance(generator, random.Random):
            return generator in self.python_generators
        entropy = getattr(_bit_generator(generator).seed_seq, "entropy", None)
        return isinstance(entropy, int) and entropy in self._given


_active: list[Entropy] = []
_lock = threading.Lock()


def _current_entropy() -> Entropy | None:
    return next((each for each in _active[::-1] if each.serves_this_thread()), None)


def _numpy_bits(usual: Callable[[int], int]) -> Callable[[int], int]:
    return lambda count: entropy.bits(count) if (entropy := _current_entropy()) else usual(count)


def _python_seed(usual: Callable[..., None]) -> Callable[..., None]:
    def seed(generator: random.Random, a: Any = None, version: int = 2) -> None:
        if a is None and (entropy := _current_entropy()):
            caller = sys._getframe(1)
            while caller.f_back and caller.f_code.co_filename == random.__file__:
                caller = caller.f_back
            # Only the user's: tempfile needs names that differ between processes.
            if os.path.isabs(file := caller.f_code.co_filename) and is_local(file):
                a = entropy.bits(128)
                if len(entropy.python_generators) < _MOST_REMEMBERED:
                    entropy.python_generators.append(generator)
        usual(generator, a, version)

    return seed


ENTROPY_PATCH = SharedPatch(
    (np.random.bit_generator, "randbits", _numpy_bits),
    (random.Random, "seed", _python_seed),
    (random, "seed", lambda _: random._inst.seed),
)


@contextmanager
def seeded(seed: int, all_threads: bool) -> Iterator[Entropy]:
    """Seeds the global generators. `all_threads` is for a process that belongs to the code.

    In any other, they are put back once no thread's block uses them. A block that starts during
    another thread's leaves them as they are, or that one would draw the same numbers again.
    """
    entropy = Entropy(seed, None if all_threads else threading.current_thread())
    with _lock:
        if all(each.thread in (None, entropy.thread) or each.is_inherited for each in _active):
            if not all_threads:
                entropy.callers_states = random.getstate(), np.random.get_state(legacy=False)
            random.seed(seed)
            np.random.seed([seed >> 32, seed % 2**32])
        _active.append(entropy)
    try:
        with ENTROPY_PATCH, _seeded_numba(seed):
            yield entropy
    finally:
        with _lock:
            _active.remove(entropy)
            others = [each for each in _active if each.thread not in (None, entropy.thread)]
            if entropy.callers_states and others:
                others[0].callers_states = entropy.callers_states
            elif entropy.callers_states:
                random.setstate(entropy.callers_states[0])
                np.random.set_state(entropy.callers_states[1])


def _bit_generator(generator: Any) -> Any:
    return getattr(generator, "bit_generator", None) or generator._bit_generator


def reseed(generators: Iterable[Any], seed: int) -> None:
    """Seeds those that a module made with no seed, so that its trials get different noise."""
    for number, generator in enumerate(generators):
        if isinstance(generator, random.Random):
            generator.seed(f"{seed} {number}")
        else:
            bits = _bit_generator(generator)
            bits.state = type(bits)([seed, number]).state


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _state_of(generator: Any) -> Any:
    """Returns the state as JSON has it."""
    if isinstance(generator, _NumbaState):
        words = np.frombuffer(generator.words, np.uint32).tolist()
        return [generator.index, words, generator.has_spare_normal, generator.spare_normal]
    if isinstance(generator, random.Random):
        return list(generator.getstate())
    return _as_json(_numpy_state(generator))


def _numpy_state(generator: Any) -> Any:
    if isinstance(generator, np.random.RandomState):  # it keeps a spare normal number too
        return generator.get_state(legacy=False)
    return _bit_generator(generator).state


def _fingerprint(generator: Any) -> Any:
    """Returns something that every draw changes, and that is quicker to get than the state."""
    if isinstance(generator, _NumbaState):
        return bytes(generator)
    if isinstance(generator, random.Random):  # its C object holds the position, then the words
        address = id(generator) + object.__basicsize__
        return ctypes.string_at(address, _MERSENNE_BYTES), vars(generator)["gauss_next"]
    bits = _bit_generator(generator)
    # The global one has just been seeded, so it has no spare normal number to give.
    if generator is np.random.mtrand._rand and type(bits) is np.random.MT19937:
        return ctypes.string_at(bits.ctypes.state_address, _MERSENNE_BYTES)
    return pickle.dumps(_numpy_state(generator))


def _first_state(generator: Any, fingerprint: Any) -> Any:
    if isinstance(generator, _NumbaState):
        return _state_of(_NumbaState.from_buffer_copy(fingerprint))
    if isinstance(generator, random.Random):
        position, *words = np.frombuffer(fingerprint[0], np.uint32).tolist()
        return generator.VERSION, [*words, position], fingerprint[1]
    if generator is np.random.mtrand._rand and len(fingerprint) == _MERSENNE_BYTES:
        *key, position = np.frombuffer(fingerprint, np.uint32).tolist()
        return "MT19937", key, position
    return pickle.loads(fingerprint)


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, _NumbaState):
        generator.index, generator.words[:] = state[:2]
        generator.has_spare_normal, generator.spare_normal = state[2:] or (0, 0.0)
    elif isinstance(generator, random.Random):
        generator.setstate((state[0], tuple(state[1]), state[2]))
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    else:
        _bit_generator(generator).state = state


class RandomStates:
    """The states of these generators and of the global ones, so that a trial can continue."""

    def __init__(self, generators: Sequence[Any]) -> None:
        self._generators = [*_numba_generators(), np.random.mtrand._rand, random._inst]
        if entropy := _current_entropy():
            self._generators.append(entropy.source)
        self._generators += generators
        self._first = list(map(_fingerprint, self._generators))

    def changed(self) -> dict[str, Any]:
        """Returns the states that are not as they were at first, as JSON has them."""
        pairs = enumerate(zip(self._generators, self._first, strict=True))
        return {str(k): _state_of(g) for k, (g, first) in pairs if _fingerprint(g) != first}

    def restore(self, changed: dict[str, Any]) -> None:
        for k, generator in enumerate(self._generators):
            _set_state(generator, changed.get(str(k)) or _first_state(generator, self._first[k]))
