"""The state of every generator that a model may draw from, so that a trial can go on with it."""

import random
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import _helperlib

from defarm.usercode.calling.seeding import Entropy, bit_generator


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return list(map(_plain, value)) if len(value) < 10 else list(value)
    return value.tolist() if isinstance(value, np.ndarray) else value


class RandomStates:
    """Those of `generators`, and the global ones of NumPy, Python and numba."""

    def __init__(self, generators: Sequence[Any]) -> None:
        unseeded = [each.source for each in Entropy.current[-1:]]
        self._generators = [np.random.mtrand._rand, random._inst, *unseeded, *generators]
        self._compiled = [_helperlib.rnd_get_np_state_ptr(), _helperlib.rnd_get_py_state_ptr()]
        self._first = self._states()

    def _states(self) -> list[Any]:
        states: list[Any] = list(map(_helperlib.rnd_get_state, self._compiled))
        for each in self._generators:
            if isinstance(each, random.Random):
                states.append(each.getstate())
            elif isinstance(each, np.random.RandomState):  # it keeps a spare normal number too
                states.append(each.get_state(legacy=False))
            else:
                states.append(bit_generator(each).state)
        return states

    def changed(self) -> dict[str, Any]:
        """Those that are not as they were at first, in plain numbers."""
        pairs = enumerate(zip(map(_plain, self._states()), map(_plain, self._first), strict=True))
        return {str(k): state for k, (state, first) in pairs if state != first}

    def restore(self, changed: dict[str, Any]) -> None:
        for number, state in changed.items():
            k = int(number) - len(self._compiled)
            if k < 0:
                _helperlib.rnd_set_state(self._compiled[k], (state[0], list(state[1])))
            elif isinstance(each := self._generators[k], random.Random):
                each.setstate((state[0], tuple(state[1]), state[2]))
            elif isinstance(each, np.random.RandomState):
                each.set_state(state)
            else:
                bit_generator(each).state = state
