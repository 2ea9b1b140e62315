"""Seeding the random numbers that users' code reaches without being handed a generator."""

import os
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numba import _helperlib

from defarm.locality import is_local
from defarm.patching import replaced

_SEED = random.Random.seed


class Entropy:
    """Stands in for the system's, for generators that are made with no seed."""

    current: list["Entropy"] = []  # the last serves

    def __init__(self, seed: int) -> None:
        self.source, self._process = random.Random(f"entropy {seed}"), os.getpid()
        self._given: set[int] = set()
        self._python_generators: list[random.Random] = []

    def bits(self, count: int) -> int:
        if os.getpid() != self._process:  # forked workers must not all draw alike
            return random.SystemRandom().getrandbits(count)
        number = self.source.getrandbits(count)
        if len(self._given) < 1000:
            self._given.add(number)
        return number

    def seed_python(self, generator: random.Random, seed: Any = None, *more: Any) -> None:
        """Only the user's: tempfile needs names that differ between processes."""
        if seed is None:
            caller = sys._getframe(1)
            while caller.f_back and caller.f_code.co_filename in (random.__file__, __file__):
                caller = caller.f_back
            if os.path.isabs(file := caller.f_code.co_filename) and is_local(file):
                seed = self.bits(128)
                self._python_generators[999:] = [generator]
        _SEED(generator, seed, *more)

    def has_seeded(self, generator: Any) -> bool:
        if isinstance(generator, random.Random):
            return generator in self._python_generators
        seeds = bit_generator(generator).seed_seq
        return (
            isinstance(entropy := getattr(seeds, "entropy", None), int) and entropy in self._given
        )


def bit_generator(generator: Any) -> Any:
    return getattr(generator, "bit_generator", None) or generator._bit_generator


@contextmanager
def reseed(generators: Iterable[Any], seed: int) -> Iterator[None]:
    """Those that a module made with no seed: its trials must not all get the same noise."""
    with ExitStack() as stack:
        for number, generator in enumerate(generators):
            if isinstance(generator, random.Random):
                stack.callback(generator.setstate, generator.getstate())
                generator.seed(f"{seed} {number}")
            else:
                bits = bit_generator(generator)
                stack.callback(setattr, bits, "state", bits.state)
                bits.state = type(bits)([seed, number]).state
        yield


def seed_compiled(seed: int) -> None:
    """`np.random` and `random`, as numba's code sees them."""
    for state in (_helperlib.rnd_get_np_state_ptr(), _helperlib.rnd_get_py_state_ptr()):
        _helperlib.rnd_seed(state, seed % 2**32)


@contextmanager
def seeded_globals(seed: int) -> Iterator[Entropy]:
    """Puts back afterwards what the generators were."""
    python_state, numpy_state, entropy = random.getstate(), np.random.get_state(), Entropy(seed)
    random.seed(seed)
    np.random.seed([seed >> 32, seed % 2**32])
    seed_compiled(seed)

    def seed_python(generator: random.Random, a: Any = None, version: int = 2) -> None:
        entropy.seed_python(generator, a, version)

    Entropy.current.append(entropy)
    try:
        with (
            replaced(np.random.bit_generator, "randbits", entropy.bits),
            replaced(random.Random, "seed", seed_python),
            replaced(random, "seed", random._inst.seed),
        ):
            yield entropy
    finally:
        Entropy.current.pop()
        random.setstate(python_state)
        np.random.set_state(numpy_state)
